"""Measuring supervoxels, and how they meet within and across sections."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.files import file_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.nets.model_file import ModelFile
from smartem_lib.segment.slabs import SlabNetwork, run_around
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.filling import plane_key
from smartem_lib.store.progress import Progress, Task, key_of
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_tables, save_tables, write_table
from smartem_lib.store.volume import Volume

KEYS = {"nodes": ["id"], "contacts": ["a", "b"], "overlaps": ["a", "b", "step"]}
# Links reach past the previous section, in case that one is damaged.
LINK_DEPTH = 2
_CONTEXT_PLANES = 2
_PLANE = "plane"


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
    model_digest = affinities and file_digest(affinities.path)
    for z in planes:
        run, progress = run_around(z, context), Progress(results.progress("graph", z))
        seen = run[max(run.index(z) - _CONTEXT_PLANES, 0) : run.index(z) + _CONTEXT_PLANES + 1]
        key = key_of(model_digest, [(other, plane_key(results, "fused", other)) for other in seen])
        if progress.read().get(_PLANE) == key and measurements_path(results, z, "members").exists():
            continue
        progress.forget([_PLANE])
        parts, boxes = results.work(".graph", f".{z}"), volumes["supervoxels"].filled_blocks([z])
        # A section without tissue gets empty tables.
        boxes = boxes or volumes["supervoxels"].blocks()[:1]
        tasks = [
            Task(name := f"{b.top}_{b.left}", key, (b, parts / name), parts / name) for b in boxes
        ]
        earlier = [other for other in seen[::-1] if other < z]
        measure = partial(_store_block, partial(measure_block, volumes, network, z, earlier))
        progress.finish(measure, tasks, workers, f"graph z={z}")
        _add_up_blocks(results, z, [task.item for task in tasks])
        progress.note({_PLANE: key})
        shutil.rmtree(parts, ignore_errors=True)


def measured_key(results: Results, z: int) -> str | None:
    """It changes whenever the plane's measurements do."""
    return Progress(results.progress("graph", z)).read().get(_PLANE)


def _store_block(
    measure: Callable[[Box], Mapping[str, pd.DataFrame]], block: tuple[Box, Path]
) -> None:
    save_tables(block[1], **measure(block[0]))


def _add_up_blocks(results: Results, z: int, blocks: Sequence[tuple[Box, Path]]) -> None:
    stored = [load_tables(path) for _, path in blocks]
    for name, keys in KEYS.items():
        write_table(measurements_path(results, z, name), add_up((s[name] for s in stored), keys))
    members = [
        tables["nodes"][["id"]].assign(top=box.top, left=box.left)
        for (box, _), tables in zip(blocks, stored, strict=True)
    ]
    write_table(measurements_path(results, z, "members"), pd.concat(members))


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
    depth, planes = volumes["depth"].read(z, box), earlier[:LINK_DEPTH]
    if network:
        maps = network(z, box, outputs=4, finish=_as_affinities)
        across, within = ("affinity", maps[:2]), ("affinity", maps[2])
    else:
        axes = [np.minimum(depth, volumes["depth"].read(other, box)) for other in planes]
        across = ("axis", np.array(axes))
        within = ("border", volumes["borders"].read(z, box))
    overlaps = [tally({"a": labels[:0], "b": labels[:0]}, **{across[0]: depth[:0]}).assign(step=0)]
    for step, (other, evidence) in enumerate(zip(planes, across[1], strict=False), 1):
        keys = {"a": volumes["supervoxels"].read(other, box), "b": labels}
        overlaps.append(tally(keys, **{across[0]: evidence}).assign(step=step))
    return {
        "nodes": tally({"id": labels}, box.origin, axis=depth),
        "contacts": _contacts(padded, *within),
        "overlaps": pd.concat(overlaps),
    }


def _as_affinities(maps: np.ndarray) -> np.ndarray:
    """To the two sections before, and within the section."""
    # Where a membrane's place is unsure its affinity is middling. Squaring discounts that.
    return np.square([maps[0], maps[1], np.minimum(maps[2], maps[3])])


def _contacts(padded: np.ndarray, name: str, evidence: np.ndarray) -> pd.DataFrame:
    labels, tables = padded[:-1, :-1], []
    for neighbours in (padded[1:, :-1], padded[:-1, 1:]):
        where = np.divmod(np.flatnonzero(labels != neighbours), labels.shape[1])
        a, b = labels[where], neighbours[where]
        keys = {"a": np.minimum(a, b), "b": np.maximum(a, b)}
        tables.append(tally(keys, **{name: evidence[where]}))
    return pd.concat(tables)
