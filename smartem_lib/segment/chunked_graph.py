"""The scored region graph on disk, in chunks of space that are read one at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.workers import Workers
from smartem_lib.segment.agglomerate import node_indices, score_by_affinities, score_by_axes
from smartem_lib.segment.region_graph import KEYS, LINK_DEPTH, measured_key, measurements_path
from smartem_lib.segment.slabs import unbroken_runs
from smartem_lib.store.progress import Progress, Task, key_of
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_part, load_table, write_grouped, write_parts
from smartem_lib.store.volume import SECTION_SHIFT

# In neuropil that is 80,000 supervoxels and 850,000 edges.
CHUNK_NM = 16_000
CHUNK_SECTIONS = 32
_AXIS_BITS = 20
_EDGE_COLUMNS = ["a", "b", "step", "pixels", "score", "weight"]


def chunk_axes(numbers: Sequence[int]) -> np.ndarray:
    """(n, 3): the places of these chunks along z, y and x."""
    return np.asarray(
        np.array(numbers)[:, None] >> _AXIS_BITS * np.array([2, 1, 0]) & 2**_AXIS_BITS - 1
    )


def with_chunks(
    nodes: pd.DataFrame, side_px: float, sections: int = CHUNK_SECTIONS
) -> pd.DataFrame:
    """A supervoxel belongs to the chunk that holds its centre."""
    z, y, x = (nodes[["z", "y", "x"]].to_numpy() // [sections, side_px, side_px]).astype(np.int64).T
    return nodes.assign(chunk=z << 2 * _AXIS_BITS | y << _AXIS_BITS | x)


def section_path(results: Results, z: int, name: str) -> Path:
    return results.work(".graph", f"{z}.chunked_{name}.parquet")


def write_section(results: Results, z: int, nodes: pd.DataFrame, edges: pd.DataFrame) -> None:
    """`nodes` has those of the sections before too, by rising id. `edges` end in section `z`.

    An edge between two chunks is stored for both, with the other as `far`.
    """
    first, second = nodes.chunk.to_numpy()[node_indices(nodes, edges)].T
    for_first = edges.assign(chunk=first, far=second, is_copy=True)[first != second]
    for_second = edges.assign(chunk=second, far=first, is_copy=False)
    write_grouped(section_path(results, z, "nodes"), nodes[nodes.z == z], "chunk")
    write_grouped(section_path(results, z, "edges"), pd.concat([for_second, for_first]), "chunk")


def section_edges(results: Results, z: int) -> pd.DataFrame:
    """Those within the section, and from the ones before it."""
    edges = load_table(section_path(results, z, "edges"))
    return edges.loc[~edges.is_copy, _EDGE_COLUMNS]


def section_nodes(results: Results, z: int) -> pd.DataFrame:
    return load_table(section_path(results, z, "nodes")).sort_values("id", ignore_index=True)


@dataclass(frozen=True)
class Chunk:
    results: Results
    number: int
    planes: Sequence[int]
    """Those whose files may hold its nodes or edges."""
    key: str
    """It changes whenever they do."""

    def nodes(self) -> pd.DataFrame:
        """By rising id."""
        return self._read("nodes").drop(columns="chunk").sort_values("id", ignore_index=True)

    def edges(self) -> pd.DataFrame:
        """All that have an end here. `far` is the chunk of the other end."""
        return self._read("edges").drop(columns="chunk")

    def _read(self, name: str) -> pd.DataFrame:
        paths = (section_path(self.results, z, name) for z in self.planes)
        return pd.concat(
            [load_part(path, "chunk", self.number) for path in paths], ignore_index=True
        )


@dataclass(frozen=True)
class ChunkedGraph:
    results: Results
    planes: Sequence[int]
    chunks: Sequence[Chunk]

    @classmethod
    def indexed(cls, results: Results, keys: Mapping[int, str]) -> Self:
        """Of the sections that were written. `keys` stand for their contents."""
        planes_of: dict[int, list[int]] = {}
        for z in keys:
            held = (
                load_table(section_path(results, z, name), ["chunk"]) for name in ("nodes", "edges")
            )
            for number in pd.concat(held).chunk.unique().tolist():
                planes_of.setdefault(number, []).append(z)
        chunks = [
            [n, planes, key_of([keys[z] for z in planes])]
            for n, planes in sorted(planes_of.items())
        ]
        write_record(
            results.work(".graph", "chunks.json"), {"planes": list(keys), "chunks": chunks}
        )
        return cls.load(results)

    @classmethod
    def load(cls, results: Results) -> Self:
        index = read_record(results.work(".graph", "chunks.json"))
        return cls(results, index["planes"], [Chunk(results, *chunk) for chunk in index["chunks"]])


def score_graph(
    results: Results, planes: Sequence[int], method: str, pixel_nm: float, workers: Workers
) -> None:
    """Store it in chunks, and as two whole tables for people to read."""
    measured = {z: measured_key(results, z) for z in planes}
    tasks = []
    for run in unbroken_runs(planes):
        for rank, z in enumerate(run):
            linked = run[max(rank - LINK_DEPTH, 0) : rank + 1]
            key = key_of(method, pixel_nm, [(other, measured[other]) for other in linked])
            tasks.append(Task(str(z), key, linked, section_path(results, z, "edges")))
    score = partial(_score_section, results, method, CHUNK_NM / pixel_nm)
    Progress(results.progress("scores")).finish(score, tasks, workers, "scores")
    ChunkedGraph.indexed(results, {int(task.name): task.key for task in tasks})
    nodes = (section_nodes(results, z).drop(columns="chunk") for z in planes)
    write_parts(results.graph("supervoxels"), nodes)
    write_parts(results.graph("edges"), (section_edges(results, z) for z in planes))


def _score_section(results: Results, method: str, side_px: float, linked: Sequence[int]) -> None:
    *earlier, z = linked
    own, contacts, overlaps = (load_table(measurements_path(results, z, name)) for name in KEYS)
    before = (load_table(measurements_path(results, other, "nodes")) for other in earlier)
    sums = pd.concat([*before, own], ignore_index=True)
    if method == "affinities":
        edges = score_by_affinities(contacts, overlaps)
    else:
        edges = score_by_axes(sums, contacts, overlaps)
    nodes = sums[["id", "pixels"]].assign(
        z=(sums.id.to_numpy() >> SECTION_SHIFT).astype(int),
        **{axis: sums[axis] / sums.pixels for axis in "yx"},
    )
    write_section(results, z, with_chunks(nodes, side_px), edges)
