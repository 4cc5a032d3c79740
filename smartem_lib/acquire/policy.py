"""The rescan-policy interface: given what has been scanned so far, where next and for how long."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np


@dataclass(frozen=True)
class Scanned:
    image: np.ndarray
    """All scans so far, fused, with dark membranes."""
    dwell_ns: np.ndarray
    pixel_nm: float
    rescans: int = 0
    tiles_left: int = 1
    """In this section, counting this tile."""
    memory: dict[str, float] = field(default_factory=dict)
    """The policy's own notes. They pass from tile to tile of a section, and survive a restart."""


class Request(NamedTuple):
    mask: np.ndarray
    dwell_ns: float


class Policy(Protocol):
    def next_rescan(self, scanned: Scanned) -> Request | None:
        """None when the tile is done."""
