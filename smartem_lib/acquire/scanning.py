"""Our rescans, for use inside other acquisition software."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from smartem_lib.acquire.policies import build_policy, decision_threads, network_threads
from smartem_lib.acquire.tile import (
    Carry,
    Rounds,
    TileBefore,
    begin_tile,
    first_scan,
    studying,
)
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.arguments import checked_image
from smartem_lib.microscope.protocol import Scanner
from smartem_lib.nets.borders import Polarity
from smartem_lib.nets.model import Runtime, running_on


@dataclass(frozen=True)
class ScannedTile:
    """A tile's scans, fused. Both arrays are (y, x) float32.

    >>> tile = scan_tile(scanner, Imaging(pixel_nm=6))
    >>> float(tile.dwell_ns.min()), float(tile.dwell_ns.max())
    (50.0, 750.0)
    """

    image: np.ndarray
    """In the scanner's own units and polarity."""
    dwell_ns: np.ndarray
    """The beam time behind each pixel of `image`."""
    _carry: Carry | None = field(default=None, repr=False)


def scan_tile(
    scanner: Scanner, imaging: Imaging, previous: ScannedTile | None = None
) -> ScannedTile:
    """Scan one tile quickly, rescan where its segmentation is in doubt, and fuse the scans.

    `scanner` is any object with `scan(dwell_ns)` and `rescan(mask, dwell_ns)` that return (y, x)
    arrays. Its first frame gives the tile's size. `previous` is this function's result at about
    the same place on the section before. It guides the rescans if it shows the same tissue, within
    about 0.7 um, and is ignored otherwise.

    >>> imaging = Imaging.recommended(effective_dwell_ns=155, pixel_nm=6)
    >>> tile = scan_tile(scanner, imaging)
    >>> tile.image.shape, bool(tile.dwell_ns.mean() <= 155)
    ((512, 512), True)
    """
    with running_on(Runtime(network_threads(imaging, decision_threads()))):
        policy = build_policy(imaging, Path.cwd())
    known = previous._carry if previous and previous._carry else Carry(Polarity())
    carry = Carry(Polarity(), known.offset_px)
    before = TileBefore(previous.image, previous.dwell_ns, known.memory) if previous else None
    with studying(lambda: before, policy, imaging, known):
        scan = checked_image("the scanner's frame", first_scan(scanner, imaging))
    scans = begin_tile(scan, imaging)
    Rounds(policy, imaging, carry, threads=decision_threads()).rescan(scanner, scans, before)
    fusion = scans.fuse()
    return ScannedTile(fusion.image, fusion.dwell_ns, carry)
