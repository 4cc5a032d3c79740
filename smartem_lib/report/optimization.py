"""The optimised plan, in words and as a picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

from smartem_lib.core.progress import duration
from smartem_lib.planning.optimize import Option


def cost_of(option: Option) -> dict[str, Any]:
    return {
        "tiles": option.tiles,
        "effective_dwell_ns": option.imaging.effective_dwell_ns,
        "beam_seconds": option.beam_seconds,
        "wall_seconds": option.wall_seconds,
        "vi": option.vi,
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
        f"{'':<22}{'pixel':>6}{'frame':>12}{'dwell':>9}{'beam time':>11}{'wall time':>11}{'VI':>7}"
    ]
    for name, option in rows.items():
        if option and not (name == "chosen" and option.imaging.is_uniform):
            imaging = option.imaging
            frame = f"{imaging.tile_width_px}x{imaging.tile_height_px}"
            lines.append(
                f"{name:<22}{imaging.pixel_nm:>3g} nm{frame:>12}"
                f"{imaging.effective_dwell_ns:>6.0f} ns"
                f"{duration(option.beam_seconds):>11}{duration(option.wall_seconds):>11}"
                f"{option.vi:>7.3f}"
            )
    if uniform:
        savings = figures_of(chosen, uniform, conventional)
        lines.append(
            f"On the clock, the uniform scan is {savings['conventional_to_uniform']:.2f} times as "
            "fast as the conventional one."
        )
        if not chosen.imaging.is_uniform:
            lines.append(f"Rescans make it {savings['uniform_to_smart']:.2f} times as fast again.")
    if chosen.imaging.is_uniform:
        lines.append("A uniform scan wins: no known rescans reach this quality sooner.")
    return "\n".join([*lines, "", yaml.safe_dump(chosen.settings, sort_keys=False).rstrip()])


def draw_frontier(options: Sequence[Option], chosen: Option, conventional: Option) -> Figure:
    figure = Figure((7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for label, is_uniform, style in (
        ("uniform scans", True, "k-"),
        ("with rescans", False, "C1.--"),
    ):
        points = sorted(
            (o.wall_seconds / 3600, o.vi) for o in options if o.imaging.is_uniform == is_uniform
        )
        if points:
            hours, vi = np.array(points).T
            unbeaten = vi <= np.minimum.accumulate(vi)
            axes.plot(hours[unbeaten], vi[unbeaten], style, label=label)
    for label, option, style in (("conventional", conventional, "C3s"), ("chosen", chosen, "C2o")):
        axes.plot(option.wall_seconds / 3600, option.vi, style, markersize=9, label=label)
    axes.set(xscale="log", xlabel="wall time (hours)", ylabel="expected VI (nats; lower is better)")
    axes.set_ylim(0.9 * min(chosen.vi, conventional.vi), 2 * max(chosen.vi, conventional.vi))
    axes.legend()
    return figure
