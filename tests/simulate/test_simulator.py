import numpy as np
import pytest

from smartem_lib.config.acquisition import Overheads
from smartem_lib.core.geometry import Box
from smartem_lib.simulate.noise import to_grey_levels
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.simulate.simulator import FieldScanner


def scanner(clean, kind="white"):
    return FieldScanner(
        clean.astype(np.float32), np.random.default_rng(0), (kind, 400), Overheads()
    )


def test_phantom_windows_agree_anywhere():
    whole = Box.of((300, 300), -4_000_100, 7_000_000)
    part = Box.of((101, 77), whole.top + 150, whole.left + 33)
    large, small = (Phantom(1, 30).tissue(900, box) for box in (whole, part))
    assert large.image[part.within(whole)] == pytest.approx(small.image, abs=0.5)
    assert np.mean(large.labels[part.within(whole)] == small.labels) > 0.999


def test_phantom_synapses_join_their_two_neurons(tissue):
    zones = tissue.presynaptic > 0
    assert zones.sum() > 200
    assert (tissue.presynaptic != tissue.postsynaptic)[zones].all()
    assert (
        (tissue.labels == tissue.presynaptic)
        | (tissue.labels == tissue.postsynaptic)
        | (tissue.labels == 0)
    )[zones].all()
    assert not set(tissue.presynaptic[zones]) & set(tissue.postsynaptic[zones])


@pytest.mark.parametrize(("dwell_ns", "deviation"), [(25, 80), (75, 46.2), (800, 14.1)])
@pytest.mark.parametrize("grey", [0, 255])
def test_benchmark_noise_is_never_clipped(dwell_ns, deviation, grey):
    scan = to_grey_levels(scanner(np.full((300, 300), grey)).scan(dwell_ns))
    assert (scan.mean(), scan.std()) == pytest.approx((grey, deviation), abs=0.9)


def test_the_other_noise_models():
    dim, bright = (
        scanner(np.full((200, 200), grey), "signal").scan(100).std() for grey in (50, 200)
    )
    assert bright / dim == pytest.approx(2, rel=0.03)
    smeared = to_grey_levels(scanner(np.zeros((300, 300)), "correlated").scan(100))
    assert smeared.std() == pytest.approx(40, rel=0.02)
    assert np.corrcoef(smeared[:, 1:].ravel(), smeared[:, :-1].ravel())[0, 1] == pytest.approx(
        0.5, abs=0.03
    )


def test_the_ledger_counts_beam_and_wall_time():
    field, mask = scanner(np.zeros((100, 100))), np.tri(100, dtype=bool)
    field.scan(75)
    field.rescan(mask, 800)
    assert field.ledger.beam_seconds == pytest.approx((10_000 * 75 + 5050 * 800) * 1e-9)
    assert field.ledger.wall_seconds == pytest.approx(
        field.ledger.beam_seconds + 0.43 + 0.69 + 10_000 * (56 + 276) * 1e-9
    )
