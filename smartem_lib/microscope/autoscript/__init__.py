"""The driver for Thermo Fisher SEMs. It has met a strict fake of the API, but no hardware."""

from smartem_lib.microscope.drivers import DriverPlugin, DriverSetup
from smartem_lib.microscope.protocol import Microscope


def _build(setup: DriverSetup) -> Microscope:
    from smartem_lib.microscope.autoscript.driver import AutoScript

    return AutoScript(setup.instrument, setup.faults)


DRIVER = DriverPlugin(build=_build)
