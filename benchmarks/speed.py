"""The analysis against that of an earlier commit, on the same raw/ and in the same run.

The earlier code images three phantom sections of 4 x 4 full-size tiles. Each side then runs
`smartem run DIR analysis --cores 2` with the settings that its own `smartem init` gives the
analysis, and `as_written` is our code with the earlier config untouched.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import ROOT, edit_config, options, report
from smartem_lib.config.model import Config

TILE = {"imaging": {"tile_width_px": 2048, "tile_height_px": 1768}}
NEW_DEFAULTS = Config().model_dump(
    mode="json", include={"borders", "agglomerate", "synapses", "export", "compute"}
)


def smartem(tree, *arguments):
    """Returns the seconds that it took."""
    command, started = (
        [sys.executable, "-m", "smartem_lib", *map(str, arguments)],
        time.perf_counter(),
    )
    environment = os.environ | {"PYTHONPATH": str(tree)}
    subprocess.run(command, check=True, cwd=tree, env=environment, stdout=sys.stderr)
    return time.perf_counter() - started


def analysed(tree, imaged, settings, cores):
    with tempfile.TemporaryDirectory(dir=imaged.parent) as scratch:
        project = shutil.copytree(imaged, Path(scratch, "project"))
        edit_config(project, **settings)
        seconds = smartem(tree, "run", project, "analysis", "--cores", cores)
        summary = json.loads((project / "results" / "summary.json").read_text())
        stages, files = {}, [path for path in project.glob("results/**/*") if path.is_file()]
        stored = {"files": len(files), "bytes": sum(path.stat().st_size for path in files)}
        for path in project.glob("results/**/*.json"):
            if "core_seconds" in (record := json.loads(path.read_text())):
                stages[record["rule"]] = round(
                    stages.get(record["rule"], 0) + record["core_seconds"], 1
                )
    vi_bits = summary["vi_split_bits"] + summary["vi_merge_bits"]
    return {"seconds": round(seconds, 1), "vi_bits": vi_bits, "core_seconds": stages, **stored}


if __name__ == "__main__":
    chosen = options(
        __doc__, commit="2894f90", sides=["earlier", "ours", "as_written"], cores=2, keep_in=""
    )
    with tempfile.TemporaryDirectory() as scratch:
        earlier, imaged = (
            Path(chosen.keep_in or scratch).absolute() / name for name in ("code", "imaged")
        )
        if not imaged.exists():
            earlier.mkdir(parents=True)
            archive = subprocess.check_output(["git", "archive", chosen.commit], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=earlier, check=True)
            smartem(earlier, "init", imaged, "--sections", 3, "--grid", "4x4")
            edit_config(imaged, **TILE)
            smartem(earlier, "acquire", imaged)
        sides = {
            "earlier": (earlier, {}),
            "ours": (ROOT, {"format_version": 2} | NEW_DEFAULTS),
            "as_written": (ROOT, {}),
        }
        figures = {
            name: analysed(sides[name][0], imaged, sides[name][1], chosen.cores)
            for name in chosen.sides
        }
    if {"earlier", "ours"} <= figures.keys():
        figures["speedup"] = figures["earlier"]["seconds"] / figures["ours"]["seconds"]
        figures["vi_bits_above"] = figures["ours"]["vi_bits"] - figures["earlier"]["vi_bits"]
    report(figures)
