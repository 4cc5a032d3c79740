"""The report's chapter on the worst seams and sections, with remedies."""

from collections.abc import Callable, Iterator

import cv2
import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import interpolate
from smartem_lib.register.montage import Montage
from smartem_lib.register.quality import unmatched
from smartem_lib.report.page import Chapter
from smartem_lib.report.pictures import panels
from smartem_lib.store.tiles import PlacedTile
from smartem_lib.store.volume import Volume

_SHOWN = (3, 9)
_SEAM_VIEW_PX = 320
_SECTION_VIEW_PX = 700
_POOR_SEAM_PX = 1.5
_POOR_SECTION_FACTOR = 2.5
_FINE = "None is needed."
_TEXT = (
    "Each picture lays two images over each other, one in magenta and one in green. Where they "
    "agree it is grey. Coloured fringes that all lie to one side show a misplacement. Two sections "
    "never agree wholly, because the tissue changes between them."
)


def worst_chapter(
    seams: pd.DataFrame,
    alignment: pd.DataFrame,
    montage_of: Callable[[str], Montage],
    aligned: Volume,
) -> Chapter:
    """`aligned` shows the sections that `alignment` lists."""
    chapter = Chapter("The worst joins of images", _TEXT)
    if len(worst := _worst(seams[seams.has_tissue].assign(remedy=_seam_remedies))):
        pixel_nm = montage_of(worst.section.iloc[0]).tiles[0].ref.pixel_nm
        chapter.figures.append(panels(dict(_seam_views(worst, montage_of)), 3, pixel_nm))
        chapter.tables["The worst seams"] = worst[
            ["section", "tile_a", "tile_b", "residual_px", "remedy"]
        ]
    linked = alignment[~alignment.root & (alignment.get("sound_share", 1) > 0)]
    if len(worst := _worst(linked.assign(remedy=_section_remedies))):
        level = aligned.level_within(_SECTION_VIEW_PX)
        views = dict(_section_views(worst, alignment, aligned, level))
        chapter.figures.append(panels(views, 3, aligned.voxel_nm[1] * 2**level))
        chapter.tables["The worst sections"] = worst[["section", "z", "residual_px", "remedy"]]
    return chapter


def _worst(table: pd.DataFrame) -> pd.DataFrame:
    count = np.clip((table.remedy != _FINE).sum(), *_SHOWN)
    return table.sort_values("residual_px", ascending=False, na_position="first").head(count)


def _seam_remedies(seams: pd.DataFrame) -> np.ndarray:
    return np.select(
        [~seams.matched, seams.residual_px > _POOR_SEAM_PX],
        [
            "No match. If the tissue lies far apart, raise stitch.search. If a tile is blurred "
            "or charged, retake it.",
            "The tiles disagree in shape, as after charging or drift. Retake the worse one.",
        ],
        _FINE,
    )


def _section_remedies(alignment: pd.DataFrame) -> np.ndarray:
    is_poor = alignment.residual_px > _POOR_SECTION_FACTOR * alignment.residual_px.median()
    return np.select(
        [alignment.index.isin(unmatched(alignment).index), is_poor],
        [
            "No match. Check its place in the order. If it is spoilt, list it in "
            "align.bad_sections.",
            "If it has a fold, draw that for align.fold_masks. If it is stretched, lower "
            "align.stiffness.",
        ],
        _FINE,
    )


def _overlay(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where only one of them is imaged, it is shown in grey."""
    first, second = np.where(first, first, second), np.where(second, second, first)
    return np.dstack([first, second, first]).astype(np.uint8)


def _seam_views(
    seams: pd.DataFrame, montage_of: Callable[[str], Montage]
) -> Iterator[tuple[str, np.ndarray]]:
    for row in seams.itertuples():
        tiles = {tile.ref.name: tile for tile in montage_of(row.section).tiles}
        corner = (round(at - _SEAM_VIEW_PX / 2) for at in (row.y_px, row.x_px))
        box = Box.of((_SEAM_VIEW_PX,) * 2, *corner)
        views = (_as_placed(tiles[name], box) for name in (row.tile_a, row.tile_b))
        yield f"{row.section}: {row.tile_a}, {row.tile_b}", _overlay(*views)


def _as_placed(tile: PlacedTile, box: Box) -> np.ndarray:
    places = tile.in_tile(box.lattice(*box.shape)).astype(np.float32)
    is_inside = ((places >= 0) & (places <= np.subtract(tile.shape, 1))).all(axis=-1)
    smooth = cv2.GaussianBlur(tile.displayed(tile.ref.fused().image), (0, 0), 1)
    return np.asarray(interpolate(smooth, places, cv2.INTER_LINEAR) * is_inside)


def _section_views(
    worst: pd.DataFrame, alignment: pd.DataFrame, aligned: Volume, level: int
) -> Iterator[tuple[str, np.ndarray]]:
    by_name = alignment.set_index("section").z
    for row in worst.itertuples():
        partner = row.partner if row.matched else (by_name.drop(row.section) - row.z).abs().idxmin()
        views = (aligned.read(int(z), level=level) for z in (row.z, by_name[partner]))
        yield f"{row.section} over {partner}", _overlay(*views)
