import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ties import calibration_of, win_rate
from smartem_lib.config.acquisition import Overheads, Wafer
from smartem_lib.config.regions import Multiresolution
from smartem_lib.microscope.drivers import Freedom
from smartem_lib.operate.acquisition import acquire
from smartem_lib.planning.optimize import CONVENTIONAL, Limits, Search, best_within, fastest
from smartem_lib.planning.payoff import savings
from smartem_lib.planning.quality import Curve, Expected, MeasuredSchedule, Quality
from smartem_lib.wafer.grid import lay_out
from smartem_lib.wafer.mosaics import lay_out_wafer, simulated_ribbon

FLAT = Curve(pixel_nm=6, dwells_ns=[25, 1600], errors=[0.2, 0.2], coarser={6: 0, 12: 0})
KNOWN = Quality(
    source="a test",
    noise_level=400,
    vi=Curve(
        pixel_nm=6,
        dwells_ns=[25, 100, 400, 1600],
        errors=[0.3, 0.2, 0.15, 0.125],
        coarser={6: 0, 12: 0.06},
    ),
    vi_3d_bits=FLAT,
    missed_synapses=FLAT,
    schedules=[
        MeasuredSchedule(
            settings={"scan_dwell_ns": 100, "rescan_dwell_ns": 500, "rescan_rate": 0.2},
            equal_vi_dwell_ns=900,
        )
    ],
)
AS_900_NS = Expected(0.134, 0.25, 0.25)


def test_quality_follows_the_dose_on_each_area_and_pays_for_coarse_pixels():
    assert KNOWN.vi.at(900, 6) == pytest.approx(0.1 + 1 / 30)
    assert KNOWN.vi.at(400, 4) == pytest.approx(KNOWN.vi.at(900, 6))
    assert KNOWN.vi.at(900 * 2.25, 9) == pytest.approx(KNOWN.vi.at(900, 6) + 0.03)


def test_twice_the_noise_needs_four_times_the_dwell():
    assert Quality.ours(800).uniform(1200, 6) == pytest.approx(Quality.ours().uniform(300, 6))


@pytest.mark.parametrize("error", ["vi_3d_bits", "missed_synapses"])
def test_a_coarse_pixel_cannot_win_by_losing_neurons_or_synapses(error):
    harmless = KNOWN.model_copy(update={"vi": KNOWN.vi.model_copy(update={"coarser": {6: 0}})})
    lossy = harmless.model_copy(update={error: FLAT.model_copy(update={"coarser": {6: 0, 7: 0.1}})})
    sizes_nm = []
    for quality in (harmless, lossy):
        options = list(replace(search(Overheads()), quality=quality, limits=Limits(10)).options())
        chosen = fastest(options, AS_900_NS), best_within(options, 300)
        sizes_nm.append([option.imaging.pixel_nm for option in chosen])
    assert sizes_nm[0][0] > 6
    assert max(sizes_nm[1]) <= 6


def search(overheads, **sroi):
    wafer = Wafer(grid="10x12")
    srois = [replace(simulated_ribbon(1)[0], **sroi)]
    return Search(
        lay_out_wafer(srois, wafer, CONVENTIONAL, Multiresolution()),
        wafer,
        overheads,
        KNOWN,
        Freedom(),
        Limits(6),
    )


def test_rescans_win_only_where_they_cost_less_than_they_save():
    free = Overheads(
        **dict.fromkeys(
            [
                k
                for k in Overheads.model_fields
                if k not in ("crop_ns_per_px", "stream_ns_per_point", "grab_rescans")
            ],
            0,
        )
    )
    # The schedule takes 200 ns for the quality of 900 ns, and so saves 700 ns a pixel.
    costs = [free.changed(rescan_ns_per_px=800), free.changed(rescan_s=1e3)]
    costs.append(free.changed(rescan_ns_per_px=500))
    chosen = [fastest(search(overheads).options(), AS_900_NS).imaging for overheads in costs]
    assert [imaging.is_uniform for imaging in chosen] == [True, True, False]


@pytest.mark.parametrize(
    "sroi", [{}, {"is_first_tile": True}, {"extent_m": (5e-5, 9e-5)}, {"grid": (4, 5)}]
)
def test_every_option_covers_the_tissue_that_was_planned(sroi):
    found = search(Overheads(), **sroi)
    (planned,) = found.mosaics
    wanted_m = planned.corners_m(planned.box)
    frames = {(o.imaging.tile_shape, o.imaging.pixel_nm): o for o in found.options()}
    for option in frames.values():
        mosaic = lay_out(0, planned.sroi, option.wafer, option.imaging)
        covered_m = mosaic.corners_m(mosaic.box)
        assert mosaic.tile_count == option.tiles
        if "extent_m" in sroi:
            assert (mosaic.size_nm * 1e-9 >= sroi["extent_m"]).all()
        else:
            assert (covered_m.min(0) <= wanted_m.min(0) + 1e-8).all()
            assert (covered_m.max(0) >= wanted_m.max(0) - 1e-8).all()
    assert (len(frames) == 1) == ("grid" in sroi)


@pytest.fixture
def wafer(tmp_path, smartem):
    (tmp_path / "list.csv").write_text("x_mm,y_mm\n0,0\n3,0\n")
    smartem("init", tmp_path / "wafer", "--sroi", tmp_path / "list.csv", "--grid", "30x30")
    return tmp_path / "wafer"


def test_the_written_plan_takes_the_time_that_was_promised(wafer, smartem):
    picture = wafer / "frontier.png"
    text = smartem("plan", wafer, "--optimize", "--coarsest-nm", 6, "--draw", picture)
    assert all(
        part in text
        for part in ("The plan has no rescans", "noise is assumed", "cannot tell what finer")
    )
    assert picture.stat().st_size > 10_000
    promised = json.loads(
        smartem("plan", wafer, "--optimize", "--coarsest-nm", 6, "--write", "--json")
    )
    planned = json.loads(smartem("plan", wafer, "--json"))
    assert planned["wall_seconds"] == pytest.approx(promised["wall_seconds"])
    assert promised["conventional_to_uniform"] * promised["uniform_to_smart"] == pytest.approx(
        promised["conventional_to_chosen"]
    )


def test_more_days_buy_more_quality(wafer, smartem):
    short, long = (
        json.loads(smartem("plan", wafer, "--optimize", "--days", days, "--json"))
        for days in (0.02, 0.05)
    )
    assert short["wall_seconds"] <= 0.02 * 86_400 < long["wall_seconds"] <= 0.05 * 86_400
    assert long["vi"] < short["vi"]
    assert "quickest scan takes" in smartem(
        "plan", wafer, "--optimize", "--days", 0.001, fails=True
    )
    assert "needs --optimize" in smartem("plan", wafer, "--days", 1, fails=True)


def test_the_plan_the_simulator_and_the_doctor_share_one_clock(small_project, smartem):
    overheads = Overheads().changed(
        move_s=2, section_s=30, frame_ns_per_px=5600, rescan_ns_per_px=27_600
    )
    imaging = {"rounds": 2, "tile_width_px": 512, "tile_height_px": 442}
    project = small_project(
        microscope={"overheads": overheads.model_dump()}, imaging=imaging, wafer={"sections": 1}
    )
    acquire(project)
    planned, spent = (
        json.loads(smartem(name, project.root, "--json")) for name in ("plan", "status")
    )
    assert spent["wall_seconds"] == pytest.approx(planned["wall_seconds"], rel=1e-4)
    found = json.loads(smartem("doctor", project.root, "--json"))
    for key in ("frame_s", "frame_ns_per_px", "rescan_s", "rescan_ns_per_px", "move_s"):
        assert found["overheads"][key] == pytest.approx(getattr(overheads, key), rel=0.01)
    assert found["models"]["suits"]
    assert "cannot change" in smartem("plan", project.root, "--optimize", "--write", fails=True)


def test_calibration_seldom_calls_a_tie_a_win_and_finds_a_true_one():
    assert win_rate(40) <= 0.1
    assert win_rate(10, speedup=3) == 1


def test_an_unsettled_calibration_says_how_many_more_fields_it_needs():
    answer = next(calibration_of(np.random.default_rng(1), fields=6, speedup=1.5).answers())
    low, high = answer["vi_gain_interval"]
    assert low < 0 < high
    assert f"About {answer['more_fields']} more fields" in answer["verdict"]


def test_days_are_not_spent_where_quality_is_flat(wafer, smartem):
    plan = json.loads(smartem("plan", wafer, "--optimize", "--days", 30, "--json"))
    assert plan["effective_dwell_ns"] < 2000
    assert any("needs only" in notice for notice in plan["notices"])


def test_rescans_pay_with_more_noise_and_less_overhead(wafer, smartem):
    engine = Overheads(frame_s=0.01, frame_ns_per_px=0)
    saved = savings(replace(search(engine), limits=Limits(4, keeps_frame=True)), 1000)
    assert saved[0, -1] > 1.05 > saved[0, 0]
    assert (np.diff(saved, axis=0) <= 1e-9).all()
    assert (saved[-1] < 1).all()
    smartem("plan", wafer, "--map", wafer / "map.png")
    assert (wafer / "map.png").stat().st_size > 10_000
