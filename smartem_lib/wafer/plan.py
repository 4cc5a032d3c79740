"""Time and storage of an acquisition, against a uniform scan."""

import math
from collections.abc import Sequence
from typing import Any

from smartem_lib.config import Config
from smartem_lib.config.acquisition import Imaging, Overheads
from smartem_lib.progress import data_size, duration
from smartem_lib.wafer.grid import Section

CONVENTIONAL_DWELL_NS = 1000.0
_RESULT_BYTES_PER_PX = 6.0


def raw_bytes_per_px(imaging: Imaging) -> float:
    """16 bits for each scanned pixel, and a little for each mask."""
    turns = range(len(imaging.round_dwells_ns))
    return 2 + sum(2 * imaging.rescan_rate / imaging.round_growth**turn + 0.03 for turn in turns)


def tile_wall_seconds(
    tile_px: int, effective_ns: float, rescans: float, overheads: Overheads
) -> float:
    fixed_s = overheads.frame_s + overheads.move_s + rescans * overheads.rescan_s
    return tile_px * effective_ns * 1e-9 + fixed_s


def estimate(
    sections: Sequence[Section], config: Config, uniform_ns: float = CONVENTIONAL_DWELL_NS
) -> dict[str, Any]:
    """Upper bounds, since a policy may leave budget unspent. Decision time is not included."""
    imaging, overheads = config.imaging, config.microscope.overheads
    tiles, tile_px = sum(s.tile_count for s in sections), math.prod(imaging.tile_shape)

    def cost(dwell_ns: float, rescans: int, bytes_per_px: float) -> dict[str, Any]:
        arrivals_s = len(sections) * (overheads.section_s - overheads.move_s)
        return {
            "effective_dwell_ns": dwell_ns,
            "beam_seconds": tiles * tile_px * dwell_ns * 1e-9,
            "wall_seconds": tiles * tile_wall_seconds(tile_px, dwell_ns, rescans, overheads)
            + arrivals_s,
            "raw_bytes": round(tiles * tile_px * bytes_per_px),
        }

    rescans = len(imaging.round_dwells_ns)
    smart = cost(imaging.effective_dwell_ns, rescans, raw_bytes_per_px(imaging))
    uniform = cost(uniform_ns, 0, 2)
    return {
        "sections": len(sections),
        "tiles": tiles,
        **smart,
        "results_bytes": round(tiles * tile_px * _RESULT_BYTES_PER_PX),
        "uniform": uniform,
        "beam_speedup": uniform["beam_seconds"] / smart["beam_seconds"],
        "wall_speedup": uniform["wall_seconds"] / smart["wall_seconds"],
        "equal_wall_dwell_ns": imaging.effective_dwell_ns
        + rescans * overheads.rescan_s / tile_px * 1e9,
    }


def describe(plan: dict[str, Any]) -> str:
    uniform = plan["uniform"]
    rows = [("", "planned", "uniform scan", "speed-up")]
    for label, key, show, speedup in (
        ("effective dwell", "effective_dwell_ns", lambda ns: f"{ns:.0f} ns", ""),
        ("beam time", "beam_seconds", duration, f"{plan['beam_speedup']:.2f}x"),
        ("wall time", "wall_seconds", duration, f"{plan['wall_speedup']:.2f}x"),
        ("raw storage", "raw_bytes", data_size, ""),
    ):
        rows.append((label, show(plan[key]), show(uniform[key]), speedup))
    lines = [
        f"{plan['sections']:,} sections, {plan['tiles']:,} tiles",
        *("{:<16}{:>12}{:>15}{:>11}".format(*row).rstrip() for row in rows),
        f"Results take about {data_size(plan['results_bytes'])} more.",
        "These are costs only. The target `calibrate` tells which uniform scan is as good.",
    ]
    if plan["equal_wall_dwell_ns"] > plan["effective_dwell_ns"]:
        lines.append(
            f"With the rescan overheads, a uniform {plan['equal_wall_dwell_ns']:,.0f} ns scan "
            "takes the same wall time."
        )
    if plan["wall_speedup"] < 1:
        lines.append("The uniform scan finishes sooner: these rescans save dose, not time.")
    return "\n".join(lines)
