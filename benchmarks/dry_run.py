"""The dry run of the reference's 94 real targets at 30 x 30 tiles, and of ten times as many."""

import tempfile
from pathlib import Path

from benchmarks.common import make_project, options, report, run_workflow

if __name__ == "__main__":
    chosen = options(__doc__, sroi="smartem-examples/default_imaging_params.json", grid="30x30")
    with tempfile.TemporaryDirectory() as scratch:
        wafer = {"sroi": str(chosen.data / chosen.sroi), "grid": chosen.grid}
        real = make_project(Path(scratch) / "real", {"wafer": wafer})
        wafer = {"sections": (sections := 10 * len(real.mosaics())), "grid": chosen.grid}
        larger = make_project(Path(scratch) / "larger", {"wafer": wafer})
        seconds, larger_seconds = (run_workflow(project, "--dry-run") for project in (real, larger))
    report(
        {
            "seconds": seconds,
            f"seconds_for_{sections}_sections": larger_seconds,
            "ratio": larger_seconds / seconds,
        }
    )
