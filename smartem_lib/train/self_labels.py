"""Labels for tissue that has none: what the border network says in many views, where it is sure."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import fastremap
import numpy as np
from skimage.segmentation import watershed

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.progress import progress
from smartem_lib.core.resample import resize
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import Model
from smartem_lib.segment.graph import cluster, commonest, find_contact_pixels
from smartem_lib.segment.neighbour import overlay
from smartem_lib.segment.tally import tally
from smartem_lib.segment.watershed import fragments, join_margin, segment
from smartem_lib.train.corpus import Place
from smartem_lib.train.patterns import filled
from smartem_lib.train.targets import parted, weighted_border_targets

_SCALES = (1.0, 0.8, 1.25)
_VIEWS = 4
_NEIGHBOUR_VOTE = 0.07
_SURE_MARGIN = 0.12
_DOUBT_REACH_PX = 11
_DENSE_SHARE = 0.5
_MARK_VOTE = 1e3


@dataclass(frozen=True)
class SelfLabels:
    labels: np.ndarray
    sure: np.ndarray
    """False around the borders that might as well be there as not."""

    def targets(self) -> np.ndarray:
        targets = weighted_border_targets(parted(self.labels))
        targets[-1] *= self.sure
        return targets


def is_dense(annotation: np.ndarray | None) -> bool:
    """Full labels, as against scribbles."""
    return annotation is not None and bool(np.mean(annotation != 0) > _DENSE_SHARE)


def consensus_border(model: Model, image: np.ndarray) -> np.ndarray:
    """The mean over turns, flips and scales, for an image at the model's pixel size."""
    maps = (
        predict_borders(model, image, None, model.card.pixel_nm * s, _VIEWS)[0] for s in _SCALES
    )
    return np.asarray(np.mean([resize(border, image.shape) for border in maps], axis=0))


def label_places(model: Model, places: Sequence[Place], settings: Watershed) -> list[SelfLabels]:
    """Places that follow each other and show the same tissue vote on each other's borders."""
    borders = [consensus_border(model, p.slowest) for p in progress(places, "label", len(places))]
    alone = [segment(border, settings) for border in borders]
    labelled = []
    for number, (place, border) in enumerate(zip(places, borders, strict=True)):
        neighbours = [
            laid(alone[other], border.shape, is_labels=True)
            for other in (number - 1, number + 1)
            if 0 <= other < len(places)
            and (laid := overlay(place.slowest, places[other].slowest, model.card.pixel_nm))
        ]
        labelled.append(self_labels(border, neighbours, place.annotation, settings))
    return labelled


def self_labels(
    border: np.ndarray,
    neighbours: Sequence[np.ndarray],
    marks: np.ndarray | None,
    settings: Watershed,
) -> SelfLabels:
    """`marks` are a person's labels or scribbles: one number for each cell, and 0 elsewhere."""
    if marks is not None and is_dense(marks):
        return SelfLabels(filled(marks), np.ones(border.shape, bool))
    pieces = fragments(border, settings.seed_threshold)
    if marks is not None:
        pieces = _cut_between_marks(pieces, marks, border)
    contacts, sizes = find_contact_pixels(pieces), np.bincount(pieces.reshape(-1))
    a, b = contacts.pairs.T
    margin = join_margin(contacts.means(border), np.minimum(sizes[a], sizes[b]), settings)
    for segments in neighbours:
        owner = commonest(pieces, segments)
        margin += np.where(owner[a] == owner[b], _NEIGHBOUR_VOTE, -_NEIGHBOUR_VOTE / 2)
    if marks is not None:
        mark = commonest(pieces, marks)
        margin += (
            (mark[a] > 0) * (mark[b] > 0) * np.where(mark[a] == mark[b], _MARK_VOTE, -_MARK_VOTE)
        )
    labels = cluster(len(sizes), contacts.pairs, margin, contacts.lengths())[pieces] + 1
    doubtful = (contacts.spread(np.abs(margin) < _SURE_MARGIN) > 0).view(np.uint8)
    return SelfLabels(labels, cv2.dilate(doubtful, np.ones((_DOUBT_REACH_PX,) * 2, np.uint8)) == 0)


def _cut_between_marks(pieces: np.ndarray, marks: np.ndarray, border: np.ndarray) -> np.ndarray:
    """A piece that holds scribbles of two cells is flooded anew from those."""
    cells_in = tally({"piece": pieces, "mark": marks}).piece.value_counts()
    pieces = pieces.copy()
    for piece in cells_in.index[cells_in > 1]:
        inside = pieces == piece
        seeds = fastremap.renumber(marks * inside)[0].astype(np.int32)
        pieces[inside] = pieces.max() + watershed(border, seeds, mask=inside)[inside]
    return pieces
