"""The run of `make demo`, against that of an earlier commit. The sides take turns."""

import shutil
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import ROOT, checked_out, options, report, smartem_of
from smartem_lib.core.files import read_record


def demo(code, folder):
    smartem_of(code, "init", folder)
    shutil.copy(code / "config" / "config.yaml", folder)
    seconds = smartem_of(code, "run", folder)
    summary = read_record(folder / "results" / "summary.json")
    shutil.rmtree(folder)
    return seconds, summary["vi_split_bits"] + summary["vi_merge_bits"]


if __name__ == "__main__":
    chosen = options(__doc__, commit="c70e530", repeats=2)
    with tempfile.TemporaryDirectory() as scratch:
        sides = {"earlier": checked_out(chosen.commit, Path(scratch, "code")), "ours": ROOT}
        runs = {name: [] for name in sides}
        for name in [*sides] * chosen.repeats:
            runs[name].append(demo(sides[name], Path(scratch, "demo")))
    figures = {
        name: {"seconds": median(seconds for seconds, _ in own), "vi_bits": own[-1][1]}
        for name, own in runs.items()
    }
    report(figures | {"speedup": figures["earlier"]["seconds"] / figures["ours"]["seconds"]})
