"""The rescan-policy interface: given what has been scanned so far, where next and for how long."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from smartem_lib.core.geometry import Box


@dataclass(frozen=True)
class Scanned:
    """What a policy knows of a tile. `image` and `dwell_ns` are (y, x) float32.

    >>> Scanned(image, np.full(image.shape, 75, np.float32), pixel_nm=6).rescans
    0
    """

    image: np.ndarray
    """All scans so far, fused, with dark membranes."""
    dwell_ns: np.ndarray
    pixel_nm: float
    rescans: int = 0
    tiles_left: int = 1
    """In this mosaic, counting this tile."""
    memory: dict[str, Any] = field(default_factory=dict)
    """The policy's own notes. They pass from tile to tile of a mosaic, and survive a restart."""
    slice_before: dict[str, Any] = field(default_factory=dict)
    """Its notes after the same tile of the section before."""
    previous: "Scanned | None" = None
    """The finished tile at about this place on the section before. It is not registered."""
    scratch: dict[str, Any] = field(default_factory=dict)
    """For what the policy keeps from round to round of this tile only."""


class Request(NamedTuple):
    """A rescan of the pixels where `mask`, (y, x) bool, is true.

    >>> Request(image < 100, dwell_ns=800).repeats
    1
    """

    mask: np.ndarray
    dwell_ns: float
    boxes: tuple[Box, ...] = ()
    """If given, the mask is these rectangles, and `dwell_ns` is spent in `repeats` scans."""
    repeats: int = 1


class Policy(Protocol):
    """Decides a tile's rescans, one after another.

    >>> class DarkPixels(Policy):
    ...     def next_rescan(self, scanned):
    ...         return None if scanned.rescans else Request(scanned.image < 100, 800)
    """

    def next_rescan(self, scanned: Scanned) -> Request | None:
        """None when the tile is done."""


def study(policy: object, previous: Scanned) -> None:
    """A policy or scorer may have a method `study`, for its work on the section before.

    That runs while the stage moves and the first scan is taken, so the beam need not wait for it.
    What it finds belongs in `previous.scratch`.
    """
    if method := getattr(policy, "study", None):
        method(previous)
