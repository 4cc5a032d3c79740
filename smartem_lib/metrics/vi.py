"""Variation of information (Meila, 2007) between two labellings, whole and by object."""

from collections.abc import Iterable
from typing import NamedTuple

import cc3d
import cv2
import fastremap
import numpy as np

from smartem_lib.core.arguments import check_same_shape, checked_labels
from smartem_lib.core.errors import SmartEMError

EDGE_TOLERANCE_PX = 2


class Overlaps(NamedTuple):
    """A sparse contingency table: `pixels[i]` lie in both `truth[i]` and `test[i]`."""

    truth: np.ndarray
    test: np.ndarray
    pixels: np.ndarray


class VI(NamedTuple):
    """In nats. Split is H(test | truth) and merge is H(truth | test), as in scikit-image."""

    split: float
    merge: float

    @property
    def total(self) -> float:
        return self.split + self.merge


def near_edges(labels: np.ndarray, within_px: int = EDGE_TOLERANCE_PX) -> np.ndarray:
    """Pixels of a 2D label image that have another label at most `within_px` away."""
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * within_px + 1,) * 2)
    # Renumbering keeps ids of any size exact in float32, which OpenCV's morphology takes.
    compact = fastremap.renumber(labels)[0].astype(np.float32)
    return cv2.morphologyEx(compact, cv2.MORPH_GRADIENT, disc) > 0


def scored_profiles(labels: np.ndarray) -> np.ndarray:
    """The truth for 2D VI: connected components of `labels`, with 0 wherever nothing is scored."""
    profiles: np.ndarray = cc3d.connected_components(labels, connectivity=4)
    profiles[near_edges(labels)] = 0
    return profiles


def count_overlaps(truth: np.ndarray, test: np.ndarray) -> Overlaps:
    """Count label pairs, ignoring pixels where `truth` is 0."""
    truth, test = truth.ravel(), test.ravel()
    # Labels come in long runs, so sorting runs is far cheaper than sorting pixels.
    starts = np.flatnonzero(np.r_[True, (truth[1:] != truth[:-1]) | (test[1:] != test[:-1])])
    lengths = np.diff(starts, append=truth.size)
    scored = truth[starts] != 0
    return pool_overlaps([Overlaps(truth[starts][scored], test[starts][scored], lengths[scored])])


def pool_overlaps(tables: Iterable[Overlaps]) -> Overlaps:
    """Add up tables, such as those of the blocks of a volume."""
    truth, test, pixels = (np.concatenate(column) for column in zip(*tables, strict=True))
    order = np.lexsort((test, truth))
    truth, test, pixels = truth[order], test[order], pixels[order]
    first = np.ones(len(order), bool)
    first[1:] = (truth[1:] != truth[:-1]) | (test[1:] != test[:-1])
    return Overlaps(truth[first], test[first], np.add.reduceat(pixels, np.flatnonzero(first)))


def vi_terms(overlaps: Overlaps) -> tuple[np.ndarray, np.ndarray]:
    """Each row's share of the split and of the merge error, in nats."""
    share = overlaps.pixels / overlaps.pixels.sum()

    def surprise_within(labels: np.ndarray) -> np.ndarray:
        index = np.unique(labels, return_inverse=True)[1]
        terms: np.ndarray = share * np.log(np.bincount(index, share)[index] / share)
        return terms

    return surprise_within(overlaps.truth), surprise_within(overlaps.test)


def vi_of(overlaps: Overlaps) -> VI:
    split, merge = vi_terms(overlaps)
    return VI(float(split.sum()), float(merge.sum()))


def variation_of_information(truth: np.ndarray, test: np.ndarray) -> VI:
    """How far two label arrays of one shape disagree, leaving out pixels where `truth` is 0.

    The result has `split`, `merge` and their `total`, in nats. Divide by log 2 for bits.

    >>> vi = variation_of_information(np.array([1, 1, 1, 1]), np.array([5, 5, 6, 6]))
    >>> round(vi.split, 3), vi.merge
    (0.693, 0.0)
    """
    truth, test = checked_labels("truth", truth), checked_labels("test", test)
    check_same_shape("test", test, truth.shape)
    if not truth.any():
        raise SmartEMError("truth: is 0 everywhere, which means unlabelled. Count labels from 1.")
    return vi_of(count_overlaps(truth, test))
