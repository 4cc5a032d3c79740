"""Every mosaic of a wafer, in the order of imaging."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from smartem_lib.config.acquisition import MAX_TILES, Wafer
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.regions import OVERVIEW, Multiresolution, Region, mosaic_name
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import StagePosition
from smartem_lib.readers.srois.sroi import Sroi, default_name
from smartem_lib.wafer.grid import Mosaic, lay_out

_RIBBON_PITCH_M = 3e-3


def simulated_ribbon(count: int) -> list[Sroi]:
    """Without an S-ROI list, sections lie in rows as on tape."""
    srois = []
    for index in range(count):
        row, column = divmod(index, 10)
        column = 9 - column if row % 2 else column
        position = StagePosition(column * _RIBBON_PITCH_M, -row * _RIBBON_PITCH_M)
        srois.append(Sroi(default_name(index), position))
    return srois


def lay_out_wafer(
    srois: Sequence[Sroi], wafer: Wafer, imaging: Imaging, multiresolution: Multiresolution
) -> list[Mosaic]:
    srois = _chosen(srois, wafer)
    for region in multiresolution.regions:
        if region.first >= len(srois):
            raise _error(
                f"'{region.name}' starts at section {region.first}, but the plan's last is "
                f"{len(srois) - 1}. Sections count from 0."
            )
    mosaics, tiles = [], 0
    for z, sroi in enumerate(srois):
        if multiresolution.regions:
            parts = _parts(z, sroi, wafer, imaging, multiresolution)
        else:
            parts = [lay_out(z, sroi, wafer, imaging)]
        mosaics += parts
        tiles += sum(part.tile_count for part in parts)
        if tiles > MAX_TILES:
            rows, columns = parts[-1].wanted.shape
            raise SmartEMError(
                f"{wafer.sroi or 'config.yaml'}: the first {z + 1:,} of {len(srois):,} sections "
                f"need {tiles:,} tiles, over the limit of {MAX_TILES:,} in all. '{sroi.name}' is "
                f"{rows} x {columns} tiles. Check the unit of the sizes, wafer.grid and "
                "imaging.pixel_nm, or divide the wafer into several projects."
            )
    return mosaics


def _chosen(srois: Sequence[Sroi], wafer: Wafer) -> Sequence[Sroi]:
    if wafer.block_face:
        if len(srois) > 1:
            raise SmartEMError(f"{wafer.sroi}: lists {len(srois)} S-ROIs. A block face has one.")
        return [replace(srois[0], name=default_name(z)) for z in range(wafer.sections or 0)]
    if (wafer.sections or 0) > len(srois):
        raise SmartEMError(
            f"{wafer.sroi}: lists {len(srois)} S-ROIs, but wafer.sections is {wafer.sections}. "
            "Lower it, or leave it empty."
        )
    return srois[: wafer.sections]


def _error(problem: str) -> SmartEMError:
    return SmartEMError(f"config.yaml: multiresolution.regions: {problem}")


def _parts(
    z: int, sroi: Sroi, wafer: Wafer, fine: Imaging, settings: Multiresolution
) -> list[Mosaic]:
    """The overview comes last, because only fine pixels tell whether membranes are bright."""
    width, height = settings.overview_tile_px or fine.tile_shape[::-1]
    imaging = fine.uniform(
        settings.overview_dwell_ns,
        pixel_nm=settings.overview_pixel_nm,
        tile_width_px=width,
        tile_height_px=height,
    )
    named = replace(sroi, name=mosaic_name(sroi.name, OVERVIEW))
    overview = replace(lay_out(z, named, wafer, imaging), region=OVERVIEW)
    regions = [
        _lay_out_region(region, overview, sroi.name, wafer, fine)
        for region in settings.regions
        if region.covers(z)
    ]
    for a, b in combinations(regions, 2):
        if a.name.casefold() == b.name.casefold():
            raise _error(f"two entries named '{a.region}' cover {sroi.name}. Rename one.")
        if (np.abs(np.subtract(a.centre_nm, b.centre_nm)) < (a.size_nm + b.size_nm) / 2).all():
            raise _error(
                f"the tiles of '{a.region}' and '{b.region}' overlap on {sroi.name}, which would "
                "dose that tissue twice. Move them apart, or make them one region."
            )
    return [*regions, overview]


def _lay_out_region(
    region: Region, overview: Mosaic, section: str, wafer: Wafer, imaging: Imaging
) -> Mosaic:
    moved_um = np.multiply(region.drift_um, overview.index - region.first)
    centre_nm = np.add(region.centre_um, moved_um)[::-1] * 1000
    size_nm = np.array(region.size_um[::-1]) * 1000
    if not overview.holds(centre_nm, size_nm):
        height_um, width_um = overview.size_nm / 1000
        raise _error(
            f"'{region.name}' reaches beyond the overview of {section}, whose tiles span "
            f"{width_um:.1f} x {height_um:.1f} um. Move it, or widen the S-ROI or wafer.grid."
        )
    sroi = replace(
        overview.sroi,
        name=mosaic_name(section, region.name),
        position=overview.stage_position(overview.box.centre + centre_nm / overview.pixel_nm),
        is_first_tile=False,
        extent_m=tuple(size_nm * 1e-9),
        outline_m=None,
    )
    if region.uniform_dwell_ns:
        imaging = imaging.uniform(region.uniform_dwell_ns)
    laid_out = lay_out(overview.index, sroi, wafer, imaging)
    corner_nm = centre_nm + (overview.size_nm - laid_out.size_nm) / 2
    return replace(
        laid_out,
        region=region.name,
        centre_nm=tuple(centre_nm.tolist()),
        corner_nm=tuple(corner_nm.tolist()),
    )
