"""Sums over the pixels of each label, or pair of labels. They add up across blocks."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd


def tally(
    keys: Mapping[str, np.ndarray], origin: np.ndarray | None = None, /, **weights: np.ndarray
) -> pd.DataFrame:
    """One row for each combination of non-zero keys, with its `pixels` and summed weights.

    With the `origin` of 2D keys, the pixels' `y` and `x` are summed too.
    """
    flat = {name: labels.reshape(-1) for name, labels in keys.items()}
    size = len(next(iter(flat.values())))
    # Labels come in long runs, and grouping runs is far cheaper than grouping pixels.
    width = next(iter(keys.values())).shape[-1]
    starts = _run_starts(list(flat.values()), None if origin is None else width)
    pixels = np.diff(starts, append=size)
    sums = {"pixels": pixels} | {
        name: _run_sums(w.reshape(-1), starts) for name, w in weights.items()
    }
    if origin is not None:
        y, x = np.divmod(starts, width) + origin[:, None]
        sums |= {"y": y * pixels, "x": x * pixels + pixels * (pixels - 1) // 2}
    runs = {name: labels[starts] for name, labels in flat.items()}
    labelled = np.flatnonzero(np.logical_and.reduce([labels != 0 for labels in runs.values()]))
    order = labelled[np.lexsort([labels[labelled] for labels in runs.values()][::-1])]
    firsts = _run_starts([labels[order] for labels in runs.values()])
    return pd.DataFrame(
        {name: labels[order[firsts]] for name, labels in runs.items()}
        | {name: np.add.reduceat(values[order], firsts) for name, values in sums.items()}
    )


def _run_starts(keys: Sequence[np.ndarray], width: int | None = None) -> np.ndarray:
    """Where any of the keys changes, or a row of this width begins."""
    changes = np.zeros(len(keys[0]), bool)
    changes[:: width or len(changes) + 1] = True
    for labels in keys:
        changes[1:] |= labels[1:] != labels[:-1]
    return np.flatnonzero(changes)


def _run_sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Bytes add up twice as fast in 32 bits."""
    fits_32_bits = values.dtype == np.uint8 and values.size <= 2**24
    sums = np.add.reduceat(values, starts, dtype=np.uint32 if fits_32_bits else np.int64)
    return np.asarray(sums, np.int64)


def add_up(tables: Iterable[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    return pd.concat(tables).groupby(keys, as_index=False).sum()
