import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib import Imaging, scan_tile
from smartem_lib.acquire import gain
from smartem_lib.acquire.grabs import quickest_way
from smartem_lib.acquire.policy import Request
from smartem_lib.config.acquisition import Overheads
from smartem_lib.microscope.ways import quickest_pattern
from smartem_lib.operate.acquisition import acquire
from smartem_lib.simulate.noise import Noise
from smartem_lib.simulate.simulator import FieldScanner
from smartem_lib.wafer.clock import planned_rounds, spent_dwell_ns, tile_wall_seconds

REFERENCE = Overheads()
CONFIRMED = REFERENCE.changed(crop_ns_per_px=220, stream_ns_per_point=370)


def scattered(share, seed=0, shape=(1768, 2048)):
    cells = np.random.default_rng(seed).random((shape[0] // 8 + 1, shape[1] // 8 + 1)) < share
    return np.kron(cells, np.ones((8, 8), bool))[: shape[0], : shape[1]].copy()


def test_a_pattern_is_used_only_once_it_is_confirmed():
    corner = np.zeros((1768, 2048), bool)
    corner[:400, :400] = True
    assert {quickest_pattern(mask, REFERENCE) for mask in (corner, scattered(0.1))} == {"bitmap"}
    assert quickest_pattern(corner, CONFIRMED) == "crop"
    assert quickest_pattern(scattered(0.1), CONFIRMED) == "stream"


def test_short_rescans_take_a_second_frame_and_long_ones_a_mask_or_rectangles():
    assert quickest_way(Request(scattered(0.35), 100), REFERENCE).mask.all()
    assert not quickest_way(Request(scattered(0.1), 800), REFERENCE).boxes
    patches = np.zeros((1768, 2048), bool)
    patches[:64, :64] = patches[-64:, -64:] = True
    assert len(quickest_way(Request(patches, 800), REFERENCE).boxes) == 2


@given(st.floats(0.002, 0.6), st.integers(0, 99), st.sampled_from([100, 800]), st.floats(0, 0.01))
def test_grabs_cover_the_mask_and_never_take_longer(share, seed, dwell_ns, frame_s):
    asked = Request(scattered(share, seed, (150, 203)), dwell_ns)
    overheads = REFERENCE.changed(frame_s=frame_s, rescan_s=0.01)
    chosen, seconds = quickest_way(asked, overheads), []
    for request in (asked, chosen):
        field = FieldScanner(
            np.ones((150, 203), np.float32), np.random.default_rng(0), Noise(), overheads
        )
        if request.boxes:
            field.scan_boxes(request.boxes, dwell_ns, 1)
        else:
            field.rescan(request.mask, dwell_ns)
        seconds.append(field.ledger.wall_seconds)
    assert chosen.mask[asked.mask].all()
    assert seconds[1] <= seconds[0]


def test_deciding_ahead_hides_a_wait_behind_the_rescan_before():
    imaging = Imaging.recommended()
    waits = [
        [each.wait_s for each in planned_rounds(i, REFERENCE)]
        for i in (imaging, imaging.changed(decide_ahead=True))
    ]
    assert min(waits[0]) > 0
    assert waits[1] == [waits[0][0], 0, 0]


@pytest.mark.parametrize("changes", [{}, {"stream_ns_per_point": 370}, {"grab_rescans": True}])
def test_the_simulator_keeps_the_plans_clock(small_project, changes):
    overheads = REFERENCE.changed(frame_s=0.005, rescan_s=0.002, move_s=0, section_s=0, **changes)
    project = small_project(
        wafer={"sections": 1, "grid": "1x1"},
        imaging=Imaging.recommended().schedule,
        microscope={"overheads": overheads.model_dump()},
    )
    acquire(project)
    (tile,), imaging = project.raw_store.read_mosaic("s0000").tiles, project.config.imaging
    assert tile.wall_seconds == pytest.approx(tile_wall_seconds(imaging, overheads), rel=0.05)
    spent_ns = tile.beam_seconds * 1e9 / 256**2
    assert spent_ns == pytest.approx(spent_dwell_ns(imaging, overheads), rel=0.05)
    assert (spent_ns > 156) == overheads.grab_rescans


def test_a_tile_that_is_good_enough_is_not_rescanned(tissue):
    imaging = Imaging.recommended(155, 6).changed(enough_vi=0.02)

    def most_dwell_ns(noise_level):
        field = FieldScanner(
            tissue.image, np.random.default_rng(0), Noise(level=noise_level), REFERENCE
        )
        return scan_tile(field, imaging).dwell_ns.max()

    assert most_dwell_ns(20) == 50 < most_dwell_ns(1200)


def test_the_section_before_is_studied_once_and_beside_the_first_scan(tissue, monkeypatch):
    threads, predict = [], gain.predict_borders

    def noting(*arguments):
        threads.append(threading.current_thread())
        return predict(*arguments)

    monkeypatch.setattr(gain, "predict_borders", noting)
    field = FieldScanner(tissue.image, np.random.default_rng(0), Noise(), REFERENCE)
    imaging = Imaging.recommended(155, 6)
    scan_tile(field, imaging, previous=scan_tile(field, imaging))
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()
