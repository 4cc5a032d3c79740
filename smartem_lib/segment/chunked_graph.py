"""The scored region graph on disk, in chunks of space that are read one at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from smartem_lib.core.errors import MEND
from smartem_lib.core.files import read_record, write_record
from smartem_lib.core.workers import Workers
from smartem_lib.segment.agglomerate import node_indices
from smartem_lib.store.graph import plane_of, section_edges, section_nodes
from smartem_lib.store.inventory import building
from smartem_lib.store.tables import column_error, load_part, load_table, write_grouped

# In neuropil that is 80,000 supervoxels and 850,000 edges.
CHUNK_NM = 16_000
CHUNK_SECTIONS = 32
_AXIS_BITS = 20


def chunk_axes(numbers: Sequence[int]) -> np.ndarray:
    """(n, 3): the places of these chunks along z, y and x."""
    return np.asarray(
        np.array(numbers)[:, None] >> _AXIS_BITS * np.array([2, 1, 0]) & 2**_AXIS_BITS - 1
    )


@dataclass(frozen=True)
class Chunk:
    folder: Path
    number: int
    planes: Sequence[int]
    """Those whose files may hold its nodes or edges."""

    def between(self, first_z: float, last_z: float) -> "Chunk":
        return Chunk(self.folder, self.number, [z for z in self.planes if first_z <= z <= last_z])

    def nodes(self) -> pd.DataFrame:
        """By rising id."""
        return self._read("nodes").sort_values("id", ignore_index=True)

    def edges(self) -> pd.DataFrame:
        """All that have an end here. `far` is the chunk of the other end."""
        return self._read("edges")

    def _read(self, name: str) -> pd.DataFrame:
        paths = (self.folder / f"{z}.{name}.parquet" for z in self.planes)
        parts = [load_part(path, "chunk", self.number) for path in paths]
        return pd.concat(parts, ignore_index=True).drop(columns="chunk")


@dataclass(frozen=True)
class ChunkedGraph:
    folder: Path
    planes: Sequence[int]
    chunks: Sequence[Chunk]

    @classmethod
    def load(cls, folder: Path) -> Self:
        index = read_record(folder / "chunks.json", remedy=MEND)
        return cls(folder, index["planes"], [Chunk(folder, *chunk) for chunk in index["chunks"]])

    def nodes_in(self, z: int) -> pd.DataFrame:
        """With the `chunk` of each."""
        return load_table(self.folder / f"{z}.nodes.parquet")


def chunk_graph(
    supervoxels: Path,
    edges: Path,
    planes: Sequence[int],
    pixel_nm: float,
    out: Path,
    workers: Workers,
    sections: int = CHUNK_SECTIONS,
) -> None:
    """A supervoxel belongs to the chunk that holds its centre."""
    planes_of: dict[int, list[int]] = {}
    with building(out, workers) as folder:
        write = partial(_write_section, supervoxels, edges, CHUNK_NM / pixel_nm, sections, folder)
        for z, numbers in zip(planes, workers.stream(write, planes, "chunks"), strict=True):
            for number in numbers:
                planes_of.setdefault(number, []).append(z)
        index = {"planes": list(planes), "chunks": sorted(planes_of.items())}
        write_record(folder / "chunks.json", index)


def _write_section(
    supervoxels: Path, edges_path: Path, side_px: float, sections: int, out: Path, z: int
) -> list[int]:
    """An edge between two chunks is stored for both. Returns the chunks that got anything."""
    edges = section_edges(edges_path, z)
    linked = sorted({z, *np.unique(plane_of(edges.a)).tolist()})
    nodes = pd.concat(section_nodes(supervoxels, other) for other in linked)
    for end in "ab":
        if len(unknown := edges[end][~edges[end].isin(nodes.id)]):
            problem = f"has {unknown.iloc[0]}, which is not in {supervoxels.name}"
            raise column_error(edges_path, end, problem)
    if (edges.a == edges.b).any() or edges.duplicated(["a", "b"]).any():
        raise column_error(edges_path, "b", "must differ from `a`, and no pair may come twice")
    places = nodes[["z", "y", "x"]].to_numpy() // [sections, side_px, side_px]
    nodes["chunk"] = places.astype(np.int64) @ (1 << _AXIS_BITS * np.array([2, 1, 0]))
    first, second = nodes.chunk.to_numpy()[node_indices(nodes, edges)].T
    for_first = edges.assign(chunk=first, far=second, is_copy=True)[first != second]
    for_second = edges.assign(chunk=second, far=first, is_copy=False)
    write_grouped(out / f"{z}.nodes.parquet", own := nodes[nodes.z == z], "chunk")
    write_grouped(out / f"{z}.edges.parquet", pd.concat([for_second, for_first]), "chunk")
    return list(np.unique(np.r_[own.chunk, first]).tolist())
