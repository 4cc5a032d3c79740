"""The driver for the Open Beam Interface, a scan engine. It has met a fake, but no hardware."""

from dataclasses import replace
from typing import Any

from smartem_lib.config.acquisition import Instrument
from smartem_lib.config.plugins import Plugin
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import log
from smartem_lib.microscope.drivers import DriverPlugin, DriverSetup, Freedom
from smartem_lib.microscope.obi.options import DWELLS_NS, ObiOptions
from smartem_lib.microscope.protocol import Microscope


def _build(setup: DriverSetup) -> Microscope:
    from smartem_lib.microscope.obi.driver import OpenBeamInterface

    options = setup.options
    if not options.blanking_is_wired:
        raise SmartEMError(
            "config.yaml: the Open Beam Interface leaves the beam resting on the tissue unless its "
            "blanking is wired. Wire it, then set microscope.options.blanking_is_wired: true."
        )
    place = "microscope.options.stage_settings"
    own: dict[str, Any] = {
        "driver": options.stage_driver,
        "options": {},
        "host": None,
        "port": Instrument().port,
    }
    values = setup.instrument.model_dump() | own | options.stage_settings
    instrument = Plugin(options=Instrument).checked(values, place)
    if not options.releases_scan and (
        instrument.section_autofunctions or instrument.tile_autofunctions
    ):
        log.warning(
            "The column's autofunctions are left out, because the board keeps the scan. Give each "
            "S-ROI its focus, and see microscope.options.releases_scan."
        )
        instrument = instrument.changed(section_autofunctions=(), tile_autofunctions=())
    stage = DriverPlugin.named(options.stage_driver, "microscope.options.stage_driver")
    stage_setup = replace(
        setup, instrument=instrument, options=stage.checked(instrument.options, place)
    )
    return OpenBeamInterface(setup.instrument, options, stage.build(stage_setup))


DRIVER = DriverPlugin(
    build=_build,
    options=ObiOptions,
    freedom=Freedom(dwells_ns=DWELLS_NS),
)
