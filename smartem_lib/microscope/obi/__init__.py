"""The driver for the Open Beam Interface, a scan engine. It has met a fake, but no hardware."""

from dataclasses import replace
from typing import Any

from pydantic import Field

from smartem_lib.config.acquisition import Instrument
from smartem_lib.config.group import Group
from smartem_lib.config.plugins import Plugin
from smartem_lib.core.errors import SmartEMError
from smartem_lib.microscope.drivers import DriverPlugin, DriverSetup, Freedom
from smartem_lib.microscope.protocol import Microscope

DWELLS_NS = tuple(125 * 2**k for k in range(10))
"""The board averages a power of two of its samples, so other dwells would waste dose."""


class ObiOptions(Group):
    """`microscope.host` and `port` are those of the board's server, whose usual port is 2224."""

    stage_driver: str
    """The driver that moves the specimen stage, focuses and sets the field width."""
    stage_settings: dict[str, Any] = Field({})
    """Keys of `microscope` that differ for that driver, such as its host and port."""
    blanking_is_wired: bool = False
    """Must be true: without the optional wiring, nothing keeps the beam off the tissue."""
    full_scale: float = Field(1, ge=1, le=4)
    """The width of the board's whole deflection range, over the microscope's field width."""
    timeout_s: float = Field(10, gt=0, le=600)
    """How long the server may stay silent."""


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
