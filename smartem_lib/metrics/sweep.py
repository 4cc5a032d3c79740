"""Trying agglomeration thresholds against labels or skeletons."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import note, progress
from smartem_lib.core.workers import Workers
from smartem_lib.metrics.neurons import expected_run_length_nm, score_neurons
from smartem_lib.readers.images import Page, list_pages
from smartem_lib.segment.agglomerate import Graph, join_by_axes
from smartem_lib.segment.clusters import clusters_at
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.columns import EDGES, JOINS, SUPERVOXELS
from smartem_lib.store.graph import Assignment, plane_of
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

_THRESHOLDS = np.round(np.arange(0.1, 0.91, 0.05), 2)
# A split takes one click to mend, and a merge has to be found and cut.
_MERGE_COST = 2


def sweep_thresholds(
    supervoxels: Path,
    edges: Path,
    objects: Path | None,
    joins: Path | None,
    labelled: pd.DataFrame | None,
    traced: pd.DataFrame | None,
) -> pd.DataFrame:
    """A row for each threshold. Edits and joins by skeleton are left out of the scores.

    Without the joiner's `objects` and `joins`, the method is `axes`.
    """
    references = {"labels": labelled} if labelled is not None and len(labelled) else {}
    if traced is not None:
        references["skeletons"] = tally({"label": traced.skeleton.values, "id": traced.id.values})
    if not references:
        raise SmartEMError(
            "config.yaml: a sweep needs something to score against. Set proofreading.labels or "
            "proofreading.skeletons."
        )
    nodes = load_table(supervoxels, SUPERVOXELS).sort_values("id", ignore_index=True)
    nodes["z"] = plane_of(nodes.id)
    ids, rows = nodes.id.to_numpy(), []
    if objects and joins:
        at = partial(clusters_at, ids, Assignment(objects).of(ids), load_table(joins, JOINS))
    else:
        at = partial(join_by_axes, Graph.of(nodes, load_table(edges, EDGES)))
    for threshold in progress(_THRESHOLDS, "sweep", len(_THRESHOLDS)):
        neurons = at(threshold)
        for against, truth in references.items():
            row = {"against": against, "threshold": threshold, "neurons": int(neurons.max()) + 1}
            rows.append(row | score_neurons(truth, ids, neurons))
        if traced is not None:
            held = traced.assign(neuron=neurons[np.searchsorted(ids, traced.id.to_numpy())])
            rows[-1]["expected_run_length_um"] = expected_run_length_nm(held) / 1000
    table = pd.DataFrame(rows)
    table["cost"] = table.vi_split_bits + _MERGE_COST * table.vi_merge_bits
    # Of equals, the highest threshold is the safest.
    table["best"] = table.index.isin(table[::-1].groupby("against").cost.idxmin())
    best: dict[str, float] = table[table.best].set_index("against").threshold.to_dict()
    for against, threshold in best.items():
        note("Against the %s, the best agglomerate.threshold is %g.", against, threshold)
    return table


def label_overlaps(
    supervoxels: Volume, source: Path, z_of: Mapping[str, int], workers: Workers
) -> pd.DataFrame:
    """How the supervoxels overlap a user's label images."""
    pages = list_pages(source)
    if all(page.name in z_of for page in pages):
        planes = [(z_of[page.name], page) for page in pages]
    elif len(pages) == supervoxels.depth:
        planes = list(enumerate(pages))
    else:
        raise SmartEMError(
            f"{source}: give one image for each of the {supervoxels.depth} sections, or name "
            f"each after its section, like {min(z_of)}.png."
        )
    tables = workers.map(partial(_overlaps, supervoxels), planes, "labels")
    if not len(overlaps := add_up(tables, ["label", "id"])):
        raise SmartEMError(f"{source}: labels nothing in the segmented tissue. 0 means unlabelled.")
    return overlaps


def _overlaps(supervoxels: Volume, plane: tuple[int, Page]) -> pd.DataFrame:
    z, page = plane
    if page.shape() != supervoxels.box().shape:
        raise SmartEMError(
            f"{page.path}: has shape {page.shape()}, not {supervoxels.box().shape}. Draw it over "
            "results/volumes/fused.ome.zarr."
        )
    return tally({"label": page.read_labels(), "id": supervoxels.read(z)})
