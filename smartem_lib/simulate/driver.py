"""The simulator as a driver."""

from smartem_lib.microscope.drivers import DriverPlugin, DriverSetup
from smartem_lib.microscope.protocol import Microscope


def _build(setup: DriverSetup) -> Microscope:
    from smartem_lib.simulate.simulator import Simulator
    from smartem_lib.simulate.truth import Truth

    truth = Truth.of(setup.simulation, setup.folder, setup.pixel_nm, setup.section_nm)
    return Simulator(truth, setup.instrument.expected_overheads, setup.retakes)


DRIVER = DriverPlugin(build=_build, is_hardware=False)
