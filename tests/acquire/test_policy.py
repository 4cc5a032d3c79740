import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib.acquire.offset import measure_offset
from smartem_lib.acquire.policies import build_policy
from smartem_lib.acquire.policy import Scanned
from smartem_lib.acquire.ranking import RankingPolicy
from smartem_lib.acquire.structures import StructureScorer
from smartem_lib.acquire.tile import Carry, rescan_tile
from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import Imaging
from smartem_lib.nets.borders import Polarity
from smartem_lib.simulate.noise import to_grey_levels
from smartem_lib.simulate.simulator import FieldScanner
from smartem_lib.store.scans import Rescan, TileScans


def scanned(shape, **more):
    return Scanned(np.zeros(shape, np.float32), np.full(shape, 75, np.float32), 4, **more)


@given(st.integers(9, 300), st.integers(9, 300), st.floats(0, 1), st.booleans())
def test_the_rate_is_never_exceeded_even_with_ties(rows, columns, rate, tied):
    worth = (
        np.ones((7, 9), np.float32)
        if tied
        else np.random.default_rng(rows).random((50, 50), np.float32)
    )
    request = RankingPolicy(lambda _: worth, Imaging(rescan_rate=rate)).next_rescan(
        scanned((rows, columns))
    )
    assert request is None or request.mask.shape == (rows, columns)
    assert (request.mask.mean() if request else 0) <= rate


def test_a_shared_budget_moves_from_easy_tiles_to_hard_ones():
    texture, memory, shares = np.random.default_rng(0).random((40, 40), np.float32), {}, []
    for number, hardness in enumerate([1, 0.01, 0.01, 1, 5, 1]):
        policy = RankingPolicy(lambda _, h=hardness: texture * h, Imaging(share_budget=True))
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
