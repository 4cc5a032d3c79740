import json

import pytest

from benchmarks.common import edit_config
from smartem_lib.config.acquisition import Overheads


@pytest.fixture
def wafer(tmp_path, smartem):
    rows = "".join(f"{index % 10},{index // 10}\n" for index in range(94))
    (tmp_path / "list.csv").write_text("x_mm,y_mm\n" + rows)
    smartem("init", tmp_path / "wafer", "--sroi", tmp_path / "list.csv", "--grid", "30x30")
    return tmp_path / "wafer"


def test_the_papers_wafer(wafer, smartem):
    plan = json.loads(smartem("plan", wafer, "--json", "--draw", wafer / "route.png"))
    assert (plan["sections"], plan["tiles"], plan["effective_dwell_ns"]) == (94, 84_600, 155)
    assert plan["beam_seconds"] == pytest.approx(84_600 * 2048 * 1768 * 155e-9)
    assert plan["uniform"]["wall_seconds"] == pytest.approx(84_600 * (3.62 + 0.63), rel=1e-3)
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
