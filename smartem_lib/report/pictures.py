"""The report's pictures of each stage."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import resize
from smartem_lib.register.quality import unmatched
from smartem_lib.store.volume import Volume

_HUES, _HUE_STEP = 1009, 624
_CROP_PX = 512
_SIDE_VIEW_SECTIONS = 200
_MAP_SECTIONS = 12
_SYNAPSES_SHOWN = 12
_SYNAPSE_FIELD_NM = 900


def label_colours(labels: np.ndarray) -> np.ndarray:
    hue = labels.astype(np.uint64) % _HUES * _HUE_STEP % _HUES / _HUES
    return np.asarray(colormaps["hsv"](hue)[..., :3] * 0.7 + 0.3)


def tinted(grey: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """In bytes, which Matplotlib draws several times as fast."""
    colours = (255 * label_colours(np.arange(_HUES))).astype(np.float32)
    brightness = np.clip(grey[..., None] / np.float32(190), 0, 1)
    return np.asarray(brightness * colours[labels.astype(np.uint64) % _HUES], np.uint8)


def _show(axes: Axes, title: str, image: np.ndarray, pixel_nm: float, aspect: float = 1) -> None:
    axes.imshow(image, "gray", vmin=20, vmax=235, aspect=aspect)
    # Without `y`, looking for a free place takes a third of the time to draw.
    axes.set_title(title, y=1, fontsize=10, parse_math=False)
    axes.axis("off")
    quarter_nm = image.shape[1] * pixel_nm / 4
    bar_nm = max(
        n * 10**power for power in range(8) for n in (1, 2, 5) if n * 10**power <= quarter_nm
    )
    label = f"{bar_nm / 1000:g} µm" if bar_nm >= 1000 else f"{bar_nm} nm"
    bar = AnchoredSizeBar(
        axes.transData,
        bar_nm / pixel_nm,
        label,
        "lower right",
        0.2,
        0.2,
        fontproperties={"size": 8},
    )
    bar.size_bar.get_children()[0].set_linewidth(2)
    axes.add_artist(bar).set_in_layout(False)


def panels(images: Mapping[str, np.ndarray], columns: int, pixel_nm: float) -> Figure:
    rows, (height, width) = -(-len(images) // columns), next(iter(images.values())).shape[:2]
    panel_height = 11 / columns * min(height / width, 1.5) + 0.3
    figure = Figure((11, rows * panel_height), layout="constrained")
    for number, (title, image) in enumerate(images.items(), 1):
        _show(figure.add_subplot(rows, columns, number), title, image, pixel_nm)
    return figure


def section_views(fused: Volume, neurons: Volume, z: int) -> Figure:
    level = fused.level_within(1200)
    grey = fused.read(z, level=level)
    return panels(
        {f"Fused, z = {z}": grey, "Neurons": tinted(grey, neurons.read(z, level=level))},
        2,
        fused.voxel_nm[1] * 2**level,
    )


def region_views(overview: Volume, fused: Volume, z: int) -> Figure:
    fine = fused.read(z, level=(level := fused.level_within(1600)))
    coarse = resize(overview.read(z, level=overview.level_within(1600)), fine.shape)
    return panels(
        {f"Overview, z = {z}": coarse, "With its regions": np.where(fine, fine, coarse)},
        2,
        fused.voxel_nm[1] * 2**level,
    )


def side_views(fused: Volume, neurons: Volume, z: int) -> Figure:
    level = fused.level_within(1600)
    box, (section_nm, pixel_nm) = fused.box(level), fused.voxel_nm
    imaged_rows = np.flatnonzero(fused.read(z, level=level).any(axis=1))
    row = Box.of((1, box.right), int(imaged_rows[len(imaged_rows) // 2]))
    planes = range(min(fused.depth, _SIDE_VIEW_SECTIONS))
    grey, labels = (
        np.concatenate([v.read(z, row, level) for z in planes]) for v in (fused, neurons)
    )
    aspect = max(section_nm / pixel_nm / 2**level, box.right / len(planes) / 12)
    figure = Figure((11, min(22 * aspect * len(planes) / box.right, 9) + 0.7), layout="constrained")
    _show(figure.add_subplot(211), "Fused, xz", grey, pixel_nm * 2**level, aspect)
    _show(figure.add_subplot(212), "Neurons, xz", tinted(grey, labels), pixel_nm * 2**level, aspect)
    return figure


def restored_views(volumes: Mapping[str, Volume], z: int) -> Figure:
    """The same cut across the stack in each, on square pixels."""
    fused, views = volumes["fused"], {}
    level = fused.level_within(1600)
    imaged = np.argwhere(fused.read(z, level=level))
    y, x = (imaged[len(imaged) // 2] << level).tolist()
    row = Box.of((1, _CROP_PX), y, max(x - _CROP_PX // 2, 0)).intersect(fused.box())
    rows = min(round(fused.depth * fused.voxel_nm[0] / fused.voxel_nm[1]), _CROP_PX)
    for name, volume in volumes.items():
        planes = ((np.arange(rows) + 0.5) * volume.voxel_nm[1] / volume.voxel_nm[0]).astype(int)
        views[f"{name.capitalize()}, xz"] = volume.read_planes(planes, row)[:, 0]
    return panels(views, len(views), fused.voxel_nm[1])


def synapse_views(fused: Volume, zones: Volume, synapses: pd.DataFrame) -> Figure:
    ranks = np.unique(np.linspace(0, len(synapses) - 1, _SYNAPSES_SHOWN).astype(int))
    side = round(_SYNAPSE_FIELD_NM / fused.voxel_nm[1])
    figure = Figure((11, 2.1 * -(-len(ranks) // 6)), layout="constrained")
    for number, row in enumerate(synapses.sort_values("score").iloc[ranks].itertuples(), 1):
        box, z = Box.of((side, side), int(row.y) - side // 2, int(row.x) - side // 2), round(row.z)
        axes = figure.add_subplot(-(-len(ranks) // 6), 6, number)
        _show(
            axes, f"{row.synapse}: {row.pre} to {row.post}", fused.read(z, box), fused.voxel_nm[1]
        )
        axes.contour(zones.read(z, box), [128], colors="C1", linewidths=0.8)
        start, end = (
            (x - box.left, y - box.top)
            for x, y in ((row.pre_x, row.pre_y), (row.post_x, row.post_y))
        )
        arrow = {"arrowstyle": "->", "color": "cyan", "linewidth": 1.5, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", end, start, arrowprops=arrow)
    return figure


def seam_maps(seams: pd.DataFrame) -> Figure:
    """The sections with the most unmatched seams, then those with the largest residuals."""
    badness = (
        seams.assign(missed=~seams.matched)
        .groupby("section", sort=False)[["missed", "residual_px"]]
        .mean()
    )
    worst: Sequence[str] = list(
        badness.sort_values(["missed", "residual_px"], ascending=False).index[:_MAP_SECTIONS]
    )
    rows = -(-len(worst) // 6)
    figure = Figure((11, 1.9 * rows + 0.2), layout="constrained")
    for number, name in enumerate(worst, 1):
        axes, own = figure.add_subplot(rows, 6, number), seams[seams.section == name]
        size = min(2500 / len(own), 90)
        dots = axes.scatter(own.x_px, own.y_px, size, own.residual_px, norm=Normalize(0, 1))
        axes.scatter(own.x_px[~own.matched], own.y_px[~own.matched], size, "red", marker="x")
        axes.set_title(name, y=1, fontsize=9, parse_math=False)
        axes.set(xticks=[], yticks=[], xmargin=0.15, ymargin=0.15)
        axes.invert_yaxis()
    figure.colorbar(dots, ax=figure.axes, label="residual (px)", extend="max")
    return figure


def alignment_plot(alignment: pd.DataFrame) -> Figure:
    figure = Figure((11, 2.4), layout="constrained")
    columns = {
        "residual_px": "residual (px)",
        "rotation_deg": "rotation (°)",
        "deformation_px": "deformation (px)",
    }
    for axes, (column, label) in zip(figure.subplots(1, 3), columns.items(), strict=True):
        axes.plot(alignment.z, alignment[column], ".-")
        for z in unmatched(alignment).z:
            axes.axvline(z, color="red")
        axes.set(xlabel="section", ylabel=label)
    return figure


def dwell_plot(tiles: pd.DataFrame) -> Figure:
    """Each tile's dwell and its measured noise, in the order of imaging."""
    figure, names = Figure((11, 3.4), layout="constrained"), tiles.section.drop_duplicates()
    above, below = figure.subplots(2, sharex=True)
    above.plot(tiles.beam_seconds * 1e9 / tiles.pixels, ".", markersize=3, rasterized=True)
    below.plot(tiles.noise, ".", color="C1", markersize=3, rasterized=True)
    above.set(ylabel="dwell (ns)", ylim=(0, None))
    below.set(ylabel="noise / contrast", ylim=(0, None), xlabel="tiles, from section")
    ticks = names.iloc[:: len(names) // 10 + 1]
    below.set_xticks(ticks.index, ticks, parse_math=False)
    return figure
