"""Scores of a 3D segmentation, from the overlaps of its supervoxels with the truth."""

import math

import numpy as np
import pandas as pd

from smartem_lib.metrics.vi import Overlaps, pool_overlaps, vi_of


def score_neurons(
    truth: pd.DataFrame, supervoxels: np.ndarray, neurons: np.ndarray
) -> dict[str, float]:
    """`truth` has label, id and pixels. `supervoxels` is sorted, and `neurons` holds their ids."""
    assigned = neurons[np.searchsorted(supervoxels, truth.id.to_numpy())]
    overlaps = pool_overlaps([Overlaps(truth.label.to_numpy(), assigned, truth.pixels.to_numpy())])
    vi = vi_of(overlaps)
    return {
        "vi_split_bits": vi.split / math.log(2),
        "vi_merge_bits": vi.merge / math.log(2),
        "adapted_rand_error": adapted_rand_error(overlaps),
    }


def adapted_rand_error(overlaps: Overlaps) -> float:
    """One minus the F-score of voxel pairs, as in scikit-image."""

    def pairs(sizes: np.ndarray) -> float:
        return float(np.sum(sizes * (sizes - 1.0)))

    sizes = (
        np.bincount(np.unique(ids, return_inverse=True)[1], overlaps.pixels) for ids in overlaps[:2]
    )
    return 1 - 2 * pairs(overlaps.pixels) / max(sum(map(pairs, sizes)), 1)


def expected_run_length_nm(traced: pd.DataFrame) -> float:
    """The mean error-free path around a random point of a skeleton (Januszewski et al., 2018).

    `traced` has skeleton, node, parent, x, y, z and neuron. A neuron that holds nodes of two
    skeletons is a merge, and counts for nothing.
    """
    edges = traced.merge(
        traced, left_on=["skeleton", "parent"], right_on=["skeleton", "node"], suffixes=("", "_2")
    )
    edges["nm"] = np.sqrt(sum((edges[axis] - edges[f"{axis}_2"]) ** 2 for axis in "xyz"))
    is_merged = traced.groupby("neuron").skeleton.nunique() > 1
    correct = edges[(edges.neuron == edges.neuron_2) & ~is_merged[edges.neuron].to_numpy()]
    return float((correct.groupby("neuron").nm.sum() ** 2).sum() / max(edges.nm.sum(), 1e-9))
