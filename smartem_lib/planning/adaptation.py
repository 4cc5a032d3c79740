"""Whether adapted border models are better than the starter, on fields that were held back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smartem_lib.metrics.vi import count_overlaps, scored_profiles, vi_of
from smartem_lib.simulate.noise import add_noise

_DWELLS_NS = (75, 155, 300, 1200)
_MAX_ADDED_MERGE = 0.02
_MIN_DETAIL = 0.9
_MIN_GAIN = 0.02


class HeldBack(NamedTuple):
    """At the models' pixel size, with dark membranes."""

    scans: Sequence[np.ndarray]
    """From the shortest dwell to the longest."""
    reference: np.ndarray
    """A person's labels, or else the starter's consensus. Neither depends on the new models."""


class Score(NamedTuple):
    """Means in nats, against the reference."""

    vi: float
    """Over all dwells."""
    merge: float
    """At the longest."""
    detail: float
    """The entropy of the segments at the longest, as a share of the reference's."""


def simulated_scans(image: np.ndarray) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [add_noise(image.astype(np.float32), dwell_ns, rng) for dwell_ns in _DWELLS_NS]


def score(segmenter: Callable[[np.ndarray], np.ndarray], fields: Sequence[HeldBack]) -> Score:
    rows = []
    for field in fields:
        truth = scored_profiles(field.reference)
        errors = [vi_of(count_overlaps(truth, segmenter(scan))) for scan in field.scans]
        entropy = max(vi_of(count_overlaps(truth, np.ones_like(truth))).merge, 1e-6)
        slowest = errors[-1]
        detail = (entropy + slowest.split - slowest.merge) / entropy
        rows.append((np.mean([vi.total for vi in errors]), slowest.merge, detail))
    return Score(*np.array(rows).mean(axis=0).tolist())


def objection(starter: Score, adapted: Score) -> str | None:
    """Why the adapted model is not taken. One that merges everything agrees with itself at every
    dwell, so merging is checked first, and on its own.
    """
    if adapted.merge > starter.merge + _MAX_ADDED_MERGE or adapted.detail < _MIN_DETAIL * min(
        starter.detail, 1
    ):
        return "it merges cells that the starter keeps apart"
    if adapted.vi > starter.vi * (1 - _MIN_GAIN):
        return "it is not clearly better than the starter"
    return None
