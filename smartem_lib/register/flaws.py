"""Finding the flaws that a section's tiles share, and taking them out of its seams."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from smartem_lib.core.flaws import Distortion, Shading, in_frame
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import Levels
from smartem_lib.register.distortion import estimate_distortion
from smartem_lib.register.montage import scan_frames, scan_names
from smartem_lib.register.seams import Seam
from smartem_lib.register.shading import Cells, estimate_shading
from smartem_lib.store.raw import MosaicRecord

Seams = Mapping[tuple[int, int], Seam]

_OUTLIER_PX = 1.5
_TELLING_SEAMS = 100


def _between_scans(mosaic: MosaicRecord, seams: Seams) -> Seams:
    """None if the scans differ in size, and so cannot share a flaw."""
    names, is_uniform = scan_names(mosaic), len({f.shape for f in scan_frames(mosaic)}) == 1
    return {(a, b): s for (a, b), s in seams.items() if is_uniform and names[a] != names[b]}


def find_distortion(mosaic: MosaicRecord, seams: Seams) -> Distortion | None:
    frames = scan_frames(mosaic)
    slivers = {pair: s.slivers for pair, s in _between_scans(mosaic, seams).items() if s.slivers}
    places = [
        (in_frame(first, frames[a]), in_frame(second, frames[b]))
        for (a, b), (first, second) in slivers.items()
    ]
    return estimate_distortion(list(slivers.values()), places)


def is_undistorted(mosaic: MosaicRecord, seams: Seams) -> bool:
    """False too, if there are too few seams to be sure."""
    telling = [s for s in _between_scans(mosaic, seams).values() if s.slivers and len(s.slivers[0])]
    return len(telling) >= _TELLING_SEAMS and not find_distortion(mosaic, seams)


def undistorted(seam: Seam, distortion: Distortion, frames: Sequence[Box]) -> Seam:
    """The slivers stand in for the blocks, which were matched across the distortion."""
    has_slivers = seam.slivers and len(seam.slivers[0]) > len(seam.first)
    points = seam.slivers if seam.slivers and has_slivers else (seam.first, seam.second)
    first, second = (distortion.corrected(*own) for own in zip(points, frames, strict=True))
    if not has_slivers:
        return replace(seam, first=first, second=second)
    gaps = np.linalg.norm(first - second - np.median(first - second, axis=0), axis=1)
    kept = gaps <= max(_OUTLIER_PX, 3 * np.median(gaps))
    confidence = np.full(kept.sum(), seam.confidence.mean())
    return replace(seam, first=first[kept], second=second[kept], confidence=confidence)


def find_shading(
    mosaic: MosaicRecord, seams: Seams, cells: Sequence[Cells], contrast: float
) -> Shading | None:
    frames = scan_frames(mosaic)

    def placed(own: Cells, tile: int) -> Cells:
        return Cells(in_frame(own.places, frames[tile]), own.values)

    overlaps = [
        (placed(seam.cells[0], a), placed(seam.cells[1], b))
        for (a, b), seam in _between_scans(mosaic, seams).items()
        if seam.cells
    ]
    scans: dict[str, list[Cells]] = {}
    for tile, name in enumerate(scan_names(mosaic)):
        scans.setdefault(name, []).append(placed(cells[tile], tile))
    wholes = [Cells(*map(np.concatenate, zip(*pieces, strict=True))) for pieces in scans.values()]
    return estimate_shading(overlaps, wholes, contrast)


def unshaded(levels: Levels, cells: Cells, shading: Shading, frame: Box) -> Levels:
    """The levels that the area of these cells has without the shading."""
    known = np.isfinite(cells.values)
    if not known.any():
        return levels
    lift, values = shading.lift(in_frame(cells.places[known], frame)), cells.values[known]
    evened = shading.removed(values, lift)
    fine = max(levels.contrast**2 - values.var(), 0) / np.mean((1 + shading.slope * lift) ** 2)
    mean = shading.removed(np.array(levels.mean), lift.mean())
    return Levels(float(mean), float(np.sqrt(fine + evened.var())) or 1.0)
