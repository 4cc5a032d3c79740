"""Sums over the pixels of each label, or pair of labels. They add up across blocks."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd


def tally(keys: Mapping[str, np.ndarray], **weights: np.ndarray) -> pd.DataFrame:
    """One row for each combination of non-zero keys, with its `pixels` and summed weights."""
    flat = {name: labels.reshape(-1) for name, labels in keys.items()}
    size = len(next(iter(flat.values())))
    # Labels come in long runs, and grouping runs is far cheaper than grouping pixels.
    changes = np.logical_or.reduce([labels[1:] != labels[:-1] for labels in flat.values()])
    starts = np.flatnonzero(np.r_[size > 0, changes])
    runs = pd.DataFrame(
        {name: labels[starts] for name, labels in flat.items()}
        | {"pixels": np.diff(starts, append=size)}
        | {
            name: np.add.reduceat(w.reshape(-1), starts, dtype=np.int64)
            for name, w in weights.items()
        }
    )
    labelled = np.logical_and.reduce([labels[starts] != 0 for labels in flat.values()])
    return runs[labelled].groupby(list(keys), as_index=False).sum()


def add_up(tables: Iterable[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    return pd.concat(tables).groupby(keys, as_index=False).sum()
