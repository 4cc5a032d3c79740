"""Time and storage of an acquisition, against a uniform scan."""

from collections.abc import Sequence
from typing import Any

from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import Imaging
from smartem_lib.config.regions import OVERVIEW
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import data_size, duration
from smartem_lib.wafer.clock import planned_rounds, spent_dwell_ns, tile_wall_seconds
from smartem_lib.wafer.grid import Mosaic

_MOST_BOOKINGS = 1000


def raw_bytes_per_px(imaging: Imaging, overheads: Overheads) -> float:
    """16 bits for each scanned pixel, and a little for each mask."""
    if imaging.policy == "cascade":
        return 2 + 2 * (len(imaging.cascade.counts) - 1) * min(imaging.cascade.expected_time * 2, 1)
    return 2 + sum(2 * each.share + 0.03 for each in planned_rounds(imaging, overheads))


def _cost(
    mosaics: Sequence[Mosaic], overheads: Overheads, uniform_ns: float | None
) -> dict[str, Any]:
    """As planned, or with every fine tile scanned once at `uniform_ns`."""
    beam_s, raw_bytes = 0.0, 0.0
    wall_s = len(mosaics) * (overheads.section_s - overheads.move_s)
    for mosaic in mosaics:
        imaging = mosaic.imaging
        if uniform_ns and mosaic.region != OVERVIEW:
            imaging = imaging.uniform(uniform_ns)
        wall_s += mosaic.tile_count * tile_wall_seconds(imaging, overheads)
        beam_s += mosaic.pixels * spent_dwell_ns(imaging, overheads) * 1e-9
        raw_bytes += mosaic.pixels * raw_bytes_per_px(imaging, overheads)
    return {
        "effective_dwell_ns": round(beam_s * 1e9 / sum(s.pixels for s in mosaics), 6),
        "beam_seconds": beam_s,
        "wall_seconds": wall_s,
        "raw_bytes": round(raw_bytes),
    }


def estimate(
    mosaics: Sequence[Mosaic],
    imaging: Imaging,
    overheads: Overheads,
    uniform_ns: float | None = None,
) -> dict[str, Any]:
    """Upper bounds, since a policy may leave budget unspent; for a cascade, what is expected."""
    is_cascade = imaging.policy == "cascade"
    uniform_ns = uniform_ns or (imaging.full_dwell_ns if is_cascade else imaging.quality_ns)
    smart, uniform = _cost(mosaics, overheads, None), _cost(mosaics, overheads, uniform_ns)
    fine_px = sum(s.pixels for s in mosaics if s.region != OVERVIEW)
    plan = {
        "sections": mosaics[-1].index + 1,
        "tiles": sum(s.tile_count for s in mosaics),
        "policy": imaging.policy,
        **smart,
        "uniform": uniform,
        "beam_speedup": uniform["beam_seconds"] / smart["beam_seconds"],
        "wall_speedup": uniform["wall_seconds"] / smart["wall_seconds"],
        "equal_wall_dwell_ns": uniform_ns
        + (smart["wall_seconds"] - uniform["wall_seconds"]) / fine_px * 1e9,
    }
    if overviews := [s for s in mosaics if s.region == OVERVIEW]:
        # As in the paper: the overviews' area in fine pixels, with no overlap between those tiles.
        area_nm2 = sum(s.size_nm.prod() * s.wanted.mean() for s in overviews)
        all_fine_s = float(area_nm2) / imaging.pixel_nm**2 * uniform_ns * 1e-9
        plan["multiresolution"] = {
            "all_fine_beam_seconds": all_fine_s,
            "time_gain": all_fine_s / uniform["beam_seconds"],
            "combined_gain": all_fine_s / smart["beam_seconds"],
        }
    return plan


def bookings(mosaics: Sequence[Mosaic], overheads: Overheads, hours: float) -> list[dict[str, Any]]:
    """Each takes as many whole tiles as fit, and a section that is resumed is tuned again."""
    booked: list[dict[str, Any]] = []
    for mosaic in mosaics:
        left, tile_s = mosaic.tile_count, tile_wall_seconds(mosaic.imaging, overheads)
        start_s = overheads.section_s - overheads.move_s
        if start_s + tile_s > 3600 * hours or len(booked) > _MOST_BOOKINGS:
            raise SmartEMError("--booking-hours: is too short for this wafer. Give hours.")
        while left:
            if not booked or booked[-1]["wall_seconds"] + start_s + tile_s > 3600 * hours:
                booked.append({"first": mosaic.name, "tiles": 0, "wall_seconds": 0.0})
            own = booked[-1]
            tiles = min(left, max(int((3600 * hours - own["wall_seconds"] - start_s) / tile_s), 1))
            own["wall_seconds"] += start_s + tiles * tile_s
            own["tiles"], own["last"], left = own["tiles"] + tiles, mosaic.name, left - tiles
    return booked


def describe_bookings(booked: Sequence[dict[str, Any]]) -> str:
    row = "{:>7}{:>9}{:>11}  {}".format
    lines = [
        row(n, f"{b['tiles']:,}", duration(b["wall_seconds"]), f"{b['first']} to {b['last']}")
        for n, b in enumerate(booked, 1)
    ]
    return "\n".join([row("booking", "tiles", "wall time", "sections"), *lines])


def _roughly(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"


def _core_time(seconds: float) -> str:
    if seconds < 3600:
        return f"{_roughly(seconds / 60)} core-minutes"
    return f"{_roughly(seconds / 3600)} core-hours"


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
        f"The analysis takes about {_core_time(plan['analysis_core_seconds'])}, and leaves "
        f"{data_size(plan['results_bytes'])} in {_roughly(plan['results_files'])} files.",
    ]
    if plan["policy"] == "cascade":
        lines.append(
            "A cascade's cost depends on the tissue, and rests on imaging.cascade.expected_*."
        )
    if gain := plan.get("multiresolution"):
        lines.append(
            f"The overview in fine pixels would take {duration(gain['all_fine_beam_seconds'])}"
            f" of beam time. Regions save {gain['time_gain']:.2f}x, and with their rescans "
            f"{gain['combined_gain']:.2f}x."
        )
    elif plan["equal_wall_dwell_ns"] > plan["effective_dwell_ns"] + 1:
        lines.append(
            f"With the rescan overheads, a uniform {plan['equal_wall_dwell_ns']:,.0f} ns scan "
            "takes the same wall time."
        )
    if plan["wall_speedup"] < 1 < plan["beam_speedup"]:
        lines.append("The uniform scan finishes sooner: these rescans save dose, not time.")
    if plan.get("is_as_good") is False:
        lines.append(
            "This project's images will be clearly worse than those of the uniform scan, so the "
            "speed-up is not at equal quality. For that, set scan_dwell_ns and rescan_rate to auto."
        )
    if plan["is_rehearsal"]:
        lines.append("This is a rehearsal on the simulator. Its scans never mix with real ones.")
    return "\n".join(lines)
