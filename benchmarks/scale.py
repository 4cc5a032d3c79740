"""Time and memory of the whole workflow on phantom grids of growing size.

`--grids 30 --tile 2048 1768 --sections 1 --target render --depths 0` is the full-size section.
`--depths` are the numbers of one-tile sections in the deep stacks, and 0 leaves a part out.
Analysis time is wall time, with Snakemake's and Dask's start-up and the scoring against the truth.
`core_ns_per_px` is that of the largest grid, with each job's start but without the scoring.
`--against COMMIT` also has that commit analyse the largest grid, which gives `speedup`.
`--keep-in FOLDER` keeps the projects, and reuses their scans the next time.
"""

import json
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.common import (
    checked_out,
    make_project,
    options,
    receipts,
    report,
    run_workflow,
    smartem_of,
)
from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.operate.footprint import analysis_footprint
from smartem_lib.project.folder import Project


def size_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def requests_and_use(records):
    """For each rule, of the job that came nearest to its request."""
    by_rule = {}
    for record in (record for record in records if record["request"]["runtime"]):
        request, own = record["request"], by_rule.setdefault(record["rule"], {})
        for unit, asked, used in (
            ("mb", request["mem_mb"], record["all_processes_bytes"] / 1e6),
            ("minutes", request["runtime"], record["seconds"] / 60),
        ):
            pairs = [
                own.get(unit, {"asked": 1, "used": 0}),
                {"asked": asked, "used": round(used, 2)},
            ]
            own[unit] = max(pairs[::-1], key=lambda pair: pair["used"] / pair["asked"])
    return by_rule


def earlier_seconds(project, settings, chosen):
    """Of that commit's analysis of the same scans, with its own defaults."""
    with tempfile.TemporaryDirectory() as scratch:
        code, folder = checked_out(chosen.against, Path(scratch, "code")), Path(scratch, "project")
        shutil.copytree(project.raw, folder / "raw")
        (folder / "config.yaml").write_text(json.dumps(settings))
        return smartem_of(code, "run", folder, "analysis", "--cores", chosen.cores)


def measure(folder, side, sections, tile, chosen):
    (width, height), tiles = tile, sections * side**2
    settings = {
        "wafer": {"sections": sections, "grid": f"{side}x{side}", "overlap": 0.15},
        "imaging": {"tile_width_px": width, "tile_height_px": height, **PAPER_SCHEDULE},
    }
    pixels, acquire_s = tiles * width * height, None
    target = ["--until", "render"] if chosen.target == "render" else []
    if (folder / "config.yaml").exists():
        project = Project.open(folder)
    else:
        project = make_project(folder, settings)
        acquire_s = run_workflow(project, "acquire", "--cores", 1)
    # From raw/ alone, as the earlier commit starts too.
    shutil.rmtree(project.results, ignore_errors=True)
    analysis_s = run_workflow(project, "analysis", "--cores", chosen.cores, *target)
    records = [each for each in receipts(project.root) if each["rule"] != "acquire_sections"]
    stage_ns, stage_bytes = Counter(), Counter()
    for record in records:
        stage_ns[record["rule"]] += record["core_seconds"] / pixels * 1e9
        stage_bytes[record["rule"]] = max(stage_bytes[record["rule"]], record["peak_bytes"])
    summary = project.results / "summary.json"
    core_seconds = sum(record["core_seconds"] for record in records)
    planned = analysis_footprint(project.config, project.mosaics())
    figures = {
        "pixels": pixels,
        "core_ns_per_px": stage_ns.total() - stage_ns["compare_with_truth"],
        "analysis_core_seconds": core_seconds,
        "acquire_seconds": acquire_s,
        "analysis_seconds": analysis_s,
        "analysis_ns_per_px": analysis_s / pixels * 1e9,
        "peak_bytes": max(stage_bytes.values()),
        "raw_bytes": size_bytes(project.raw),
        "results_bytes": size_bytes(project.results),
        "stage_core_ns_per_px": {rule: round(ns) for rule, ns in stage_ns.most_common()},
        "stage_peak_mb": {rule: round(size / 1e6) for rule, size in stage_bytes.most_common()},
        "results_files": sum(path.is_file() for path in project.results.rglob("*")),
        "requests": requests_and_use(records),
        "summary": json.loads(summary.read_text()) if summary.exists() else None,
    }
    figures["planned_over_measured"] = {key: planned[key] / figures[key] for key in planned}
    if chosen.against and side == max(chosen.grids):
        figures["earlier_seconds"] = earlier_seconds(project, settings, chosen)
    if side == chosen.parallel_grid:
        shutil.rmtree(project.results)
        figures["parallel_speedup"] = (
            run_workflow(project, "analysis", "--cores", 1, *target) / analysis_s
        )
    print(json.dumps({folder.name: figures}), file=sys.stderr)
    return figures


if __name__ == "__main__":
    chosen = options(
        __doc__,
        grids=[3, 10, 30],
        tile=[512, 442],
        sections=3,
        cores=2,
        parallel_grid=10,
        target="analysis",
        depths=[100, 1000],
        deep_tile=[256, 256],
        keep_in="",
        against="",
    )
    grids, depths, figures = {}, {}, {}
    for side in filter(None, chosen.grids):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(chosen.keep_in or scratch) / f"{side}x{side}"
            grids[side] = measure(folder, side, chosen.sections, chosen.tile, chosen)
    for depth in filter(None, chosen.depths):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(chosen.keep_in or scratch) / f"{depth} deep"
            depths[depth] = measure(folder, 1, depth, chosen.deep_tile, chosen)
    if grids:
        largest = grids[max(grids)]
        figures["core_ns_per_px"] = largest["core_ns_per_px"]
        if chosen.against:
            figures["speedup"] = largest["earlier_seconds"] / largest["analysis_seconds"]
    if len(depths) > 1:
        shallow, deep = depths[min(depths)], depths[max(depths)]
        figures["deep_time_per_section_ratio"] = (
            deep["analysis_ns_per_px"] / shallow["analysis_ns_per_px"]
        )
        figures["deep_memory_ratio"] = deep["peak_bytes"] / shallow["peak_bytes"]
    if {10, 30} <= grids.keys():
        figures["time_per_px_ratio"] = (
            grids[30]["analysis_ns_per_px"] / grids[10]["analysis_ns_per_px"]
        )
        figures["memory_ratio"] = grids[30]["peak_bytes"] / grids[10]["peak_bytes"]
    if chosen.parallel_grid in grids:
        figures["parallel_speedup"] = grids[chosen.parallel_grid]["parallel_speedup"]
    report(figures | {"grids": grids, "depths": depths})
