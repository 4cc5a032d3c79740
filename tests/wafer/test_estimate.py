import json

import pytest

from benchmarks.common import edit_config
from smartem_lib import open_project
from smartem_lib.config.acquisition import Overheads
from tests.project.test_acquisition import FOR_EACH_CALL


@pytest.fixture
def wafer(tmp_path, smartem):
    rows = "".join(f"{index % 10},{index // 10}\n" for index in range(94))
    (tmp_path / "list.csv").write_text("x_mm,y_mm\n" + rows)
    smartem(
        "init",
        tmp_path / "wafer",
        "--sroi",
        tmp_path / "list.csv",
        "--grid",
        "30x30",
        "--save",
        "dose",
    )
    return tmp_path / "wafer"


def test_the_papers_wafer(wafer, smartem):
    plan = json.loads(smartem("plan", wafer, "--json", "--draw", wafer / "route.png"))
    assert (plan["sections"], plan["tiles"], plan["effective_dwell_ns"]) == (94, 84_600, 155)
    assert plan["beam_seconds"] == pytest.approx(84_600 * 2048 * 1768 * 155e-9)
    expected_s = 84_600 * (3.62 + 0.63 + 0.9) + 94 * 56
    assert plan["uniform"]["wall_seconds"] == pytest.approx(expected_s, rel=1e-3)
    assert (wafer / "route.png").stat().st_size > 10_000
    assert not (wafer / "raw").exists()


@pytest.mark.parametrize(
    ("frame_px", "seconds"), [(2048 * 1768, (0.63, 1.69)), (4096 * 3536, (1.24, 4.69))]
)
def test_overheads_grow_with_the_frame_as_the_references_do(frame_px, seconds):
    overheads = Overheads().changed(first_decision_ms_per_um2=0)
    modelled = overheads.frame_seconds(frame_px), overheads.rescan_seconds(frame_px, 4, 0)
    assert modelled == pytest.approx(seconds, abs=0.005)


def test_the_planner_reveals_when_overheads_eat_the_saving(wafer, smartem):
    imaging = "imaging: {scan_dwell_ns: 50, rescan_dwell_ns: 500, rescan_rate: 0.05}"
    imaging += f"\nmicroscope: {{overheads: {FOR_EACH_CALL | {'move_s': 0}}}}"
    (wafer / "config.yaml").write_text(f"wafer: {{sroi: list.csv, grid: 30x30}}\n{imaging}")
    text = smartem("plan", wafer, "--uniform-ns", 500)
    assert "6.67x" in text
    assert "0.94x" in text
    assert "The uniform scan finishes sooner" in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"borders": {"model": "gone.safetensors"}}, "gone.safetensors: model file not found"),
        ({"borders": {"model": "list.csv"}}, "is not a model file"),
        ({"simulator": {"specimen": "gone"}}, "gone: does not exist"),
        ({"wafer": {"sroi": "gone.csv"}}, "gone.csv: cannot be read"),
    ],
)
def test_missing_files_are_found_before_any_scan(wafer, smartem, change, message):
    edit_config(wafer, **change)
    assert message in smartem("acquire", wafer, fails=True)
    assert not (wafer / "raw").exists()


def test_init_never_overwrites_and_leaves_nothing_after_an_error(wafer, smartem, tmp_path):
    assert "is a project already" in smartem("init", wafer, fails=True)
    assert "wafer.overlap" in smartem("init", tmp_path / "new", "--overlap", 1.5, fails=True)
    assert not (tmp_path / "new").exists()


def test_a_new_wafer_takes_the_fastest_way_that_is_as_good(wafer, smartem):
    smartem("init", wafer / "new", "--sroi", wafer / "list.csv", "--grid", "30x30")
    plan = json.loads(smartem("plan", wafer / "new", "--json"))
    ways = plan["ways"]
    assert (plan["tiles"], plan["way_in_use"], len(ways)) == (84_600, "fastest uniform", 4)
    assert plan["wall_speedup"] > 1.8
    assert plan["wall_seconds"] == pytest.approx(min(way["wall_seconds"] for way in ways.values()))
    assert ways["conventional"]["wall_seconds"] == pytest.approx(plan["uniform"]["wall_seconds"])
    assert ways["fastest uniform"]["vi"] <= ways["conventional"]["vi"] + 0.012
    text = smartem("plan", wafer / "new")
    assert all(part in text for part in ("this project", "a rehearsal", "0.9 s to reach a tile"))
    assert "The noise is assumed" in text
    assert "rescan overheads" not in text
    assert "this project" in smartem("plan", wafer)


def test_bookings_are_imaged_as_planned_and_end_like_one_run(small_project, smartem):
    slow = {"imaging": {"rescan_rate": 0}, "microscope": {"overheads": {"frame_s": 1000}}}
    project, whole = (small_project(name, **slow) for name in "ab")
    booked = json.loads(smartem("plan", project.root, "--json", "--booking-hours", 1))["bookings"]
    assert [(b["tiles"], b["first"], b["last"]) for b in booked] == [
        (3, "s0000", "s0000"),
        (3, "s0000", "s0001"),
        (2, "s0001", "s0001"),
    ]
    said = [smartem("acquire", project.root, "--hours", 1) for _ in booked]
    assert [text.split()[0] for text in said] == ["3", "3", "2"]
    assert ["booking is over" in text for text in said] == [True, True, False]
    assert "has passed" in smartem("acquire", whole.root, "--until", "2020-01-01 08:00", fails=True)
    smartem("acquire", whole.root, "--until", "2999-01-01 08:00")
    for name in ("s0000", "s0001"):
        ours, expected = (
            open_project(p.root).tile(name, "r001_c000").image for p in (project, whole)
        )
        assert (ours == expected).all()
