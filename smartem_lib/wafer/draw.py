"""A picture of the wafer, the stage's route over it, and the first section's tiles."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from smartem_lib.wafer.grid import Mosaic

_MAX_NAMES = 25


def draw_wafer(mosaics: Sequence[Mosaic]) -> Figure:
    figure = Figure((11, 5.2), layout="constrained")
    wafer, grid = figure.subplots(1, 2)
    outlines_mm = np.array([mosaic.corners_m(mosaic.box) for mosaic in mosaics]) * 1e3
    centres_mm = outlines_mm.mean(1)
    wafer.add_collection(PolyCollection(list(outlines_mm), color="C1", zorder=3))
    wafer.plot(*centres_mm.T, ".-", linewidth=0.8)
    named = [pair for pair in zip(mosaics, centres_mm, strict=True) if not pair[0].corner_nm]
    for mosaic, centre_mm in named[:: len(named) // _MAX_NAMES + 1]:
        place = tuple(centre_mm)
        wafer.annotate(
            mosaic.name, place, (3, 3), textcoords="offset points", fontsize=7, parse_math=False
        )
    wafer.set(
        title=f"Route over {len(named)} sections", xlabel="stage x (mm)", ylabel="stage y (mm)"
    )

    first = [mosaic for mosaic in mosaics if mosaic.index == 0]
    for mosaic in first[::-1]:
        outlines = np.array([mosaic.corners_m(tile.box) for tile in mosaic.tiles])
        tiles_um, colour = (outlines - named[0][1] / 1e3) * 1e6, "C3" if mosaic.corner_nm else "C1"
        grid.add_collection(
            PolyCollection(list(tiles_um), alpha=0.25, facecolor=colour, edgecolor="k")
        )
        grid.plot(*tiles_um.mean(1).T, "-", linewidth=0.8)
    grid.plot(*tiles_um[0].mean(0), "o", color="C2", label="first tile")
    grid.set_title(f"{first[-1].name}: {sum(s.tile_count for s in first)} tiles", parse_math=False)
    grid.set(xlabel="x (µm)", ylabel="y (µm)")
    grid.legend()
    for axes in (wafer, grid):
        axes.set_aspect("equal", "datalim")
    return figure
