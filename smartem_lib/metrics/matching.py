"""Precision, recall and F1 of detected objects and of connections."""

from collections.abc import Hashable, Set

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


def f1_scores(matched: int, found: int, true: int) -> dict[str, float]:
    return {
        "f1": 2 * matched / max(found + true, 1),
        "precision": matched / max(found, 1),
        "recall": matched / max(true, 1),
        "found": found,
        "true": true,
    }


def match_centroids(found_nm: np.ndarray, true_nm: np.ndarray, max_nm: float) -> dict[str, float]:
    """One to one: as many pairs within `max_nm` as there can be."""
    is_near = cdist(found_nm, true_nm) <= max_nm
    matched = is_near[linear_sum_assignment(is_near, maximize=True)].sum()
    return f1_scores(int(matched), len(found_nm), len(true_nm))


def match_sets(found: Set[Hashable], true: Set[Hashable]) -> dict[str, float]:
    return f1_scores(len(found & true), len(found), len(true))
