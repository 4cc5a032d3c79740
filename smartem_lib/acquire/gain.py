"""Rescanning where a nanosecond is expected to save the most VI."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from smartem_lib.acquire.policy import Scanned
from smartem_lib.config.analysis import Watershed
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.nets.borders import image_planes, predict_borders
from smartem_lib.nets.model import Model, sigmoid
from smartem_lib.segment.graph import cluster, commonest, find_contact_pixels, vi_at_stake
from smartem_lib.segment.neighbour import overlay
from smartem_lib.segment.watershed import fragments, join_margin, segment

FEATURE_BINNING = 4
FEATURE_COUNT = 12
_DOUBTED_STAKE = 7
_GRAPH_BINNING = 2
_GRAPH = Watershed()
# A few huge stakes would otherwise draw the whole budget into their surroundings.
_TEMPERING = 0.7
_DOUBT_WIDTH = 0.12


def decision_features(borders: Model, scanned: Scanned) -> np.ndarray:
    """What is known of each place and what hangs on it, at a quarter of the model's resolution.

    A network sees only a neighbourhood. The region graph adds what it cannot see: how large the
    objects are that a border parts, and so how much VI a mistake there would cost.
    """
    planes = image_planes(borders, scanned.image, scanned.dwell_ns, scanned.pixel_nm)
    logits, shape = borders(planes), scaled_shape(planes.shape[1:], 1 / FEATURE_BINNING)
    border = sigmoid(resize(logits[0], (shape[0] * 2, shape[1] * 2)))
    labels = fragments(border, _GRAPH.seed_threshold, smoothing_px=1)
    contacts = find_contact_pixels(labels)
    fragment_px = np.bincount(labels.reshape(-1)) * float(_GRAPH_BINNING**2)
    a, b = contacts.pairs.T
    smaller_px = np.minimum(fragment_px[a], fragment_px[b])
    margin = join_margin(contacts.means(border), smaller_px, _GRAPH)
    segments = cluster(len(fragment_px), contacts.pairs, margin, contacts.lengths())
    segment_px = np.bincount(segments, fragment_px)[segments]

    stake = np.where(
        segments[a] == segments[b],
        vi_at_stake(smaller_px, segment_px[a] - smaller_px),
        vi_at_stake(segment_px[a], segment_px[b]),
    )
    doubt = np.exp(-np.abs(margin) / _DOUBT_WIDTH)
    coarse_labels, coarse_border = labels[::2, ::2], resize(border, shape)
    # The last round saw other noise, and the first round used another network.
    change = np.abs(coarse_border - scanned.scratch.get("border", coarse_border))
    scanned.scratch["border"] = coarse_border
    if "guide" not in scanned.scratch:
        scanned.scratch["guide"] = _guide(borders, scanned, labels.shape)
    covered, border_before, segments_before = scanned.scratch["guide"]
    owner = np.pad(commonest(coarse_labels, segments_before[::2, ::2]), (0, len(fragment_px)))
    is_disputed = (
        (owner[a] > 0) & (owner[b] > 0) & ((owner[a] == owner[b]) != (segments[a] == segments[b]))
    )
    return np.stack(
        [
            coarse_border,
            resize(4 * border * (1 - border), shape),
            sigmoid(resize(logits[1], shape)),
            np.log(resize(planes[1], shape) + 0.05),
            (np.log1p(fragment_px) / 4 - 2).astype(np.float32).take(coarse_labels),
            (np.log1p(segment_px) / 4 - 2).astype(np.float32).take(coarse_labels),
            np.log1p(resize(contacts.spread(stake), shape)) / 4,
            np.log1p(resize(contacts.spread(stake * doubt), shape)) / 2,
            2 * change,
            resize(covered, shape),
            resize(border_before, shape),
            np.log1p(resize(contacts.spread(stake * is_disputed), shape)) / 4,
        ]
    )


def _guide(borders: Model, scanned: Scanned, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Where the section before lies over this tile, and its borders and segments there.

    All are 0 without a section before, or with one that shows other tissue.
    """
    before = scanned.previous
    if not before or not (laid := overlay(scanned.image, before.image, scanned.pixel_nm)):
        return np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.zeros(shape, np.uint32)
    (border, segments), covered = _segmented(borders, before), laid.covers(shape)
    return (
        covered.astype(np.float32),
        laid(border, shape) * covered,
        laid(segments, shape, is_labels=True) * covered,
    )


def _segmented(borders: Model, before: Scanned) -> tuple[np.ndarray, np.ndarray]:
    if "segmented" not in before.scratch:
        border = predict_borders(borders, before.image, before.dwell_ns, before.pixel_nm)[0]
        border = resize(border, scaled_shape(border.shape, 1 / _GRAPH_BINNING))
        before.scratch["segmented"] = border, segment(border, _GRAPH)
    border, segments = before.scratch["segmented"]
    return border, segments


def graph_estimate(features: np.ndarray) -> np.ndarray:
    """Expected VI without a trained model: doubt about each contact, times the VI at stake."""
    return np.asarray(np.expm1(2 * features[_DOUBTED_STAKE]))


@dataclass(frozen=True)
class GainScorer:
    first_borders: Model
    later_borders: Model
    """Later rounds settle single borders, which takes the judgement of the final network."""
    gain: Model | None
    """None ranks by `graph_estimate`, which is how the first gain model's examples are made."""
    round_dwells_ns: Sequence[float]
    padding_nm: float
    enough_vi: float = 0

    def study(self, previous: Scanned) -> None:
        _segmented(self.first_borders, previous)

    def __call__(self, scanned: Scanned) -> np.ndarray:
        return self.worth(self.features(scanned), scanned)

    def features(self, scanned: Scanned) -> np.ndarray:
        return decision_features(
            self.later_borders if scanned.rescans else self.first_borders, scanned
        )

    def _expected_vi(self, features: np.ndarray) -> np.ndarray:
        if not self.gain:
            return graph_estimate(features)
        # A model from an earlier release knows only the first eight.
        return np.asarray(np.exp(self.gain(features[: self.gain.card.architecture["inputs"]])[0]))

    def worth(self, features: np.ndarray, scanned: Scanned) -> np.ndarray:
        expected_vi = self._expected_vi(features)
        if expected_vi.mean() < self.enough_vi:
            return np.zeros_like(expected_vi)
        dwell_ns = cv2.resize(
            scanned.dwell_ns, expected_vi.shape[::-1], interpolation=cv2.INTER_NEAREST
        )
        noise_removed = 1 - np.sqrt(dwell_ns / (dwell_ns + self.round_dwells_ns[scanned.rescans]))
        cell_nm = scanned.pixel_nm * len(scanned.image) / len(expected_vi)
        # The network needs context to judge a border, so a border's worth spreads around it.
        return cv2.GaussianBlur(
            expected_vi**_TEMPERING * noise_removed, (0, 0), max(self.padding_nm / cell_nm, 0.1)
        )
