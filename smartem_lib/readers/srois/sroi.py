"""A specimen region of interest (S-ROI): one section's place on the wafer."""

import re
from dataclasses import dataclass

from smartem_lib.core.geometry import StagePosition

_NAME = re.compile(r"[^\W_]([\w .+-]{0,62}[\w+-])?")
_RESERVED_ON_WINDOWS = re.compile(
    r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.json(l)?", re.IGNORECASE
)

NAME_RULE = (
    "Use up to 64 letters, digits, spaces and . _ + -, starting with a letter or digit, "
    "as the name of a folder"
)


@dataclass(frozen=True)
class Sroi:
    name: str
    position: StagePosition
    """The middle of the grid, or of its first tile if `is_first_tile`."""
    is_first_tile: bool = False
    scan_rotation_rad: float = 0.0
    grid: tuple[int, int] | None = None
    """Rows and columns."""
    extent_m: tuple[float, float] | None = None
    """Height and width to be covered."""
    outline_m: tuple[tuple[float, float], ...] | None = None
    """Stage (x, y) of the corners of a polygon to be covered."""
    focus_m: float | None = None
    stigmator: tuple[float, float] | None = None
    contrast: float | None = None
    """From 0 to 1, like `brightness`."""
    brightness: float | None = None


def is_valid_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and not _RESERVED_ON_WINDOWS.fullmatch(name)


def default_name(index: int) -> str:
    return f"s{index:04d}"
