import errno
import json
import os
import shutil
from collections import namedtuple

import cv2
import numpy as np
import pytest

from benchmarks.common import edit_config
from smartem_lib import SmartEMError
from smartem_lib.acquire.gain import GainScorer
from smartem_lib.operate.acquisition import acquire
from smartem_lib.simulate.simulator import Simulator
from smartem_lib.store.raw import RawStore
from smartem_lib.store.tile_file import read_tile
from tests.conftest import digests

FOR_EACH_CALL = {
    **dict.fromkeys(["frame_ns_per_px", "rescan_ns_per_px", "section_s"], 0),
    **dict.fromkeys(["first_decision_ms_per_um2", "later_decision_ms_per_um2"], 0),
    "frame_s": 0.63,
    "rescan_s": 1.69,
    "move_s": 2,
}


def tiles(project):
    return {name: digest for name, digest in digests(project.raw).items() if name.endswith(".tif")}


@pytest.mark.parametrize("imaging", [{}, {"share_budget": True, "rounds": 2}])
def test_a_resumed_acquisition_equals_an_unbroken_one(small_project, monkeypatch, imaging):
    # A resumed run focuses again, and the tile's record would count that time.
    groups = {"imaging": imaging, "microscope": {"section_autofunctions": []}}
    whole, broken = (small_project(name, **groups) for name in ("whole", "broken"))
    assert acquire(whole) == 8
    scans, real_scan = list(range(6)), Simulator.scan
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(
            Simulator, "scan", lambda self, dwell_ns: (scans.pop(), real_scan(self, dwell_ns))[1]
        )
        acquire(broken)
    assert (acquire(broken), acquire(broken)) == (2, 0)
    assert tiles(broken) == tiles(whole)


def test_changed_imaging_is_refused_but_more_sections_are_welcome(small_project, smartem):
    project = small_project()
    acquire(project)
    before = tiles(project)
    edit_config(project.root, imaging={"scan_dwell_ns": 50})
    assert "imaging.scan_dwell_ns was 75.0, and is now 50.0" in smartem(
        "acquire", project.root, fails=True
    )
    edit_config(project.root, imaging={"scan_dwell_ns": 75}, wafer={"overlap": 0.3})
    assert "section s0000: its S-ROI, grid, overlap" in smartem("acquire", project.root, fails=True)
    edit_config(project.root, wafer={"overlap": 0.2, "sections": 3}, agglomerate={"threshold": 0.9})
    assert smartem("acquire", project.root) == "4 tiles imaged.\n"
    assert before.items() < tiles(project).items()


SPOILERS = {
    "blurred": lambda f: (
        cv2.GaussianBlur(f, (0, 0), 12)
        + np.random.default_rng(0).integers(0, 3000, f.shape, np.uint16)
    ),
    "blank": lambda f: np.random.default_rng(0).permutation(f.ravel()).reshape(f.shape),
    "saturated": lambda f: np.clip(f * 2.0, 0, 65_535).astype(np.uint16),
}


@pytest.mark.parametrize("defect", SPOILERS)
def test_bad_scans_are_retaken_then_flagged_then_retaken_on_request(
    small_project, monkeypatch, smartem, defect
):
    project, real_scan = small_project(wafer={"sections": 1}), Simulator.scan
    spoiled, refocused = iter([True, False, True, True, True, False, False]), []
    with monkeypatch.context() as patch:
        patch.setattr(
            Simulator,
            "scan",
            lambda s, ns: (SPOILERS[defect] if next(spoiled) else np.asarray)(real_scan(s, ns)),
        )
        patch.setattr(Simulator, "refocus", lambda self: refocused.append(True))
        acquire(project)
    assert len(refocused) == 3
    assert len(read_tile(project.raw / "s0000" / "r000_c000.tif").rejected) == 1
    assert json.loads(smartem("status", project.root, "--json"))["flagged"] == {
        "s0000/r000_c001": [defect]
    }

    before = tiles(project)
    assert smartem("retake", project.root, "--flagged") == "1 tiles imaged.\n"
    after = tiles(project)
    assert after.pop("s0000/replaced/r000_c001.0.tif") == before["s0000/r000_c001.tif"]
    assert [name for name in after if after[name] != before[name]] == ["s0000/r000_c001.tif"]
    assert "flagged    0" in smartem("status", project.root)


def test_retakes_stop_at_the_dose_cap(small_project, monkeypatch):
    project = small_project(
        wafer={"sections": 1, "grid": "1x1"}, faults={"retakes": 10, "max_dose_ns": 1000}
    )
    real_scan = Simulator.scan
    monkeypatch.setattr(Simulator, "scan", lambda self, ns: SPOILERS["blank"](real_scan(self, ns)))
    acquire(project)
    tile = read_tile(project.raw / "s0000" / "r000_c000.tif")
    assert (len(tile.rejected), [rescan.dwell_ns for rescan in tile.rescans]) == (1, [800])


def test_a_failed_decision_ends_in_a_uniform_slow_scan(small_project, monkeypatch, warnings_log):
    project = small_project(wafer={"sections": 1})
    monkeypatch.setattr(GainScorer, "__call__", lambda *_: np.full((8, 8), np.nan, np.float32))
    acquire(project)
    assert (read_tile(project.raw / "s0000" / "r001_c001.tif").fuse().dwell_ns == 875).all()
    assert all(
        tile.flags == ["decision_failed"]
        for tile in RawStore(project.raw).read_mosaic("s0000").tiles
    )
    assert "finishing with a uniform 800 ns scan" in warnings_log.text


def test_a_full_disk_is_foreseen_or_named(small_project, monkeypatch):
    project = small_project()
    with monkeypatch.context() as patch, pytest.raises(SmartEMError, match=r"only 1\.0 MB is free"):
        patch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1e6))
        acquire(project)
    room = iter(range(3))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(SmartEMError, match=r"r001_c001\.tif: cannot be written \(No space"),
    ):
        patch.setattr(os, "fsync", fsync)
        acquire(project)
    assert acquire(project) == 6


def test_verify_names_damaged_and_missing_tiles(small_project, smartem):
    project = small_project()
    acquire(project)
    assert "8 tiles are intact" in smartem("verify", project.root)
    flipped = bytearray((project.raw / "s0001" / "r000_c001.tif").read_bytes())
    flipped[50_000] ^= 1
    (project.raw / "s0001" / "r000_c001.tif").write_bytes(flipped)
    (project.raw / "s0000" / "r001_c000.tif").unlink()
    output = smartem("verify", project.root, fails=True)
    assert "r000_c001.tif: this tile is damaged" in output
    assert "r001_c000.tif: this tile is missing" in output
    smartem("retake", project.root, "s0001/r000_c001", "s0000/r001_c000")
    assert "8 tiles are intact" in smartem("verify", project.root)


def test_the_doctor_measures_what_the_simulator_was_given(small_project, smartem):
    settings = {"noise": "white", "rescan_offset_px": [-3, 1]}
    project = small_project(
        simulator=settings,
        imaging={"tile_width_px": 512, "tile_height_px": 442},
        microscope={"overheads": FOR_EACH_CALL},
    )
    found = json.loads(smartem("doctor", project.root, "--json"))
    assert {"section_s": 0, "frame_s": 0.63, "rescan_s": 1.69, "move_s": 2}.items() <= found[
        "overheads"
    ].items()
    noise = found["noise"]
    levels = [size * ns**0.5 for size, ns in zip(noise["noise"], noise["dwells_ns"], strict=True)]
    assert levels == pytest.approx([400] * len(levels), rel=0.35)
    assert found["rescan_offset_px"] == settings["rescan_offset_px"]
