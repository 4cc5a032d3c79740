"""Measuring supervoxels, and how they meet within and across sections."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.nets.model_file import ModelFile
from smartem_lib.segment.slabs import SlabNetwork, run_around
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.results import Results
from smartem_lib.store.tables import write_table
from smartem_lib.store.tiles import to_bytes
from smartem_lib.store.volume import Volume

SECTION_SHIFT = 32
"""A supervoxel's id is its section's z shifted by this, plus its number within the section."""

KEYS = {"nodes": ["id"], "contacts": ["a", "b"], "overlaps": ["a", "b", "step"]}
# Links reach past the previous section, in case that one is damaged.
_LINK_DEPTH = 2


def measurements_path(results: Results, z: int, name: str) -> Path:
    return results.work(".graph", f"{z}.{name}.parquet")


def measure_planes(
    results: Results,
    planes: Sequence[int],
    context: Sequence[int],
    affinities: ModelFile | None,
    workers: Workers,
) -> None:
    """`context` holds `planes` and the usable ones around them."""
    names = ("supervoxels", "fused", "borders", "depth")
    volumes, network = {name: Volume(results.volume(name)) for name in names}, None
    if affinities:
        network = SlabNetwork(*affinities, [volumes["fused"], volumes["borders"]], context)
    for z in planes:
        earlier = [other for other in run_around(z, context)[::-1] if other < z]
        task = partial(measure_block, volumes, network, z, earlier)
        parts = workers.map(task, volumes["supervoxels"].filled_blocks([z]), f"graph z={z}")
        for name, keys in KEYS.items():
            write_table(measurements_path(results, z, name), add_up((p[name] for p in parts), keys))


def measure_block(
    volumes: Mapping[str, Volume],
    network: SlabNetwork | None,
    z: int,
    earlier: Sequence[int],
    box: Box,
) -> dict[str, pd.DataFrame]:
    """`earlier` lists the planes before `z`, nearest first. All sums are exact integers.

    With a `network`, edges get its affinities. Without, they get borders and medial axes.
    """
    padded = volumes["supervoxels"].read(z, box.with_next())
    labels = np.ascontiguousarray(padded[:-1, :-1])
    depth, planes = volumes["depth"].read(z, box), earlier[:_LINK_DEPTH]
    if network:
        # Where a membrane's place is unsure its affinity is middling. Squaring discounts that.
        maps = to_bytes(network(z, box, outputs=4) ** 2)
        across, within = ("affinity", maps[:2]), ("affinity", maps[2:].min(axis=0))
    else:
        axes = [np.minimum(depth, volumes["depth"].read(other, box)) for other in planes]
        across = ("axis", np.array(axes))
        within = ("border", volumes["borders"].read(z, box))
    overlaps = [tally({"a": labels[:0], "b": labels[:0]}, **{across[0]: depth[:0]}).assign(step=0)]
    for step, (other, evidence) in enumerate(zip(planes, across[1], strict=False), 1):
        keys = {"a": volumes["supervoxels"].read(other, box), "b": labels}
        overlaps.append(tally(keys, **{across[0]: evidence}).assign(step=step))
    y, x = np.indices(box.shape, np.int32) + box.origin.astype(np.int32)[:, None, None]
    return {
        "nodes": tally({"id": labels}, y=y, x=x, axis=depth),
        "contacts": _contacts(padded, *within),
        "overlaps": pd.concat(overlaps),
    }


def _contacts(padded: np.ndarray, name: str, evidence: np.ndarray) -> pd.DataFrame:
    labels, tables = padded[:-1, :-1], []
    for neighbours in (padded[1:, :-1], padded[:-1, 1:]):
        where = np.nonzero(labels != neighbours)
        a, b = labels[where], neighbours[where]
        keys = {"a": np.minimum(a, b), "b": np.maximum(a, b)}
        tables.append(tally(keys, **{name: evidence[where]}))
    return pd.concat(tables)
