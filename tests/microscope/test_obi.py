import pytest
from autoscript_sdb_microscope_client import hardware

from benchmarks.common import edit_config
from benchmarks.faults import fake_hardware_project
from smartem_lib.core.errors import SmartEMError
from smartem_lib.operate.acquisition import acquire
from smartem_lib.project.folder import Project
from smartem_lib.simulate.noise import to_grey_levels
from smartem_lib.store.tile_file import read_tile
from tests.microscope.fake_obi import FakeBoard

TILE_PX = 256 * 256


@pytest.fixture
def rig(tmp_path, monkeypatch):
    schedule = {"scan_dwell_ns": 125, "rescan_dwell_ns": 500, "rounds": 2, "rescan_rate": 0.2}
    project = fake_hardware_project(
        tmp_path / "wafer", {"wafer": {"sections": 1, "grid": "1x2"}, "imaging": schedule}
    )
    monkeypatch.setattr(hardware, "current", hardware.Instrument(project))
    board = FakeBoard(hardware.current)
    options = {
        "stage_driver": "autoscript",
        "stage_settings": {"host": "fake.invalid"},
        "blanking_is_wired": True,
        "timeout_s": 1,
    }
    edit_config(
        project.root,
        microscope={"driver": "obi", "host": "127.0.0.1", "port": board.port, "options": options},
    )
    yield Project.open(project.root), board
    board.close()


def is_at_rest(board):
    return hardware.current.blanked and not board.has_control and not board.misuses


def last_tile_is_true(project):
    fusion = read_tile(project.raw / "a" / "r000_c001.tif").fuse()
    errors = (to_grey_levels(fusion.image) - hardware.current.clean_field()) * fusion.dwell_ns**0.5
    return errors.std() == pytest.approx(400, rel=0.03) and fusion.dwell_ns.max() == 875


def test_scans_and_rescans_land_on_the_same_pixels_and_only_they_are_exposed(rig):
    project, board = rig
    assert acquire(project) == 2
    assert last_tile_is_true(project)
    assert board.exposed == pytest.approx(2 * TILE_PX * 1.3, rel=0.01)
    assert project.raw_store.read_mosaic("a").instrument["scan_engine"] == "Open Beam Interface"
    assert is_at_rest(board)


@pytest.mark.parametrize("fault", ["disconnect", "silence", "lost pixel"])
@pytest.mark.parametrize("after", [1.3 * TILE_PX + 10, 2.35 * TILE_PX], ids=["scan", "rescan"])
def test_a_fault_is_overcome(rig, fault, after):
    project, board = rig
    board.fault, board.fault_after = fault, after
    assert acquire(project) == 2
    assert board.fault is None
    assert last_tile_is_true(project)
    assert is_at_rest(board)


def test_the_board_is_blanked_and_released_when_a_fault_ends_the_run(rig):
    project, board = rig
    board.fault = "disconnect"
    with pytest.raises(SmartEMError, match="Open Beam Interface at"):
        acquire(Project.open(project.root, {"faults": {"retries": 0}}))
    assert board.blanked and is_at_rest(board)


def test_a_board_that_is_lost_for_good_is_told_in_capitals(rig, monkeypatch):
    project, board = rig
    answer = board._answer
    monkeypatch.setattr(board, "_answer", lambda link: not board.exposed and answer(link))
    with pytest.raises(SmartEMError, match="THE BEAM MAY STILL BE ON"):
        acquire(Project.open(project.root, {"faults": {"retries": 0}}))
    assert hardware.current.blanked


def test_points_that_a_killed_client_left_open_are_ended(rig):
    project, board = rig
    board.leave_points_open(64)
    assert acquire(Project.open(project.root, {"faults": {"retries": 0}})) == 2
    assert last_tile_is_true(project)


@pytest.mark.parametrize("releases", [False, True])
def test_the_column_tunes_only_if_it_gets_its_scan_back(rig, warnings_log, releases):
    project, _ = rig
    hardware.current.has_own_scan = releases
    acquire(Project.open(project.root, {"microscope": {"options": {"releases_scan": releases}}}))
    assert ("autofunctions are left out" in warnings_log.text) != releases


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"microscope": {"allow_hardware": False}}, "allow_hardware: true"),
        ({"microscope": {"options": {"blanking_is_wired": False}}}, "blanking is wired"),
        ({"microscope": {"options": {"stage_driver": "simulator"}}}, "no `set_blanked`"),
        ({"imaging": {"scan_dwell_ns": 375}}, "no dwell of 375 ns"),
        ({"imaging": {"tile_height_px": 300}}, "does not fit"),
    ],
)
def test_what_it_cannot_do_is_refused_before_anything_moves(rig, change, message):
    project, board = rig
    with pytest.raises(SmartEMError, match=message):
        acquire(Project.open(project.root, change))
    assert not (board.exposed or hardware.current.moves)


def test_it_conforms(rig, smartem):
    project, board = rig
    assert smartem("check-driver", project.root, "--at-mm", 1.1, 2).count("ok  ") == 8
    assert is_at_rest(board)
