"""Multi-resolution stacks: the aligned overviews, and each fine region's place among them."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pandas as pd

from smartem_lib.config.analysis import Align
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, Warp, apply_affine, fit_rigid, rotation
from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montage, Montages, save_alignment
from smartem_lib.register.pair import Matches, PairMatcher, filtered, smooth_warp
from smartem_lib.register.thumbnail import Thumbnail
from smartem_lib.store.arrays import Folders
from smartem_lib.store.inventory import building
from smartem_lib.store.raw import MosaicRecord
from smartem_lib.store.volume import Volume

_TEMPLATE_PX = 128
_MIN_TEMPLATE_PX = 40
_MAX_SEARCH_PX = 3000
_ANGLE_STEP_DEG = 3
_SURE_CORRELATION = 0.5
_MIN_CORRELATION = 0.22
_MIN_SPACING_PX = 16


def place_regions(
    regions: Montages,
    overviews: Mapping[str, Sequence[str]],
    volume: Volume,
    thumbnails: Folders,
    settings: Align,
    fine_nm: float,
    out: Path,
    workers: Workers,
) -> pd.DataFrame:
    """Store each region's alignment by the first of its `overviews` that shows it.

    `regions` has the overviews' alignment, and `volume` shows them. `fine_nm` is the pixel size of
    the volume that the regions are rendered into. Returns a row for each.
    """
    rows = []
    with building(out, workers) as folder:
        for region in regions:
            name = region.mosaic.name
            placer = _RegionPlacer(regions, region, volume, thumbnails, settings, fine_nm, workers)
            to_section, row = placer.place([regions.mosaics[other] for other in overviews[name]])
            save_alignment(folder, name, to_section)
            rows.append(row)
    return pd.DataFrame(rows)


class _RegionPlacer:
    """Matches lead from the region's picture to the overview volume. Both have one pixel size."""

    def __init__(
        self,
        montages: Montages,
        region: Montage,
        volume: Volume,
        thumbnails: Folders,
        settings: Align,
        fine_nm: float,
        workers: Workers,
    ) -> None:
        self._montages, self._region, self._workers = montages, region.mosaic, workers
        self._min_confidence, self._fine_nm = settings.min_confidence, fine_nm
        self._volume = volume
        self._picture, self._to_section = region.thumbnail(thumbnails)
        self._overview_nm = self._volume.voxel_nm[1]
        self._spacing_px = max(round(settings.mesh_nm / self._overview_nm), _MIN_SPACING_PX)

    def place(self, overviews: Sequence[MosaicRecord]) -> tuple[Warp, dict[str, Any]]:
        name = self._region.name
        for overview in overviews:
            if matches := self.match(overview):
                partner = overview.name
                break
            log.warning("%s: no match with %s.", name, overview.name)
        else:
            partner, matches = "", self.as_planned(overviews[0])
            log.warning("%s: is placed by its stage position.", name)
        to_section, residual_px = self.warp(matches)
        return to_section, {
            "section": name,
            "z": self._region.index,
            "matched": bool(partner),
            "overview": partner,
            "matches": len(matches.first) * bool(partner),
            "residual_overview_px": residual_px if partner else np.nan,
        }

    def match(self, overview: MosaicRecord) -> Matches | None:
        """Near the planned place if there is one, and then anywhere."""
        plane, searches = Thumbnail(self._volume, z=overview.index), [(self._volume.box(), 0.0)]
        if self._region.corner_nm:
            planned = self.as_planned(overview)
            near = Box.around(planned.second).grow(max(self._picture.box.shape) // 2)
            turn = fit_rigid(planned.first, planned.second)
            searches.insert(0, (near, math.atan2(turn[1, 0], turn[0, 0])))
        matcher = PairMatcher(self._picture, plane, self._spacing_px, self._min_confidence)
        for area, angle_rad in searches:
            affine, level = _locate(self._picture, plane, area, angle_rad)
            if affine is not None and (
                matches := matcher.refine(affine, level, level, self._workers, self._region.name)
            ):
                return matches
        return None

    def as_planned(self, overview: MosaicRecord) -> Matches:
        region = self._region
        if not region.corner_nm:
            raise SmartEMError(
                f"{region.name}: was not found in any overview near it. Check the pixel sizes and "
                "`membranes`, or add it to align.bad_sections."
            )
        points = self._picture.box.lattice(3, 3).reshape(-1, 2)
        nm = (self._to_section(points) + 0.5) * region.pixel_nm + region.corner_nm
        in_volume = self._montages.to_section(overview.name).inverse(nm / overview.pixel_nm - 0.5)
        return Matches(points, in_volume, np.ones(len(points)))

    def warp(self, matches: Matches) -> tuple[Warp, float]:
        """From the fine volume to the region's frame, and the matches' median misfit."""
        fine_nm, own_nm = self._fine_nm, self._region.pixel_nm
        scale = self._overview_nm / fine_nm
        # In the volume's pixels on both sides, so that a rigid fit holds at any pixel size.
        pairs = Matches(
            (matches.second + 0.5) * scale - 0.5,
            self._to_section(matches.first) * own_nm / fine_nm,
            matches.confidence,
        )
        spacing = round(self._spacing_px * scale)
        warp = smooth_warp(pairs, Box.around(pairs.first).grow(spacing), spacing)
        misfit_px = np.median(np.linalg.norm(warp(pairs.first) - pairs.second, axis=1)) / scale
        shrink = fine_nm / own_nm
        return Warp(warp.affine * shrink, warp.box, warp.offsets * shrink), float(misfit_px)


def _locate(
    picture: Thumbnail, plane: Thumbnail, area: Box, angle_rad: float
) -> tuple[np.ndarray | None, int]:
    """The rigid map that best finds the picture within `area`, and the level that found it."""
    side = min(picture.box.shape)
    fitting = math.ceil(math.log2(max(side / _TEMPLATE_PX, max(area.shape) / _MAX_SEARCH_PX)))
    level = max(min(fitting, int(math.log2(side / _MIN_TEMPLATE_PX))), 0)
    scale, window = 2**level, Box.of((side >> level,) * 2)
    searched = Box(*(edge >> level for edge in area.grow(side // 2)))
    reference = filtered(plane, searched, level, lambda points: points)
    spread, best = reference[reference != 0].std() if reference.any() else 1, (0.0, np.eye(2, 3))
    for step_deg in sorted(range(-180, 180, _ANGLE_STEP_DEG), key=abs):
        turn = rotation(angle_rad + math.radians(step_deg))
        middle = (window.centre + 0.5) * scale - 0.5
        back = np.column_stack([turn.T, picture.box.centre - turn.T @ middle])
        template = filtered(picture, window, level, partial(apply_affine, back))
        scores: np.ndarray = cv2.matchTemplate(reference, template, cv2.TM_CCORR)
        scores /= np.linalg.norm(template) * spread * np.count_nonzero(template) ** 0.5 + 1e-9
        _, score, _, (x, y) = cv2.minMaxLoc(scores)
        if score > best[0]:
            found = middle + (searched.origin + np.array([y, x])) * scale
            best = score, np.column_stack([turn, found - turn @ picture.box.centre])
        if best[0] > _SURE_CORRELATION:
            break
    return best[1] if best[0] > _MIN_CORRELATION else None, level
