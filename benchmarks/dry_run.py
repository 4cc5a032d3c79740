"""The dry run of the reference's 94 real targets at 30 x 30 tiles, and of ten times as many.

The first is also timed with the code of an earlier commit. The sides take turns.
"""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import ROOT, checked_out, options, report, smartem_of

if __name__ == "__main__":
    sroi = "smartem-examples/default_imaging_params.json"
    chosen = options(__doc__, sroi=sroi, grid="30x30", commit="c70e530", repeats=3)
    with tempfile.TemporaryDirectory() as scratch:
        earlier = checked_out(chosen.commit, Path(scratch, "code"))
        targets = "--sroi", (chosen.data / chosen.sroi).absolute()
        projects = {
            "earlier_seconds": (earlier, targets),
            "seconds": (ROOT, targets),
            "seconds_for_940_sections": (ROOT, ("--sections", 940)),
        }
        runs = {name: [] for name in projects}
        for name, (code, wafer) in projects.items():
            smartem_of(code, "init", Path(scratch, name), *wafer, "--grid", chosen.grid)
        for name in [*projects] * chosen.repeats:
            runs[name].append(
                smartem_of(projects[name][0], "run", Path(scratch, name), "--dry-run")
            )
    figures = {name: median(seconds) for name, seconds in runs.items()}
    figures["speedup"] = figures["earlier_seconds"] / figures["seconds"]
    report(figures | {"ratio": figures["seconds_for_940_sections"] / figures["seconds"]})
