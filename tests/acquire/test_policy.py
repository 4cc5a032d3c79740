import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.acquire.policies import build_policy
from smartem_lib.acquire.policy import Scanned
from smartem_lib.acquire.ranking import RankingPolicy, best_cells, with_priced_outline
from smartem_lib.acquire.scanning import scan_tile
from smartem_lib.acquire.structures import StructureScorer
from smartem_lib.acquire.tile import Carry, rescan_tile
from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import PAPER_SCHEDULE, Imaging
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import resize_labels
from smartem_lib.nets.borders import Polarity
from smartem_lib.simulate.noise import Noise, to_grey_levels
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.simulate.simulator import FieldScanner
from smartem_lib.store.scans import Rescan, TileScans
from smartem_lib.train.patterns import smooth_field


def scanned(shape, **more):
    return Scanned(np.zeros(shape, np.float32), np.full(shape, 75, np.float32), 4, **more)


@given(st.integers(9, 300), st.integers(9, 300), st.floats(0, 1), st.booleans())
def test_the_rate_is_used_but_never_exceeded_even_with_ties(rows, columns, rate, tied):
    worth = (
        np.ones((7, 9), np.float32)
        if tied
        else np.random.default_rng(rows).random((50, 50), np.float32)
    )
    request = RankingPolicy(lambda _: worth, Imaging(rescan_rate=rate)).next_rescan(
        scanned((rows, columns))
    )
    mask = request.mask if request else np.zeros((rows, columns), bool)
    assert mask.shape == (rows, columns)
    assert rate - 0.15 <= mask.mean() <= rate


def test_a_shared_budget_moves_from_easy_tiles_to_hard_ones():
    texture, memory, shares = np.random.default_rng(0).random((40, 40), np.float32), {}, []
    for number, hardness in enumerate([1, 0.01, 0.01, 1, 5, 1]):
        policy = RankingPolicy(
            lambda _, h=hardness: texture * h, Imaging(share_budget=True, **PAPER_SCHEDULE)
        )
        request = policy.next_rescan(scanned((240, 240), tiles_left=6 - number, memory=memory))
        shares.append(request.mask.mean() if request else 0)
    assert shares[1] == shares[2] == 0
    assert max(shares) > 0.2
    assert 0.09 < np.mean(shares) <= 0.1 + 1e-9


def test_included_structures_come_first_and_excluded_ones_never(monkeypatch):
    include, exclude = np.full((2, 60, 60), -5, np.float32)
    include[5:15, 5:15], exclude[:, 10:] = 5, 5
    monkeypatch.setattr("smartem_lib.acquire.structures.structure_logits", lambda model, _: model())
    errors = np.linspace(1, 99, 3600, dtype=np.float32).reshape(60, 60)
    scorer = StructureScorer(lambda _: errors, lambda: include, lambda: exclude, padding_nm=0)
    mask = RankingPolicy(scorer, Imaging(rescan_rate=0.05)).next_rescan(scanned((360, 360))).mask
    assert mask[30:90, 30:60].all()
    assert not mask[:, 60:].any()
    assert mask.mean() == pytest.approx(0.05)


@pytest.mark.parametrize(("substitute", "value", "dwell_ns"), [(False, 175, 400), (True, 200, 300)])
def test_fusion_of_known_values(substitute, value, dwell_ns):
    mask = np.zeros((9, 9), bool)
    mask[2:5, 2:5] = True
    rescan = Rescan(np.full((9, 9), 200), mask, 300, offset_px=(1, -2), has_edge_artefact=True)
    fusion = TileScans(np.full((9, 9), 100), 100, substitute, [rescan]).fuse()
    assert np.argwhere(fusion.image != 100).tolist() == [[4, 1]]
    assert (fusion.image[4, 1], fusion.dwell_ns[4, 1]) == (value, dwell_ns)


def test_the_offset_is_measured_in_tissue_and_not_invented_in_resin(tissue):
    rng, mask = np.random.default_rng(0), np.zeros((640, 640), bool)
    mask[100:220, 300:420] = True
    scan, noise = tissue.image + rng.normal(0, 46, mask.shape), rng.normal(0, 14, mask.shape)
    assert measure_offset(scan, np.roll(tissue.image, (-4, 2), (0, 1)) + noise, mask, 6) == (4, -2)
    assert measure_offset(scan, noise, mask, 6) is None


@pytest.mark.parametrize(
    "imaging", [{"policy": "errnet"}, {"rounds": 4}, {"rounds": 3, "decide_ahead": True}]
)
def test_rescans_remove_the_noise_that_their_dwell_promises(small_project, tissue, imaging):
    project = small_project(imaging=imaging)
    displaced = np.roll(tissue.image, (-2, 3), (0, 1))
    field = FieldScanner(
        tissue.image, np.random.default_rng(0), ("white", 400), Overheads(), None, displaced
    )
    scans, carry = TileScans(field.scan(75), 75), Carry(Polarity())
    rescan_tile(
        field,
        build_policy(project.config.imaging, project.root),
        scans,
        project.config.imaging,
        carry,
    )
    fusion = scans.fuse()
    rescanned = fusion.dwell_ns > 75
    error = (to_grey_levels(fusion.image) - tissue.image) * np.sqrt(fusion.dwell_ns) / 400
    assert (len(scans.rescans), carry.offset_px) == (project.config.imaging.rounds, (2, -3))
    assert (error[rescanned].mean(), error[rescanned].std()) == pytest.approx((0, 1), abs=0.06)
    assert 145 < field.ledger.beam_seconds * 1e9 / tissue.image.size <= 155


def test_a_priced_outline_gives_as_many_cells_and_more_usable_pixels():
    rng = np.random.default_rng(0)
    worth = np.exp(
        smooth_field((128, 128), 1.5, rng) / 4 + rng.normal(0, 0.1, (128, 128)).astype(np.float32)
    )
    plain = best_cells(worth, 3000)
    priced = with_priced_outline(plain, worth, 4)

    def usable_worth(cells):
        mask = resize_labels(cells, (512, 512))
        return resize_labels(worth, mask.shape)[
            Rescan(mask, mask, 100, has_edge_artefact=True).usable()
        ].sum()

    assert priced.sum() == 3000
    assert usable_worth(priced) > 1.1 * usable_worth(plain)


def test_the_section_before_guides_the_beam_but_a_wrong_one_changes_nothing():
    def scanned(seed, z, previous=None):
        image = Phantom(seed, 30).image(z, Box.of((384, 384), 20 * z, 0))
        scanner = FieldScanner(image, np.random.default_rng(0), Noise(), Overheads())
        return scan_tile(scanner, Imaging.recommended(155, 6), previous)

    alone, guided, misled = (
        scanned(1, 1, before) for before in (None, scanned(1, 0), scanned(2, 0))
    )
    assert np.array_equal(alone.image, misled.image)
    assert not np.array_equal(alone.dwell_ns, guided.dwell_ns)
    untouched = (alone.dwell_ns < 100) & (guided.dwell_ns < 100)
    assert np.array_equal(alone.image[untouched], guided.image[untouched])


@given(st.floats(25, 10_000))
def test_the_recommended_schedule_keeps_its_budget_in_steps_of_25_ns(effective_ns):
    imaging = Imaging.recommended(effective_ns)
    assert 0.999 * effective_ns <= imaging.effective_dwell_ns <= effective_ns
    assert not any(dwell_ns % 25 for dwell_ns in imaging.round_dwells_ns)
