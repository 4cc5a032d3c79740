"""Likely slips in an S-ROI list, which leave it valid."""

import math
from collections.abc import Iterator, Sequence

from smartem_lib.wafer.grid import Mosaic

_MIN_SHARED = 0.02
_MAX_NAMED = 3


def find_slips(mosaics: Sequence[Mosaic]) -> Iterator[str]:
    """`mosaics` holds one for each S-ROI."""
    if turned := list(_beyond_a_turn(mosaics)):
        yield (
            f"{_listed(turned)}. That is more than the stage or the scan can turn, so these may be "
            "degrees in a column of radians. If so, end its heading in _deg."
        )
    if shared := list(_on_the_same_tissue(mosaics)):
        yield (
            f"{_listed(shared)}. S-ROIs that overlap dose the same tissue twice. Check their "
            "positions and sizes, and the units of both."
        )


def _listed(findings: Sequence[str]) -> str:
    more = len(findings) - _MAX_NAMED
    return "; ".join(findings[:_MAX_NAMED]) + (f"; and {more:,} more" if more > 0 else "")


def _beyond_a_turn(mosaics: Sequence[Mosaic]) -> Iterator[str]:
    for mosaic in mosaics:
        sroi = mosaic.sroi
        for what, radians, most in (
            ("scan rotation", sroi.scan_rotation_rad, math.tau),
            ("stage rotation", sroi.position.rotation_rad, math.tau),
            ("tilt", sroi.position.tilt_rad, math.pi / 2),
        ):
            if abs(radians or 0) > most + 1e-3:
                yield f"'{sroi.name}' has a {what} of {radians:g} radians"


def _on_the_same_tissue(mosaics: Sequence[Mosaic]) -> Iterator[str]:
    """One finding for each S-ROI that covers part of an earlier one."""
    import shapely

    shapes = [shapely.Polygon(m.sroi.outline_m or m.corners_m(m.box)) for m in mosaics]
    tree = shapely.STRtree(shapes)
    for number, (mosaic, shape) in enumerate(zip(mosaics, shapes, strict=True)):
        near = tree.query(shape)
        for other in near[near < number]:
            # After a turn of the stage, the same coordinates show other tissue.
            turns = [m.sroi.position.rotation_rad or 0 for m in (mosaic, mosaics[other])]
            share = shape.intersection(shapes[other]).area / min(shape.area, shapes[other].area)
            if share > _MIN_SHARED and math.isclose(*turns, abs_tol=1e-3):
                yield f"'{mosaics[other].name}' and '{mosaic.name}' overlap by {share:.0%}"
                break
