import itertools
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from autoscript_core.common import ApplicationServerException
from autoscript_sdb_microscope_client import SdbMicroscopeClient, hardware
from autoscript_sdb_microscope_client.enumerations import PatterningState
from autoscript_sdb_microscope_client.structures import Misuse

from benchmarks.common import ROOT, edit_config
from benchmarks.faults import FAKE_AUTOSCRIPT, fake_hardware_project, instrument_events
from smartem_lib import SmartEMError
from smartem_lib.config.imaging import Imaging
from smartem_lib.microscope.autoscript import patterns
from smartem_lib.operate.acquisition import acquire
from smartem_lib.project.folder import Project
from smartem_lib.store.raw import RawStore
from smartem_lib.store.tile_file import read_tile
from tests.conftest import COMMAND, run_workflow


@pytest.fixture
def rig(tmp_path, monkeypatch):
    def make(**groups):
        project = fake_hardware_project(tmp_path / "wafer", groups)
        monkeypatch.setattr(hardware, "current", hardware.Instrument(project))
        return project, hardware.current

    return make


def failing(name, error, times=1, after=0):
    counter = itertools.count()

    def before_call(called):
        if called == name and after <= next(counter) < after + times:
            raise error

    return before_call


def is_at_rest(device):
    return (
        device.blanked
        and not device.has_pending_pattern
        and device.patterning == PatterningState.IDLE
        and not device.patterns
    )


def test_the_fake_is_strict(rig):
    rig()
    client = SdbMicroscopeClient()
    with pytest.raises(Misuse, match="without a connection"):
        client.beams.electron_beam.blank()
    client.connect("fake.invalid", 7520)
    with pytest.raises(Misuse, match="has no dwell"):
        client.beams.electron_beam.scanning.dwell  # noqa: B018
    with pytest.raises(Misuse, match="cannot be 51"):
        client.detector.contrast.value = 51


def test_the_driver_records_what_the_simulator_would(rig, tmp_path):
    project, device = rig(microscope={"tile_autofunctions": ["focus"]})
    simulated = fake_hardware_project(
        tmp_path / "simulated", {"microscope": {"driver": "simulator"}}
    )
    assert acquire(project) == acquire(simulated) == 12
    ours, theirs = (
        read_tile(p.raw / "b" / "r001_c000.tif").fuse().image for p in (project, simulated)
    )
    assert np.array_equal(ours, theirs)
    assert (device.calls.count("run_auto_stigmator"), device.calls.count("run_auto_focus")) == (
        2,
        2 * 2 + 10,
    )
    assert device.values["working_distance"] == pytest.approx(6.5e-3)
    assert is_at_rest(device)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"microscope": {"allow_hardware": False}}, "allow_hardware: true"),
        (
            {"microscope": {"stage_limits_mm": {"x": [-4, 9]}}},
            "Stage x on section b would be -0.004000",
        ),
        ({"imaging": {"tile_width_px": 300}}, "has no 300x256 frame"),
    ],
)
def test_an_impossible_plan_is_refused_before_the_first_move(rig, groups, message):
    project, device = rig(**groups)
    with pytest.raises(SmartEMError, match=message):
        acquire(project)
    assert "absolute_move" not in device.calls


def test_a_server_without_limits_needs_them_in_the_config(rig):
    project, device = rig()
    device.reports_limits = False
    with pytest.raises(SmartEMError, match="reports no stage limits"):
        acquire(project)


@pytest.mark.parametrize("during", ["grab_frame", "state", "run_auto_focus", "run_auto_stigmator"])
@pytest.mark.parametrize("how", ["error", "SIGINT", "SIGTERM"])
def test_the_beam_rests_however_the_run_ends(rig, during, how):
    project, device = rig()
    if how == "error":
        device.before_call = failing(during, SmartEMError("broken"))
    else:
        device.before_call = lambda name: (
            name == during and signal.raise_signal(getattr(signal, how))
        )
    with pytest.raises(SmartEMError if how == "error" else KeyboardInterrupt):
        acquire(project)
    assert is_at_rest(device)


@pytest.mark.parametrize(
    "during", ["absolute_move", "run_auto_focus", "grab_frame", "state", "get_image"]
)
def test_a_lost_connection_is_regained(rig, during):
    project, device = rig(wafer={"grid": "1x2"})
    device.before_call = failing(during, ConnectionResetError(), times=2, after=1)
    assert acquire(project) == 4
    assert is_at_rest(device)


def test_retries_are_bounded(rig):
    project, device = rig()
    device.before_call = failing("grab_frame", TimeoutError(), times=99)
    with pytest.raises(SmartEMError, match="failed during a scan"):
        acquire(project)
    assert device.calls.count("grab_frame") == 4


def test_failed_autofunctions_are_undone_and_flagged(rig):
    project, device = rig(
        wafer={"sections": 1, "grid": "1x1"},
        microscope={"section_autofunctions": ["focus", "stigmator"]},
    )
    refusing = failing("run_auto_stigmator", ApplicationServerException("no features"), times=2)

    def before_call(name):
        refusing(name)
        if name == "run_auto_focus":
            device.values["working_distance"] = 5e-3

    device.before_call = before_call
    acquire(project)
    assert RawStore(project.raw).read_mosaic("a").tiles[0].flags == ["auto_focus_failed"]
    assert device.values["working_distance"] == pytest.approx(6.4e-3)
    assert (device.calls.count("run_auto_focus"), device.calls.count("run_auto_stigmator")) == (
        4,
        3,
    )


def test_the_doctor_catches_a_mirrored_image(rig, smartem):
    project, device = rig(imaging={"tile_width_px": 512, "tile_height_px": 442})
    assert "--at-mm" in smartem("doctor", project.root, fails=True)
    assert "FAILED" not in smartem("doctor", project.root, "--at-mm", 1.1, 2)
    device.spoil = lambda frame: frame[::-1]
    output = smartem("doctor", project.root, "--at-mm", 1.1, 2, fails=True)
    assert "FAILED Rescans land" in output
    assert "FAILED A step down" in output


def test_two_invocations_take_turns_and_a_dead_holder_blocks_no_one(tmp_path):
    project = fake_hardware_project(tmp_path / "wafer", {"wafer": {"grid": "3x4"}})
    environment = os.environ | {
        "PYTHONPATH": str(FAKE_AUTOSCRIPT),
        "FAKE_AUTOSCRIPT_PROJECT": str(project.root),
    }
    processes = [
        subprocess.Popen([*COMMAND, "acquire", project.root], env=environment) for _ in range(2)
    ]
    while len(list(project.raw.glob("a/r*.tif"))) < 3:
        assert all(process.poll() is None for process in processes)
        time.sleep(0.01)
    holder = instrument_events(project)[0]["process"]
    os.kill(holder, signal.SIGKILL)
    assert sorted(process.wait(120) for process in processes) == [-signal.SIGKILL, 0]
    assert (
        len(list(itertools.groupby(event["process"] for event in instrument_events(project)))) == 2
    )
    assert len(list(project.raw.glob("*/r*.tif"))) == 24


def test_acquisition_needs_no_posix_module_nor_torch_nor_snakemake(tmp_path):
    project = fake_hardware_project(tmp_path / "wafer", {"microscope": {"driver": "simulator"}})
    blocked = ["torch", "snakemake", "feabas", "dask", "resource", "pwd", "grp", "termios"]
    script = (
        f"import os, signal, sys; sys.modules.update(dict.fromkeys({blocked})); "
        "del os.fork, os.sched_getaffinity, signal.SIGHUP, signal.SIGKILL; "
        "from smartem_lib.cli.main import main; sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "acquire", project.root], capture_output=True, text=True
    )
    assert done.stdout == "12 tiles imaged.\n", done.stderr


def test_random_faults_lose_nothing():
    command = [sys.executable, "-m", "benchmarks.faults", "--faults", "5"]
    figures = json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=ROOT).stdout
    )
    assert (figures["faults"], figures["tiles_lost"], figures["tiles_reimaged"]) == (5, 0, 0)


def test_the_whole_workflow_on_the_fake_and_on_a_partly_copied_raw_folder(tmp_path):
    project = fake_hardware_project(
        tmp_path / "wafer", {"homogenize": {"enabled": False}, "synapses": {"enabled": False}}
    )
    run_workflow(project.root, "acquire")
    scans = len(instrument_events(project))
    late = project.raw / "b" / "r000_c001.tif"
    late.rename(tmp_path / "late.tif")
    edit_config(project.root, microscope={"allow_hardware": False})
    run_workflow(project.root, "results/summary.json")
    summary = json.loads((project.results / "summary.json").read_text())
    assert (summary["source"], summary["sections"], summary["unmatched_seams"]) == (
        "autoscript",
        1,
        0,
    )
    assert "vi_split_bits" not in summary
    assert not project.volume_path("homogenized").exists()
    (tmp_path / "late.tif").rename(late)
    assert "match_sections" in run_workflow(project.root, "analysis", "-n")
    assert len(instrument_events(project)) == scans


def test_the_field_width_follows_overview_and_region(rig):
    region = {"name": "a", "centre_um": [0.4, 0.3], "size_um": [1, 1]}
    project, device = rig(
        wafer={"sections": 1, "grid": "1x1"},
        multiresolution={"overview_pixel_nm": 12, "regions": [region]},
    )
    assert acquire(project) == 2
    records = [
        RawStore(project.raw).read_mosaic(p.parent.name) for p in project.raw.glob("*/*.tif")
    ]
    rescanned = {record.region: record.tiles[0].rescanned_share > 0 for record in records}
    assert rescanned == {"a": True, "overview": False}
    assert is_at_rest(device)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(patterns, "_PEEK_S", 0.02)
    monkeypatch.setattr(patterns, "_START_GRACE_S", 1)


ONE_TILE = {"sections": 1, "grid": "1x1"}


@pytest.mark.parametrize(
    "timing",
    [(20, 23, 23), (1, 1, 1), (9, 9, 9), (1, 3, 9)],
    ids=["late start", "ends between polls", "late and between polls", "late buffer"],
)
def test_a_rescan_is_the_patterns_own_frame_however_it_is_timed(rig, impatient, timing):
    project, device = rig(wafer=ONE_TILE)
    device.pattern_timing = timing
    acquire(project)
    (rescan,) = read_tile(project.raw / "a" / "r000_c000.tif").rescans
    assert device.buffer[~rescan.mask].tolist() == [12_345] * int((~rescan.mask).sum())
    assert np.array_equal(rescan.values[rescan.mask], device.buffer[rescan.mask])
    assert device.calls.count("start") == 1


@pytest.mark.parametrize(
    ("timing", "message"), [((10**9,) * 3, "did not start"), ((1, 3, 10**9), "with a new frame")]
)
def test_a_stale_frame_is_never_stored(rig, impatient, timing, message):
    project, device = rig(wafer=ONE_TILE, faults={"retries": 0})
    device.pattern_timing = timing
    with pytest.raises(SmartEMError, match=message):
        acquire(project)
    assert not list(project.raw.glob("*/*.tif"))
    assert is_at_rest(device)


def test_the_console_is_reset_and_the_instrument_recorded(rig):
    project, device = rig(wafer=ONE_TILE)
    acquire(project)
    left = [device.values[key] for key in ("patterning_mode", "application_file", "filter_frames")]
    assert left == ["Serial", "None", 1]
    about = RawStore(project.raw).read_mosaic("a").instrument
    assert (about["serial_number"], about["voltage_v"], about["current_a"], about["detector"]) == (
        "0001",
        3000,
        3.2e-9,
        "CBS",
    )


def test_another_application_file_is_tried_only_if_none_was_named(rig, warnings_log):
    project, device = rig(wafer=ONE_TILE)
    device.refuses_bitmaps.add("None")
    named = Project.open(project.root, {"microscope": {"application_file": "Au"}})
    with pytest.raises(SmartEMError, match=r"no application file Au.*one of: Si, None"):
        acquire(named)
    assert not device.moves
    assert acquire(project) == 1
    assert "so Si is used" in warnings_log.text


def test_the_stage_levels_before_it_turns_and_tilts_last(rig):
    project, _ = rig(wafer={"grid": "1x2"})
    (project.root / "wafer.csv").write_text(
        "name,x_mm,y_mm,z_mm,stage_rotation_deg,tilt_deg\na,1,2,5,10,20\nb,-4,2,5,150,20\n"
    )
    device = hardware.current = hardware.Instrument(project)
    acquire(project)
    assert device.moves == ["r", "xy", "z", "t", "xy", "t", "r", "xy", "t", "xy"]


def test_the_doctor_finds_what_the_console_would_not_let_go(rig, smartem, impatient):
    project, device = rig(imaging={"tile_width_px": 512, "tile_height_px": 442})
    device.stuck = {
        "scan_mode",
        "filter_type",
        "filter_frames",
        "beam_shift",
        "patterning_mode",
        "y",
    }
    device.pattern_timing = (10**9,) * 3
    output = smartem("doctor", project.root, "--at-mm", 1.1, 2, fails=True)
    for failed in (
        "No reduced area",
        "Frames are neither",
        "The beam is not shifted",
        "Patterns run one",
        "The stage arrives",
        "A pattern runs",
        "A rescan comes back",
    ):
        assert f"FAILED {failed}" in output
    assert "ok     The instrument tells its identity" in output


def test_the_driver_conforms(rig, smartem):
    project, _ = rig()
    assert smartem("check-driver", project.root, "--at-mm", 1.1, 2).count("ok  ") == 8


def test_the_doctor_confirms_only_the_patterns_that_land_right(rig, smartem):
    faint = Imaging().schedule
    project, device = rig(imaging={"tile_width_px": 512, "tile_height_px": 442, **faint})

    def examined():
        found = json.loads(smartem("doctor", project.root, "--at-mm", 1.1, 2, "--json"))
        assert is_at_rest(device)
        return found["ways"], {"crop_ns_per_px", "stream_ns_per_point"} & set(found["overheads"])

    ways, prices = examined()
    assert ways == {"grabs": "works", "crop": "works", "stream": "works"}
    assert len(prices) == 2
    device.takes_streams, device.pattern_y_sign = False, -1
    ways, prices = examined()
    assert "landed at offsets" in ways["crop"]
    assert "refused a rescan" in ways["stream"]
    assert not prices


@pytest.mark.parametrize(
    ("confirmed", "call"),
    [({"crop_ns_per_px": 100}, "create_bitmap"), ({"stream_ns_per_point": 100}, "create_stream")],
)
def test_every_pattern_rescans_the_same_pixels(rig, tmp_path, confirmed, call):
    wafer, overheads = {"sections": 1}, {"rescan_ns_per_px": 276} | confirmed
    project, device = rig(wafer=wafer, microscope={"overheads": overheads})
    simulated = fake_hardware_project(
        tmp_path / "simulated", {"wafer": wafer, "microscope": {"driver": "simulator"}}
    )
    acquire(project), acquire(simulated)
    assert {name for name in device.calls if name.startswith("create_")} == {call}
    for path in simulated.raw.glob("a/r*.tif"):
        ours = read_tile(project.raw / "a" / path.name)
        assert np.array_equal(ours.fuse().image, read_tile(path).fuse().image)
