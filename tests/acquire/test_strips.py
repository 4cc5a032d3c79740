import threading
from dataclasses import dataclass

import numpy as np
import pytest

from smartem_lib import Imaging, SmartEMError
from smartem_lib.acquire.policy import Request
from smartem_lib.acquire.tile import Carry, Rounds, begin_tile, first_scan
from smartem_lib.config.acquisition import Overheads
from smartem_lib.nets.borders import Polarity
from smartem_lib.operate.acquisition import acquire
from smartem_lib.simulate.noise import Noise, to_grey_levels
from smartem_lib.simulate.simulator import FieldScanner
from smartem_lib.store.tile_file import read_tile
from smartem_lib.wafer.clock import planned_rounds

TWO_ROUNDS = {"scan_dwell_ns": 125, "rounds": 2, "rescan_dwell_ns": 500, "rescan_rate": 0.35}
IN_STRIPS = Imaging(tile_width_px=640, tile_height_px=640, pixel_nm=6, strips=4, **TWO_ROUNDS)


@dataclass
class Everything:
    on_decision: object = lambda scanned: None

    def next_rescan(self, scanned):
        self.on_decision(scanned)
        return Request(np.ones(scanned.image.shape, bool), 250) if scanned.rescans < 2 else None


def clean_field(tissue):
    displaced = np.roll(tissue.image, (-2, 3), (0, 1))
    rng = np.random.default_rng(0)
    return FieldScanner(tissue.image, rng, Noise(level=0), Overheads(), None, displaced)


def begun(field, policy):
    rounds = Rounds(policy, IN_STRIPS, Carry(Polarity.given("dark")), threads=2)
    return rounds, begin_tile(first_scan(field, IN_STRIPS, rounds.begin), IN_STRIPS)


def test_strips_fuse_to_the_true_image_without_their_edge_artefacts(tissue):
    rounds, scans = begun(field := clean_field(tissue), Everything())
    rounds.rescan(field, scans, None)
    fusion = scans.fuse()
    assert len(scans.rescans) == 2
    assert np.abs(to_grey_levels(fusion.image) - tissue.image).max() < 0.1
    assert np.mean(fusion.dwell_ns == 625) > 0.93


def test_the_beam_scans_one_strip_while_another_is_decided(tissue):
    field, rescans = clean_field(tissue), threading.Semaphore(0)
    rescan = field.rescan

    def counting(mask, dwell_ns):
        rescans.release()
        return rescan(mask, dwell_ns)

    def slow(scanned):
        is_first_strip = np.abs(to_grey_levels(scanned.image[5]) - tissue.image[5]).max() < 0.1
        if scanned.rescans == 1 and is_first_strip:
            waited.append(all(rescans.acquire(timeout=20) for _ in range(4)))

    field.rescan, waited = counting, []
    rounds, scans = begun(field, Everything(slow))
    rounds.rescan(field, scans, None)
    assert waited == [True]


def test_a_failed_decision_loses_no_strips_rescan(tissue):
    rounds, scans = begun(field := clean_field(tissue), Everything(lambda s: 1 / (1 - s.rescans)))
    with pytest.raises(SmartEMError, match="ZeroDivisionError"):
        rounds.rescan(field, scans, None)
    assert [rescan.mask.mean() > 0.98 for rescan in scans.rescans] == [True]


def test_a_project_in_strips_keeps_its_budget_and_its_scans_whatever_the_threads(small_project):
    tiles = []
    for threads in (1, 3):
        project = small_project(
            str(threads),
            wafer={"sections": 1, "grid": "1x1"},
            imaging=TWO_ROUNDS | {"strips": 2},
            microscope={"decision_threads": threads},
            faults={"max_dose_ns": 875},
        )
        acquire(project)
        tiles += project.raw_store.read_mosaic("s0000").tiles
    assert tiles[0] == tiles[1]
    assert not tiles[0].flags
    assert 285 < tiles[0].beam_seconds * 1e9 / 256**2 <= 300
    assert len(read_tile(project.raw_store.tile_path("s0000", tiles[0].name)).rescans) == 2


def test_the_plan_hides_the_waits_that_strips_hide():
    engine = Overheads(frame_s=0, frame_ns_per_px=0, rescan_s=0, rescan_ns_per_px=0)
    quick = engine.changed(first_decision_ms_per_um2=2, later_decision_ms_per_um2=2)
    slow = engine.changed(first_decision_ms_per_um2=20, later_decision_ms_per_um2=20)

    def wait_ns(imaging, overheads):
        return sum(each.wait_s for each in planned_rounds(imaging, overheads)) * 1e9 / 640**2

    assert wait_ns(IN_STRIPS.changed(strips=1), quick) == pytest.approx(2 * 72)
    assert wait_ns(IN_STRIPS, quick) == 0
    # The computer works from the first strip's scan to the last one's rescan.
    assert wait_ns(IN_STRIPS, slow) == pytest.approx(2 * 720 + 125 / 4 + 87.5 / 4 - 300)
