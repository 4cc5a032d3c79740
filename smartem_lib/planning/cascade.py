"""Simulated region cascades over labelled slices, and the search for the best one."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smartem_lib.acquire.cascade import CascadePolicy, Classifier
from smartem_lib.acquire.policy import Scanned
from smartem_lib.acquire.tile import Carry, TileBefore, begin_tile, first_scan, rescan_tile
from smartem_lib.config.acquisition import Overheads
from smartem_lib.config.imaging import Imaging
from smartem_lib.core.progress import progress
from smartem_lib.nets.borders import Polarity
from smartem_lib.simulate.noise import Noise
from smartem_lib.simulate.simulator import FieldScanner

THRESHOLDS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.7)
_MOST_STAGES = 3

Slices = Sequence[tuple[np.ndarray, np.ndarray]]
"""Each is a clean image with dark membranes on the 8-bit scale, and the structure's mask."""

# With these, the wall time beyond the beam's counts the grabs.
_COUNTING_GRABS = Overheads(
    frame_s=1, frame_ns_per_px=0, first_decision_ms_per_um2=0, later_decision_ms_per_um2=0
)


def with_cascade(imaging: Imaging, **changes: Any) -> Imaging:
    return imaging.model_copy(update={"cascade": imaging.cascade.model_copy(update=changes)})


class ScannedSlice(NamedTuple):
    at_full_count: np.ndarray
    relative_time: float
    """Of the beam, against a full scan."""
    rectangles: int


def scan_slices(
    slices: Slices, classifiers: Mapping[int, Classifier], imaging: Imaging, noise: Noise
) -> Iterator[ScannedSlice]:
    policy, before = CascadePolicy(classifiers, imaging), None
    full_ns = imaging.cascade.counts[-1] * imaging.scan_dwell_ns
    for number, (clean, _) in enumerate(slices):
        scanner = FieldScanner(
            clean.astype(np.float32), np.random.default_rng(number), noise, _COUNTING_GRABS
        )
        sized = imaging.model_copy(
            update={"tile_height_px": len(clean), "tile_width_px": clean.shape[1]}
        )
        scans = begin_tile(first_scan(scanner, sized), imaging)
        carry = Carry(Polarity.given("dark"))
        rescan_tile(scanner, policy, scans, imaging, carry, before=before)
        fusion, ledger = scans.fuse(), scanner.ledger
        before = TileBefore(fusion.image, fusion.dwell_ns, carry.memory)
        yield ScannedSlice(
            fusion.dwell_ns > 0.999 * full_ns,
            ledger.beam_seconds * 1e9 / clean.size / full_ns,
            round(ledger.wall_seconds - ledger.beam_seconds) - 1,
        )


def simulate(
    slices: Slices, classifiers: Mapping[int, Classifier], imaging: Imaging, noise: Noise
) -> dict[str, float]:
    """The share of the structure's pixels at full count, and the time against a full scan."""
    scanned = zip(slices, scan_slices(slices, classifiers, imaging, noise), strict=True)
    found, pixels, time, rectangles = np.sum(
        [
            (own.at_full_count[mask].sum(), mask.sum(), own.relative_time, own.rectangles)
            for (_, mask), own in scanned
        ],
        axis=0,
    ).tolist()
    return {
        "true_positive_rate": found / max(pixels, 1),
        "relative_time": time / len(slices),
        "rectangles": rectangles / len(slices),
    }


@dataclass(frozen=True)
class _KnownAnswers:
    """Cascades that start alike see the same images, so most answers are known already."""

    classify: Classifier
    answers: dict[bytes, np.ndarray] = field(default_factory=dict)

    def __call__(self, scanned: Scanned) -> np.ndarray:
        key = hashlib.sha1(scanned.image.tobytes()).digest()
        if key not in self.answers:
            self.answers[key] = self.classify(scanned).astype(np.float16)
        return self.answers[key].astype(np.float32)


def _sequences(counts: Sequence[int]) -> Iterator[tuple[int, ...]]:
    for stages in range(1, _MOST_STAGES + 1):
        yield from ((*lower, counts[-1]) for lower in combinations(counts[:-1], stages))


def search(
    slices: Slices, classifiers: Mapping[int, Classifier], imaging: Imaging, noise: Noise
) -> pd.DataFrame:
    """Every sequence of the classifiers' counts at every threshold, on slices taken one by one."""
    rows, sequences = [], list(_sequences(sorted(classifiers)))
    for threshold in progress(THRESHOLDS, "cascades", len(THRESHOLDS)):
        remembering = {count: _KnownAnswers(classify) for count, classify in classifiers.items()}
        for counts in sequences:
            tried = {"counts": counts, "threshold": threshold}
            settings = with_cascade(imaging, **tried, carry_targets=False)
            rows.append(tried | simulate(slices, remembering, settings, noise))
    table, grab_s = pd.DataFrame(rows), imaging.cascade.grab_s
    full_s = np.mean([clean.size for clean, _ in slices]) * imaging.full_dwell_ns * 1e-9
    wall_s = table.relative_time * full_s + (table.rectangles + 1) * grab_s
    return table.assign(relative_wall_time=wall_s / (full_s + grab_s))


def quickest(tried: pd.DataFrame, min_rate: float) -> pd.Series:
    """Of those that reach `min_rate` with room to spare, or else the one that comes nearest.

    The best of many tries on a few slices flatters itself, so it may use only half of the misses.
    """
    wanted = min((1 + min_rate) / 2, tried.true_positive_rate.max())
    enough = tried[tried.true_positive_rate >= wanted]
    return enough.loc[enough.relative_wall_time.idxmin()]
