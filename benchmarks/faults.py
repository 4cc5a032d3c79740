"""Kills, disconnects and write failures at random points of an acquisition, then resuming.

The AutoScript driver runs against the fake API. Each attempt is a process of its own.
"""

import errno
import itertools
import json
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, make_project, options, report
from smartem_lib import SmartEMError
from smartem_lib.config.imaging import PAPER_SCHEDULE
from smartem_lib.core.files import file_digest
from smartem_lib.core.progress import log_to
from smartem_lib.operate.acquisition import acquire
from smartem_lib.operate.status import verify_raw

FAKE_AUTOSCRIPT = ROOT / "tests" / "fake_autoscript"
KINDS = ("kill", "kill while writing", "terminate", "disconnect", "write failure")
TILES = 12
_CALLS_PER_TILE = 40


def fake_hardware_project(folder, *layers):
    sroi = folder.parent / f"{folder.name}.csv"
    sroi.write_text("name,x_mm,y_mm,rotation_deg,focus_mm\na,1,2,30,6.4\nb,-4,2,-100,6.5\n")
    settings = {
        "wafer": {"sroi": str(sroi), "grid": "2x3", "overlap": 0.2},
        "imaging": {"tile_width_px": 256, "tile_height_px": 256, **PAPER_SCHEDULE},
        "microscope": {"driver": "autoscript", "allow_hardware": True, "host": "fake.invalid"},
        "faults": {"retry_wait_s": 0},
    }
    return make_project(folder, settings, *layers)


def instrument_events(project):
    log = project.root / "instrument.jsonl"
    return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []


def _attempt(project, kind, position, length):
    """Acquire, with a fault that strikes `length` operations in a row from `position` on."""
    from autoscript_sdb_microscope_client import hardware

    log_to(logging.NullHandler())
    device = hardware.current = hardware.Instrument(project)
    counter, real_fsync = itertools.count(), os.fsync

    def strike():
        count = next(counter)
        if count == position:
            device.note("fault", kind=kind)
        if kind.startswith("kill") and count == position:
            os.kill(os.getpid(), signal.SIGKILL)
        elif kind == "terminate" and count == position:
            os.kill(os.getpid(), signal.SIGTERM)
        elif kind == "disconnect" and position <= count < position + length:
            raise ConnectionResetError("connection reset")
        elif kind == "write failure" and position <= count < position + length:
            raise OSError(errno.ENOSPC, "No space left on device")

    if "writ" in kind:
        os.fsync = lambda descriptor: strike() or real_fsync(descriptor)
    elif kind:
        device.before_call = lambda name: strike()
    try:
        acquire(project)
    except (SmartEMError, KeyboardInterrupt):
        sys.exit(3)


def _committed(project):
    return {f"{p.parent.name}/{p.stem}": file_digest(p) for p in project.raw.glob("*/[!.]*.tif")}


def run_faults(wanted, folder, seed=0):
    sys.path.insert(0, str(FAKE_AUTOSCRIPT))
    rng, struck, totals = np.random.default_rng(seed), Counter(), Counter()
    while struck.total() < wanted:
        project, first_digests = fake_hardware_project(folder / f"wafer{totals['wafers']}"), {}
        totals["wafers"] += 1
        while not (project.raw / "b" / "section.json").exists():
            before, seen = _committed(project), len(instrument_events(project))
            first_digests = before | first_digests
            kind = KINDS[struck.total() % len(KINDS)] if struck.total() < wanted else ""
            position = rng.integers(4 if "writ" in kind else 6 * _CALLS_PER_TILE)
            # A short disconnect is overcome by retries, and a long one ends the attempt.
            length = rng.choice([2, 1000], p=[0.25, 0.75])
            process = multiprocessing.get_context("fork").Process(
                target=_attempt, args=(project, kind, position, length)
            )
            process.start()
            process.join()
            if process.exitcode not in (0, 3, -signal.SIGKILL, -signal.SIGTERM):
                raise RuntimeError(f"an attempt with a {kind} crashed")
            events = instrument_events(project)[seen:]
            struck.update(event["kind"] for event in events if event["event"] == "fault")
            totals["tiles_reimaged"] += len(
                {e["tile"] for e in events if e["event"] == "scan"} & before.keys()
            )
        final = _committed(project)
        totals["tiles_lost"] += TILES - sum(problem is None for problem in verify_raw(project))
        totals["tiles_lost"] += sum(
            final.get(name) != digest for name, digest in first_digests.items()
        )
    return {"faults": struck.total(), **totals, "by_kind": dict(struck)}


if __name__ == "__main__":
    chosen = options(__doc__, faults=100, seed=0)
    with tempfile.TemporaryDirectory() as scratch:
        report(run_faults(chosen.faults, Path(scratch), chosen.seed))
