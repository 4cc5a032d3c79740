"""The settings of the Open Beam Interface."""

from typing import Any

from pydantic import Field

from smartem_lib.config.group import Group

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
    releases_scan: bool = False
    """True only if the column scans by itself once the board has given up control. Otherwise its
    autofunctions would unblank a beam that stands still, so they are left out."""
    full_scale: float = Field(1, ge=1, le=4)
    """The width of the board's whole deflection range, over the microscope's field width."""
    timeout_s: float = Field(10, gt=0, le=600)
    """How long the server may stay silent."""
