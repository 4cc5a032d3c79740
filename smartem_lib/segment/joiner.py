"""Joining whole objects, the surest first, and judging each pair anew as the objects grow."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.nets.trees import predict_trees
from smartem_lib.segment.candidates import Candidates, candidates_of
from smartem_lib.segment.graph import connect
from smartem_lib.segment.objects import Links, Objects, Supervoxels, highest

_LEVELS = (0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.5, 0.4, 0.4, 0.4)
_LEAST_PROBABILITY = 0.02

Judge = Callable[[Objects, Candidates], np.ndarray]
"""Gives the probability that each pair is one neuron."""


def model_judge(model: Path) -> Judge:
    """Most pairs look as they did in the round before, and those keep their probability."""
    known = pd.Series(index=np.empty(0, np.uint64), dtype=np.float32)

    def judge(_: Objects, candidates: Candidates) -> np.ndarray:
        nonlocal known
        features = pd.DataFrame(candidates.features, dtype=np.float32)
        looks = pd.util.hash_pandas_object(features, index=False).to_numpy()
        probability = known.reindex(looks).to_numpy(copy=True)
        is_new = np.isnan(probability)
        probability[is_new] = predict_trees(model, "joiner", dict(features[is_new]))
        known = pd.Series(probability, looks).groupby(level=0).first()
        return probability

    return judge


def judge_pairs(supervoxels: Supervoxels, sure: np.ndarray, judge: Judge) -> pd.DataFrame:
    """The joins that it makes, and the pairs that are then left, each with its `probability`.

    `sure` has each supervoxel's object. The rows `first` and `second` stand for a pair, and `first`
    lies in the smaller object. Only that object's likeliest pair `is_choice`, and can be joined, so
    a spine cannot tie two dendrites together.
    """
    objects = Objects(supervoxels, np.unique(sure, return_inverse=True)[1])
    links, tables = supervoxels.links.plus(objects.gap_links()), []
    pairs = _judged(objects, links, judge)
    for level in _LEVELS:
        if len(made := pairs[pairs.is_choice & (pairs.probability > level)]):
            tables.append(made)
            ends = objects.of[made[["first", "second"]].to_numpy()]
            joined = connect(len(objects.shapes.volume_nm3), ends).astype(np.int64)
            objects = Objects(supervoxels, joined[objects.of])
            pairs = _judged(objects, links, judge)
    return pd.concat([*tables, pairs[pairs.probability > _LEAST_PROBABILITY]], ignore_index=True)


def _judged(objects: Objects, links: Links, judge: Judge) -> pd.DataFrame:
    candidates = candidates_of(objects, links.where(np.not_equal(*objects.of[links.ends.T])))
    pairs = pd.DataFrame(candidates.ends, columns=["first", "second"])
    pairs["probability"] = probability = judge(objects, candidates)
    return pairs.assign(
        is_choice=pairs.index.isin(highest(objects.of[pairs["first"]], probability))
    )
