"""The ways to image a wafer, side by side."""

from collections.abc import Mapping
from typing import Any

from smartem_lib.config.imaging import Imaging
from smartem_lib.core.progress import duration
from smartem_lib.planning.optimize import Option

_NAMES = ("conventional", "fastest uniform", "fastest with rescans")
QUALITY_HEADINGS = f"{'2D VI':>7}{'3D VI':>7}{'recall':>8}"


def quality_cells(option: Option) -> str:
    vi, vi_3d_bits, missed_synapses = option.expected
    return f"{vi:>7.3f}{vi_3d_bits:>7.2f}{1 - missed_synapses:>8.0%}"


def way_in_use(ways: Mapping[str, Option], imaging: Imaging) -> str | None:
    def scans(own: Imaging) -> list[Any]:
        rescans = [] if own.is_uniform else [own.round_dwells_ns, own.decide_ahead, own.strips]
        return [own.scan_dwell_ns, own.effective_dwell_ns, *rescans]

    return next((name for name, way in ways.items() if scans(way.imaging) == scans(imaging)), None)


def describe_ways(ways: Mapping[str, Option], imaging: Imaging) -> str:
    row, used = "{:<22}{:>9}{:>11}{:>11}{}{}".format, way_in_use(ways, imaging)
    lines = [row("", "dwell", "beam time", "wall time", QUALITY_HEADINGS, "")]
    for name in _NAMES:
        if way := ways.get(name):
            dwell, mark = f"{way.imaging.effective_dwell_ns:.0f} ns", "  <- this project"
            times = duration(way.beam_seconds), duration(way.wall_seconds)
            lines.append(row(name, dwell, *times, quality_cells(way), mark * (name == used)))
        else:
            lines.append(f"{name:<22}  none is known for this pixel size and microscope")
    if not used:
        lines.append("This project uses none of these, but the settings that are planned above.")
    lines.append("VI is the expected error of the segmentation, in nats in 2D and in bits in 3D.")
    return "\n".join([*lines, "Recall is the share of the synapses that we expect to find."])
