"""How a microscope driver is plugged in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smartem_lib.config.acquisition import Faults, Instrument, Simulation
from smartem_lib.config.plugins import Plugin
from smartem_lib.microscope.protocol import Microscope


@dataclass(frozen=True)
class Freedom:
    """What `smartem plan --optimize` may choose from. The defaults are AutoScript's."""

    frames_px: Sequence[tuple[int, int]] = (
        (1024, 884),
        (1536, 1024),
        (2048, 1768),
        (3072, 2048),
        (4096, 3536),
        (6144, 4096),
    )
    """Width and height."""
    dwells_ns: Sequence[float] = range(25, 4001, 25)


@dataclass(frozen=True)
class DriverSetup:
    """The settings that a driver is built from."""

    options: Any
    """`microscope.options`, as an instance of the driver's own model."""
    instrument: Instrument
    faults: Faults
    simulation: Simulation
    folder: Path
    """Relative paths start here."""
    pixel_nm: float
    section_nm: float
    retakes: int = 0
    """How many tiles have been retaken, so that a simulation can draw fresh noise."""


@dataclass(frozen=True, kw_only=True)
class DriverPlugin(Plugin):
    """A microscope driver, for the entry point group `smartem.drivers`.

    `build` takes a `DriverSetup` and returns a `Microscope`.

    >>> DriverPlugin.named("simulator", "microscope.driver").is_hardware
    False
    """

    entry_point_group = "smartem.drivers"
    build: Callable[[DriverSetup], Microscope]
    is_hardware: bool = True
    """A real instrument needs `microscope.allow_hardware` and an S-ROI list, and is locked."""
    freedom: Freedom = Freedom()
