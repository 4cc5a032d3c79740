"""Settings for multi-resolution imaging."""

import re
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from smartem_lib.config.group import Dwell, Group

OVERVIEW = "overview"
"""Where a region's name would stand, this marks the overview."""

Micrometres = Annotated[float, Field(ge=-1e5, le=1e5)]
Size = Annotated[float, Field(gt=0, le=1e5)]
Side = Annotated[int, Field(ge=128, le=8192)]


class Region(Group):
    """A region at synaptic resolution. Entries may share a name if they share no section."""

    name: str
    """Up to 24 letters, digits, _ and -."""
    centre_um: tuple[Micrometres, Micrometres]
    """How far right of and below the overview's middle it lies."""
    size_um: tuple[Size, Size]
    """Width and height. Whole tiles cover it."""
    first: int = Field(0, ge=0)
    """Its first section, counted from 0."""
    last: int | None = Field(None, ge=0)
    """Its last section. Empty: the last of the plan."""
    drift_um: tuple[Micrometres, Micrometres] = (0, 0)
    """How far it moves from each section to the next."""
    uniform_dwell_ns: Dwell | None = None
    """Scan it once, at this dwell. Empty: with the rescans of `imaging`."""

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"[\w-]{1,24}", name) or name.casefold() == OVERVIEW:
            raise ValueError(f"must be up to 24 letters, digits, _ and -, and not `{OVERVIEW}`")
        return name

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.last is not None and self.last < self.first:
            raise ValueError("last must not come before first")
        return self

    def covers(self, z: int) -> bool:
        return self.first <= z and (self.last is None or z <= self.last)


class Multiresolution(Group):
    """With regions, each S-ROI is imaged as an overview, and only the regions as `imaging` says."""

    regions: tuple[Region, ...] = Field((), max_length=1000)
    """A list like [{name: left, centre_um: [-20, 0], size_um: [15, 15]}]."""
    overview_pixel_nm: float = Field(40, ge=2, le=500)
    """Pixel size of the overview."""
    overview_dwell_ns: Dwell = 1000
    """Its dwell. It gets no rescans."""
    overview_tile_px: tuple[Side, Side] | None = None
    """Width and height of its frames. Empty: as in `imaging`."""

    @model_validator(mode="after")
    def _check_in_use(self) -> Self:
        changed = [key for key, value in self if value != type(self).model_fields[key].default]
        if changed and not self.regions:
            raise ValueError(f"{changed[0]} has no effect without regions")
        return self


def mosaic_name(mosaic: str, region: str) -> str:
    """In a multi-resolution project, the overview and each region are mosaics of their own."""
    return f"{mosaic}+{region}"
