"""Time and memory of the whole workflow on phantom grids of growing size.

`--grids 30 --tile 2048 1768 --sections 1 --target render` is the full-size section.
Analysis time is wall time, with Snakemake's and Dask's start-up and the scoring against the truth.
`--keep-in FOLDER` keeps the projects, and reuses their scans the next time.
"""

import json
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.common import make_project, options, report, run_workflow
from smartem_lib.pipeline.project import Project


def size_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def measure(folder, side, chosen):
    (width, height), tiles = chosen.tile, chosen.sections * side**2
    settings = {
        "wafer": {"sections": chosen.sections, "grid": f"{side}x{side}", "overlap": 0.15},
        "imaging": {"tile_width_px": width, "tile_height_px": height},
    }
    pixels, acquire_s = tiles * width * height, None
    target = ["--until", "render"] if chosen.target == "render" else []
    if (folder / "config.yaml").exists():
        project = Project.open(folder)
        shutil.rmtree(project.results, ignore_errors=True)
    else:
        project = make_project(folder, settings)
        acquire_s = run_workflow(project, "acquire", "--cores", 1)
    analysis_s = run_workflow(project, "analysis", "--cores", chosen.cores, *target)
    records = [json.loads(path.read_text()) for path in (project.results / "work").glob("*.json")]
    records += [
        json.loads(path.read_text()) for path in project.results.glob("work/.batches/*/*.json")
    ]
    stage_ns, stage_bytes = Counter(), Counter()
    for record in records:
        stage_ns[record["rule"]] += record["seconds"] / pixels * 1e9
        stage_bytes[record["rule"]] = max(stage_bytes[record["rule"]], record["peak_bytes"])
    summary = project.results / "summary.json"
    figures = {
        "pixels": pixels,
        "acquire_seconds": acquire_s,
        "analysis_seconds": analysis_s,
        "analysis_ns_per_px": analysis_s / pixels * 1e9,
        "peak_bytes": max(stage_bytes.values()),
        "raw_bytes": size_bytes(project.raw),
        "results_bytes": size_bytes(project.results),
        "stage_ns_per_px": {rule: round(ns) for rule, ns in stage_ns.most_common()},
        "stage_peak_mb": {rule: round(size / 1e6) for rule, size in stage_bytes.most_common()},
        "summary": json.loads(summary.read_text()) if summary.exists() else None,
    }
    if side == chosen.parallel_grid:
        shutil.rmtree(project.results)
        figures["parallel_speedup"] = (
            run_workflow(project, "analysis", "--cores", 1, *target) / analysis_s
        )
    print(json.dumps({side: figures}), file=sys.stderr)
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
        keep_in="",
    )
    grids, figures = {}, {}
    for side in chosen.grids:
        with tempfile.TemporaryDirectory() as scratch:
            grids[side] = measure(Path(chosen.keep_in or scratch) / f"{side}x{side}", side, chosen)
    if {10, 30} <= grids.keys():
        figures["time_per_px_ratio"] = (
            grids[30]["analysis_ns_per_px"] / grids[10]["analysis_ns_per_px"]
        )
        figures["memory_ratio"] = grids[30]["peak_bytes"] / grids[10]["peak_bytes"]
    if chosen.parallel_grid in grids:
        figures["parallel_speedup"] = grids[chosen.parallel_grid]["parallel_speedup"]
    report(figures | {"grids": grids})
