"""The analysis against that of an earlier commit, on the same raw/ and in the same run.

The earlier code images three phantom sections of 4 x 4 full-size tiles. Each side then runs
`smartem run DIR analysis --cores 2` with the settings that its own `smartem init` gives the
analysis, and `as_written` is our code with the earlier config untouched.
With `--repeats`, the sides take turns, and each gets the median of its times.
"""

import json
import shutil
import statistics
import tempfile
from pathlib import Path

from benchmarks.common import ROOT, checked_out, edit_config, options, report, smartem_of
from smartem_lib.config.model import Config

NEW_DEFAULTS = Config().model_dump(
    mode="json", include={"borders", "agglomerate", "synapses", "export", "compute"}
)


def analysed(tree, imaged, settings, chosen):
    with tempfile.TemporaryDirectory(dir=imaged.parent) as scratch:
        project = shutil.copytree(imaged, Path(scratch, "project"))
        edit_config(project, **settings)
        seconds = smartem_of(tree, "run", project, chosen.target, "--cores", chosen.cores)
        vi_bits = None
        if (path := project / "results" / "summary.json").exists():
            summary = json.loads(path.read_text())
            vi_bits = summary["vi_split_bits"] + summary["vi_merge_bits"]
        stages, files = {}, [path for path in project.glob("results/**/*") if path.is_file()]
        stored = {"files": len(files), "bytes": sum(path.stat().st_size for path in files)}
        for path in project.glob("results/**/*.json"):
            if "core_seconds" in (record := json.loads(path.read_text())):
                stages[record["rule"]] = round(
                    stages.get(record["rule"], 0) + record["core_seconds"], 1
                )
    return {"seconds": round(seconds, 1), "vi_bits": vi_bits, "core_seconds": stages, **stored}


if __name__ == "__main__":
    chosen = options(
        __doc__,
        commit="c70e530",
        sides=["earlier", "ours", "as_written"],
        sections=3,
        grid="4x4",
        tile=[2048, 1768],
        target="analysis",
        cores=2,
        repeats=1,
        keep_in="",
    )
    with tempfile.TemporaryDirectory() as scratch:
        earlier, imaged = (
            Path(chosen.keep_in or scratch).absolute() / name for name in ("code", "imaged")
        )
        if not imaged.exists():
            checked_out(chosen.commit, earlier)
            smartem_of(
                earlier, "init", imaged, "--sections", chosen.sections, "--grid", chosen.grid
            )
            width, height = chosen.tile
            edit_config(imaged, imaging={"tile_width_px": width, "tile_height_px": height})
            smartem_of(earlier, "acquire", imaged)
        sides = {
            "earlier": (earlier, {}),
            "ours": (ROOT, {"format_version": 2} | NEW_DEFAULTS),
            "as_written": (ROOT, {}),
        }
        runs = {name: [] for name in chosen.sides}
        for name in chosen.sides * chosen.repeats:
            runs[name].append(analysed(sides[name][0], imaged, sides[name][1], chosen))
    figures = {}
    for name, own in runs.items():
        seconds = [run["seconds"] for run in own]
        figures[name] = own[-1] | {"seconds": statistics.median(seconds), "runs": seconds}
    if {"earlier", "ours"} <= figures.keys():
        figures["speedup"] = figures["earlier"]["seconds"] / figures["ours"]["seconds"]
        figures["vi_bits_above"] = figures["ours"]["vi_bits"] - figures["earlier"]["vi_bits"]
    report(figures)
