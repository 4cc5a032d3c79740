"""The dry run of the reference's 94 real targets at 30 x 30 tiles, and of ten times as many."""

import tempfile
from pathlib import Path

from benchmarks.common import make_project, options, report, run_workflow

if __name__ == "__main__":
    targets = options(__doc__).data / "smartem-examples" / "default_imaging_params.json"
    with tempfile.TemporaryDirectory() as scratch:
        real = make_project(
            Path(scratch) / "real", {"wafer": {"sroi": str(targets), "grid": "30x30"}}
        )
        larger = make_project(
            Path(scratch) / "larger", {"wafer": {"sections": 940, "grid": "30x30"}}
        )
        seconds, larger_seconds = (run_workflow(project, "--dry-run") for project in (real, larger))
    report(
        {
            "seconds": seconds,
            "seconds_for_940_sections": larger_seconds,
            "ratio": larger_seconds / seconds,
        }
    )
