"""A picture of the wafer, the stage's route over it, and the first section's tiles."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from smartem_lib.geometry import Box, apply_affine
from smartem_lib.wafer.grid import Section

_MAX_NAMES = 25


def _outline(section: Section, box: Box) -> np.ndarray:
    return apply_affine(section.to_stage, box.lattice(2, 2).reshape(4, 2)[[0, 1, 3, 2]])


def draw_wafer(sections: Sequence[Section]) -> Figure:
    figure = Figure((11, 5.2), layout="constrained")
    wafer, grid = figure.subplots(1, 2)
    outlines_mm = np.array([_outline(section, section.box) for section in sections]) * 1e3
    centres_mm = outlines_mm.mean(1)
    wafer.add_collection(PolyCollection(list(outlines_mm), color="C1", zorder=3))
    wafer.plot(*centres_mm.T, ".-", linewidth=0.8)
    for section in sections[:: len(sections) // _MAX_NAMES + 1]:
        place = tuple(centres_mm[section.index])
        wafer.annotate(
            section.name, place, (3, 3), textcoords="offset points", fontsize=7, parse_math=False
        )
    wafer.set(
        title=f"Route over {len(sections)} sections", xlabel="stage x (mm)", ylabel="stage y (mm)"
    )

    first = sections[0]
    tiles_um = (np.array([_outline(first, t.box) for t in first.tiles]) - centres_mm[0] / 1e3) * 1e6
    grid.add_collection(PolyCollection(list(tiles_um), alpha=0.25, facecolor="C1", edgecolor="k"))
    grid.plot(*tiles_um.mean(1).T, "-", linewidth=0.8)
    grid.plot(*tiles_um[0].mean(0), "o", color="C2", label="first tile")
    grid.set(title=f"{first.name}: {first.tile_count} tiles", xlabel="x (µm)", ylabel="y (µm)")
    grid.legend()
    for axes in (wafer, grid):
        axes.set_aspect("equal", "datalim")
    return figure
