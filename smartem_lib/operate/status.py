"""How far an acquisition has come, and whether its files are whole. Reads raw/ only."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import duration, progress
from smartem_lib.operate.footprint import analysis_footprint
from smartem_lib.project.folder import Project
from smartem_lib.project.preflight import check_inputs, describe_acquisition
from smartem_lib.store.given import verify_given
from smartem_lib.store.raw import CALIBRATION, MosaicEntry, RawStore, TileRecord
from smartem_lib.store.tile_file import read_tile, read_tile_record
from smartem_lib.wafer.estimate import estimate
from smartem_lib.wafer.grid import Mosaic

_RECENT_TILES = 200
_MAX_LISTED = 20


def _entries(project: Project) -> list[MosaicEntry]:
    recorded = RawStore(project.raw).read_acquisition()
    return (
        recorded.sections
        if recorded
        else describe_acquisition(project, check_inputs(project)).sections
    )


def _records(raw: RawStore, entry: MosaicEntry) -> list[TileRecord]:
    if raw.is_finished(entry):
        return raw.read_mosaic(entry.name).tiles
    return [
        read_tile_record(raw.tile_path(entry.name, name))
        for name in sorted(raw.tile_names(entry.name))
    ]


def status(project: Project) -> dict[str, Any]:
    raw, entries = RawStore(project.raw), _entries(project)
    done = {f"{entry.name}/{tile.name}": tile for entry in entries for tile in _records(raw, entry)}
    tiles = sum(entry.tiles for entry in entries)
    absent = sum(len(raw.absent_tiles(entry)) for entry in entries)
    events = [event for event in raw.journal() if "idle_seconds" in event]
    # The median passes over pauses between runs.
    intervals = np.diff([event["time"] for event in events[-_RECENT_TILES:]])
    if len(intervals) >= 3:
        seconds_per_tile = float(np.median(intervals))
    else:
        sections = check_inputs(project)
        seconds_per_tile = (
            estimate_project(project, sections)["wall_seconds"] / tiles if sections else 0
        )
    return {
        "sections": len(entries),
        "sections_done": sum(map(raw.is_finished, entries)),
        "tiles": tiles,
        "tiles_done": len(done) + absent,
        "tiles_missing": absent,
        "beam_seconds": sum(tile.beam_seconds or 0 for tile in done.values()),
        "wall_seconds": sum(tile.wall_seconds or 0 for tile in done.values()),
        "idle_seconds": sum(event["idle_seconds"] for event in events),
        "seconds_left": (tiles - len(done) - absent) * seconds_per_tile,
        "flagged": {name: tile.flags for name, tile in done.items() if tile.flags},
    }


def estimate_project(
    project: Project, mosaics: Sequence[Mosaic], uniform_ns: float | None = None
) -> dict[str, Any]:
    # These load the networks' libraries, which the status of a run under way does without.
    from smartem_lib.operate.knowledge import known_of
    from smartem_lib.operate.optimizing import as_expected
    from smartem_lib.planning.quality import CALIBRATED

    microscope, known = project.config.microscope, known_of(project)
    mosaics = as_expected(project, mosaics, known)
    figures = estimate(mosaics, project.config.imaging, known.overheads, uniform_ns)
    figures["is_measured"] = bool(known.quality.noise) or known.quality.source == CALIBRATED
    figures |= analysis_footprint(project.config, mosaics)
    return figures | {"is_rehearsal": microscope.driver == "simulator"}


def absent_tiles(project: Project) -> list[Path]:
    return [path for entry in _entries(project) for path in project.raw_store.absent_tiles(entry)]


def describe_status(state: dict[str, Any]) -> str:
    flagged = [f"  {name}: {', '.join(flags)}" for name, flags in state["flagged"].items()]
    lines = [
        f"sections   {state['sections_done']:,} of {state['sections']:,}",
        f"tiles      {state['tiles_done']:,} of {state['tiles']:,}",
        *[f"missing    {state['tiles_missing']:,} of them; `smartem verify` lists the files"]
        * bool(state["tiles_missing"]),
        f"beam time  {duration(state['beam_seconds'])}",
        f"wall time  {duration(state['wall_seconds'])}",
        f"idle time  {duration(state['idle_seconds'])}, waiting for decisions",
        f"time left  {duration(state['seconds_left'])}",
        f"flagged    {len(flagged)}",
        *flagged[:_MAX_LISTED],
    ]
    return "\n".join(lines + ["  ... (--json lists them all)"] * (len(flagged) > _MAX_LISTED))


def verify_raw(project: Project) -> Iterator[str | None]:
    """For each tile, its problem or None."""
    raw = RawStore(project.raw)
    recorded = raw.read_acquisition()
    names = [entry.name for entry in recorded.sections] if recorded else []
    names += [CALIBRATION] if raw.tile_names(CALIBRATION) else []
    if not names:
        raise SmartEMError(f"{project.raw}: has no acquisition.json. Acquire, or copy all of raw/.")
    for name in (recorded and recorded.given) or ():
        yield from verify_given(raw.root, name)
    for mosaic in progress(names, "verify", len(names)):
        expected: dict[str, str | None] = dict.fromkeys(sorted(raw.tile_names(mosaic)))
        try:
            if mosaic != CALIBRATION:
                expected |= dict.fromkeys(sorted(raw.committed_tiles(mosaic)))
            if raw.mosaic_path(mosaic).exists():
                expected |= {tile.name: tile.sha256 for tile in raw.read_mosaic(mosaic).tiles}
        except SmartEMError as error:
            yield str(error)
        for name, checksum in expected.items():
            try:
                read_tile(raw.tile_path(mosaic, name), checksum)
                yield None
            except SmartEMError as error:
                yield str(error)


def tiles_named(project: Project, names: list[str]) -> list[tuple[str, str]]:
    """Resolve SECTION/TILE, or SECTION for all its tiles."""
    raw, plan, chosen = RawStore(project.raw), {s.name: s for s in check_inputs(project)}, []
    if not plan:
        raise SmartEMError("This project has no microscope, so nothing can be retaken.")
    for name in names:
        mosaic, _, tile = name.replace("\\", "/").removesuffix(".tif").partition("/")
        planned = [t.name for t in plan[mosaic].tiles] if mosaic in plan else []
        if not planned or (tile and tile not in planned):
            example = next(iter(plan.values()))
            raise SmartEMError(
                f"'{name}' is not in the plan. "
                f"Write it like {example.name}/{example.tiles[0].name}."
            )
        if not (committed := raw.committed_tiles(mosaic)):
            raise SmartEMError(f"'{name}' has not been imaged yet. `smartem acquire` images it.")
        chosen += [(mosaic, tile)] if tile else [(mosaic, t) for t in sorted(committed)]
    return list(dict.fromkeys(chosen))
