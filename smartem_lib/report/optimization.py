"""The optimised plan, in words and as a picture."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from smartem_lib.core.progress import duration
from smartem_lib.planning.optimize import Option, Search
from smartem_lib.planning.payoff import NOISE_LEVELS, RESCAN_SECONDS, savings
from smartem_lib.planning.quality import CALIBRATED
from smartem_lib.report.ways import QUALITY_HEADINGS, quality_cells


def cost_of(option: Option) -> dict[str, Any]:
    return {
        "tiles": option.tiles,
        "effective_dwell_ns": option.imaging.effective_dwell_ns,
        "beam_seconds": option.beam_seconds,
        "wall_seconds": option.wall_seconds,
        "vi": option.expected.vi,
        "vi_3d_bits": option.expected.vi_3d_bits,
        "synapse_recall": 1 - option.expected.missed_synapses,
        "settings": option.settings,
    }


def figures_of(chosen: Option, uniform: Option | None, conventional: Option) -> dict[str, Any]:
    """`uniform` is the fastest uniform scan that is as good as the chosen plan."""
    return cost_of(chosen) | {
        "uniform_wins": chosen.imaging.is_uniform,
        "uniform": uniform and cost_of(uniform),
        "conventional": cost_of(conventional),
        "conventional_to_uniform": uniform and conventional.wall_seconds / uniform.wall_seconds,
        "uniform_to_smart": uniform and uniform.wall_seconds / chosen.wall_seconds,
        "conventional_to_chosen": conventional.wall_seconds / chosen.wall_seconds,
    }


def describe_optimum(chosen: Option, uniform: Option | None, conventional: Option) -> str:
    rows = {"conventional scan": conventional, "fastest uniform scan": uniform, "chosen": chosen}
    lines = [
        f"{'':<22}{'pixel':>6}{'frame':>12}{'dwell':>9}{'beam time':>11}{'wall time':>11}"
        + QUALITY_HEADINGS
    ]
    for name, option in rows.items():
        if option and not (name == "chosen" and option.imaging.is_uniform):
            imaging = option.imaging
            frame = f"{imaging.tile_width_px}x{imaging.tile_height_px}"
            lines.append(
                f"{name:<22}{imaging.pixel_nm:>3g} nm{frame:>12}{imaging.effective_dwell_ns:>6.0f} "
                f"ns{duration(option.beam_seconds):>11}{duration(option.wall_seconds):>11}"
                + quality_cells(option)
            )
    if uniform:
        savings = figures_of(chosen, uniform, conventional)
        ratio = savings["conventional_to_uniform"]
        lines.append(
            f"On the clock, the uniform scan is {ratio:.2f} times as fast as the conventional one."
            if ratio >= 1
            else f"The uniform scan takes {1 / ratio:.2f} times as long as the conventional one."
        )
        if not chosen.imaging.is_uniform:
            lines.append(f"Rescans make it {savings['uniform_to_smart']:.2f} times as fast again.")
    if chosen.imaging.is_uniform:
        lines.append("The plan has no rescans, because none that we know reach its quality sooner.")
    return "\n".join([*lines, "", yaml.safe_dump(chosen.settings, sort_keys=False).rstrip()])


def draw_frontier(options: Sequence[Option], chosen: Option, conventional: Option) -> Figure:
    figure = Figure((7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for label, is_uniform, style in (
        ("uniform scans", True, "k-"),
        ("with rescans", False, "C1.--"),
    ):
        points = sorted(
            (o.wall_seconds / 3600, o.expected.vi)
            for o in options
            if o.imaging.is_uniform == is_uniform
        )
        if points:
            hours, vi = np.array(points).T
            unbeaten = vi <= np.minimum.accumulate(vi)
            axes.plot(hours[unbeaten], vi[unbeaten], style, label=label)
    for label, option, style in (("conventional", conventional, "C3s"), ("chosen", chosen, "C2o")):
        axes.plot(option.wall_seconds / 3600, option.expected.vi, style, markersize=9, label=label)
    axes.set(xscale="log", xlabel="wall time (hours)", ylabel="expected VI (nats; lower is better)")
    shown_vi = chosen.expected.vi, conventional.expected.vi
    axes.set_ylim(0.9 * min(shown_vi), 2 * max(shown_vi))
    axes.legend()
    return figure


def draw_payoff(search: Search, conventional_ns: float) -> Figure:
    is_calibrated = search.quality.source == CALIBRATED or bool(search.quality.noise)
    saved, imaging = savings(search, conventional_ns), search.mosaics[0].imaging
    figure = Figure((7.5, 4.8), layout="constrained")
    axes, places = figure.subplots(), (NOISE_LEVELS, RESCAN_SECONDS)
    norm = TwoSlopeNorm(1, 0.5, 1.5)
    colours = axes.pcolormesh(*places, saved, cmap="RdBu", norm=norm, shading="gouraud")
    label = "wall time of the fastest uniform scan, over that with rescans"
    figure.colorbar(colours, label=label)
    if (saved > 1).any() and (saved < 1).any():
        axes.contour(*places, saved, [1], colors="k").clabel(fmt="break-even\n", inline=False)
    tile_px = math.prod(imaging.tile_shape)
    rescan_s = min(search.overheads.pattern_seconds(tile_px, tile_px, tile_px / 3).values())
    own = (search.quality.noise_level, rescan_s)
    axes.plot(
        *(np.clip(at, axis[0], axis[-1]) for at, axis in zip(own, places, strict=True)),
        "k*" if is_calibrated else "ko",
        markersize=12,
        markerfacecolor="gold" if is_calibrated else "white",
        clip_on=False,
        label=f"{'your microscope' if is_calibrated else 'assumed until it is measured'}: "
        f"{own[0]:.0f}, {own[1]:.2g} s",
    )
    axes.set(xscale="log", yscale="log", ylabel="overhead of one rescan (s)")
    axes.set_xticks([200, 400, 800, 1600], ["200", "400", "800", "1,600"])
    axes.set_xticks([], minor=True)
    axes.set_xlabel("noise (grey levels at a dwell of 1 ns)")
    frame = f"{imaging.tile_width_px} x {imaging.tile_height_px} px of {imaging.pixel_nm:g} nm"
    axes.set_title(f"Rescans save time in the blue, for tiles of {frame}", fontsize=10)
    axes.legend(loc="upper left")
    return figure
