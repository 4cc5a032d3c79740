"""Learning from a proofreader's answers: a correction of the joiner, and the synapse threshold.

Each is judged by cross-validation, in which every answer is held back from the fit that it scores.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import cc3d
import numpy as np
import pandas as pd
from scipy.special import logit

from smartem_lib.config.analysis import Synapses
from smartem_lib.connectome.audit import DRAWS, LISTED, NO, UNSURE, Answer, answers_in
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import progress
from smartem_lib.readers.edits import Edit
from smartem_lib.segment.candidates import Candidates
from smartem_lib.segment.chunked_graph import ChunkedGraph
from smartem_lib.segment.joiner import judge_pairs, model_judge
from smartem_lib.segment.joins import with_surroundings
from smartem_lib.segment.objects import Objects, Supervoxels
from smartem_lib.store.graph import Assignment, plane_of
from smartem_lib.store.volume import Volume
from smartem_lib.train.scaling import fit_scaling, log_losses

T = TypeVar("T")

LEAST_ANSWERS = 30
_FOLDS = 10
_PULL_ANSWERS = 1
_SUREST = 1e-4
_THRESHOLDS = np.round(np.arange(0.25, 0.96, 0.05), 2)
_ZONE_REACH_NM, _AT_PLACE_NM = 600, 150


class Lesson(NamedTuple, Generic[T]):
    learned: T
    answers: int
    before: float
    """The mean loss on the answers that were held back."""
    after: float
    is_better: bool
    """By more than the standard error of the difference."""


def _cross_validated(
    fit: Callable[[np.ndarray], T], losses: Callable[[T], np.ndarray], before: np.ndarray
) -> Lesson[T]:
    """`fit` takes a mask of the answers, and `losses` gives one for every answer."""
    folds, after = np.arange(len(before)) % _FOLDS, np.zeros(len(before))
    for fold in range(_FOLDS):
        after[folds == fold] = losses(fit(folds != fold))[folds == fold]
    gains = before - after
    is_better = bool(gains.mean() > gains.std() / np.sqrt(len(gains)))
    return Lesson(
        fit(folds >= 0), len(before), float(before.mean()), float(after.mean()), is_better
    )


def last_verdicts(
    graph: ChunkedGraph,
    objects: Assignment,
    model: Path,
    pairs: np.ndarray,
    voxel_nm: tuple[float, float],
) -> pd.Series:
    """The probability that the joiner last gave each of the (n, 2) supervoxels, by their row.

    A pair that it never judged has none.
    """
    verdicts = [pd.Series(dtype=float)]
    touched = [
        chunk for chunk in graph.chunks if np.isin(plane_of(pairs[:, 0]), chunk.planes).any()
    ]
    for chunk in progress(touched, "answers", len(touched)):
        if (is_own := np.isin(pairs[:, 0], chunk.nodes().id)).any():
            nodes, edges = with_surroundings(graph, chunk, voxel_nm[1])
            numbers = np.flatnonzero(is_own & np.isin(pairs[:, 1], nodes.id))
            rows = pd.DataFrame(np.searchsorted(nodes.id, pairs[numbers]), numbers)
            verdicts += _verdicts(
                Supervoxels.of(nodes, edges, voxel_nm), objects.of(nodes.id), model, rows
            )
    every = pd.concat(verdicts)
    return every[~every.index.duplicated(keep="last")].sort_index()


def _verdicts(
    supervoxels: Supervoxels, sure: np.ndarray, model: Path, pairs: pd.DataFrame
) -> list[pd.Series]:
    verdicts, joiner = [], model_judge(model)

    def judge(objects: Objects, candidates: Candidates) -> np.ndarray:
        judged, asked = (
            pd.MultiIndex.from_arrays(np.sort(objects.of[ends]).T)
            for ends in (candidates.ends, pairs.to_numpy())
        )
        found = pd.Series(judged.get_indexer(asked), pairs.index).loc[lambda rows: rows >= 0]
        probability = joiner(objects, candidates)
        verdicts.append(pd.Series(probability[found], found.index, dtype=float))
        return probability

    judge_pairs(supervoxels, sure, judge)
    return verdicts


def learn_correction(probability: np.ndarray, is_one: np.ndarray) -> Lesson[tuple[float, float]]:
    """Only of how sure the joiner is. The loss is the log loss.

    Weights for its features fit a few hundred answers better, but make the neurons worse.
    """
    logits = logit(probability.clip(_SUREST, 1 - _SUREST))
    return _cross_validated(
        lambda used: fit_scaling(logits[used], is_one[used], _PULL_ANSWERS),
        lambda scaling: log_losses(scaling[0] * logits + scaling[1], is_one),
        log_losses(logits, is_one),
    )


def judged_places(edits: Sequence[Edit], sizes: Mapping[str, int]) -> pd.DataFrame:
    """Each `place` with whether it `is_real`, and the `weight` of the places that it stands for.

    Edits by hand stand only for themselves.
    """
    strata = pd.Series([answer.stratum for answer in answers_in(edits)], dtype=str).value_counts()
    rows = []
    for edit in edits:
        place = np.mean(edit.voxels, axis=0)
        if not edit.answer:
            if edit.action in ("reject", "turn", "add", "pair"):
                rows.append((place, edit.action != "reject", 1.0, ""))
        elif (own := Answer.read(edit.answer)).stratum in DRAWS and own.verdict != UNSURE:
            weight = max(sizes[own.stratum] / strata[own.stratum], 1)
            rows.append((place, own.verdict != NO, weight, own.stratum))
    table = pd.DataFrame(rows, columns=["place", "is_real", "weight", "stratum"])
    # Where there is no active zone, no threshold finds one.
    return table[table.stratum != "contact"].assign(is_listed=table.stratum == LISTED)


def learn_threshold(places: pd.DataFrame, zones: Volume, settings: Synapses) -> Lesson[float]:
    """The loss is the share of the weighted places that are wrongly found or missed."""
    thresholds = np.union1d(_THRESHOLDS, [settings.threshold])
    found = np.array([_is_found(zones, place, thresholds, settings) for place in places.place])
    weights = (places.weight / places.weight.mean()).to_numpy()
    errors = (found != places.is_real.to_numpy(bool)[:, None]) * weights[:, None]

    def fit(used: np.ndarray) -> float:
        # Of equals, the nearest to the present one.
        return float(
            thresholds[
                np.lexsort([abs(thresholds - settings.threshold), errors[used].sum(0).round(9)])[0]
            ]
        )

    def losses(threshold: float) -> np.ndarray:
        return np.asarray(errors[:, np.searchsorted(thresholds, threshold)])

    return _cross_validated(fit, losses, losses(settings.threshold))


def _is_found(
    zones: Volume, place: np.ndarray, thresholds: np.ndarray, settings: Synapses
) -> list[bool]:
    steps_nm, (z, y, x) = np.take(zones.voxel_nm, [0, 1, 1]), np.rint(place).astype(int).tolist()
    depth, reach, _ = np.rint(_ZONE_REACH_NM / steps_nm).astype(int).tolist()
    scores = zones.read_planes(range(z - depth, z + depth + 1), Box.of((1, 1), y, x).grow(reach))
    apart_nm = (np.indices(scores.shape).T - (depth, reach, reach)) * steps_nm
    is_near, found = np.linalg.norm(apart_nm, axis=-1).T <= _AT_PLACE_NM, []
    for threshold in thresholds:
        labels = cc3d.connected_components(scores > 255 * threshold)
        own = (labels == label for label in np.unique(labels[is_near]) if label)
        found.append(
            any(
                zone.sum() * steps_nm.prod() >= settings.min_volume_nm3
                and zone.any(axis=(1, 2)).sum()
                >= min(settings.min_depth_nm / steps_nm[0], zones.depth)
                for zone in own
            )
        )
    return found
