"""The ways to image a wafer, side by side."""

from collections.abc import Mapping

from smartem_lib.core.progress import duration
from smartem_lib.planning.optimize import AS_GOOD_VI, Option, scans_of

_NAMES = ("conventional", "fastest uniform", "fastest with rescans")
QUALITY_HEADINGS = f"{'2D VI':>7}{'3D VI':>7}{'recall':>8}"


def quality_cells(option: Option) -> str:
    vi, vi_3d_bits, missed_synapses = option.expected
    return f"{vi:>7.3f}{vi_3d_bits:>7.2f}{1 - missed_synapses:>8.0%}"


def way_in_use(ways: Mapping[str, Option]) -> str | None:
    own = scans_of(ways["this project"].imaging)
    return next(
        (name for name in _NAMES if name in ways and scans_of(ways[name].imaging) == own), None
    )


def is_as_good(ways: Mapping[str, Option]) -> bool:
    return ways["this project"].expected.is_within(
        ways["conventional"].expected.loosened(AS_GOOD_VI)
    )


def describe_ways(ways: Mapping[str, Option], folder: str) -> str:
    row = "{:<22}{:>9}{:>11}{:>11}{}".format
    lines = [row("", "dwell", "beam time", "wall time", QUALITY_HEADINGS)]
    for name in ("this project", *_NAMES, "wide frame"):
        if way := ways.get(name):
            times = duration(way.beam_seconds), duration(way.wall_seconds)
            lines.append(
                row(name, f"{way.imaging.effective_dwell_ns:.0f} ns", *times, quality_cells(way))
            )
        elif name in _NAMES:
            lines.append(f"{name:<22}  none is known for this pixel size and microscope")
    lines.append("VI is the expected error of the segmentation, in nats in 2D and in bits in 3D.")
    lines.append("Recall is the share of the synapses that we expect to find.")
    if wide := ways.get("wide frame"):
        lines.append(
            f"A frame of {wide.imaging.tile_width_px} x {wide.imaging.tile_height_px} was sharp "
            "to its "
            f"corners. To take the fastest frame, run `smartem plan {folder} --optimize --write`."
        )
    return "\n".join(lines)
