"""A picture of one mosaic as it was understood, with each tile at its place."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from smartem_lib.core.geometry import Box
from smartem_lib.core.outputs import new_output
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.importing.survey import Survey

_PICTURE_PX = 2000
_PART_PX = 4096
_MOST_NAMED_TILES = 40


def draw_preview(survey: Survey, path: Path) -> None:
    name = list(survey.sections)[len(survey.sections) // 2]
    tiles = survey.sections[name]
    whole = Box.around(np.array([tile.box.lattice(2, 2) for tile in tiles]))
    scale = min(_PICTURE_PX / max(whole.shape), 1)
    picture = np.full(np.add(scaled_shape(whole.shape, scale), 2), np.nan, np.float32)
    figure = Figure(
        (11, np.clip(11 * whole.shape[0] / whole.shape[1], 3, 14)), layout="constrained"
    )
    axes = figure.add_subplot()
    for tile in tiles:
        parts = list(Box.of(tile.box.shape).blocks(_PART_PX))
        for part, pixels in zip(parts, tile.page.read_parts(parts), strict=True):
            small = resize(pixels.astype(np.float32), scaled_shape(part.shape, scale))
            corner = (tile.box.origin + part.origin - whole.origin) * scale
            picture[Box.of(small.shape).shift(*corner).slices] = small
        top, left = (tile.box.origin - whole.origin) * scale
        height, width = np.multiply(tile.box.shape, scale)
        axes.add_patch(Rectangle((left, top), width, height, fill=False, color="C1", linewidth=0.6))
        if len(tiles) <= _MOST_NAMED_TILES:
            axes.text(
                left + width / 2,
                top + height / 2,
                tile.page.name,
                ha="center",
                size=7,
                parse_math=False,
                backgroundcolor="white",
            )
    low, high = np.nanpercentile(picture, [0.5, 99.5])
    axes.imshow(picture, "gray", vmin=low, vmax=high)
    axes.set_title(
        f"{name}, before stitching. Tissue should run on across the tiles.", parse_math=False
    )
    axes.axis("off")
    with new_output(path) as partial:
        figure.savefig(partial, dpi=150)
