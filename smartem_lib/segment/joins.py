"""The table of joins between objects: making it a chunk at a time, and applying a threshold."""

from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from smartem_lib.core.workers import Workers
from smartem_lib.segment.chunked_graph import Chunk, ChunkedGraph, chunk_axes
from smartem_lib.segment.joiner import judge_pairs, model_judge
from smartem_lib.segment.objects import Supervoxels
from smartem_lib.store.columns import JOINS
from smartem_lib.store.graph import Assignment
from smartem_lib.store.tables import load_table, write_parts, write_table

# A spine is shorter than this, so one near a chunk's face is still seen with its dendrite.
_HALO_NM = 1500
_HALO_SECTIONS = 16


def joins_of(
    nodes: pd.DataFrame,
    edges: pd.DataFrame,
    objects: np.ndarray,
    model: Path,
    voxel_nm: tuple[float, float],
) -> pd.DataFrame:
    """For a graph in memory, whose `nodes` are sorted by id."""
    table = judge_pairs(Supervoxels.of(nodes, edges, voxel_nm), objects, model_judge(model))
    ids = nodes.id.to_numpy()
    return table.assign(a=ids[table["first"]], b=ids[table.second])[list(JOINS)]


def score_joins(
    graph: ChunkedGraph,
    objects: Assignment,
    model: Path,
    voxel_nm: tuple[float, float],
    out: Path,
    workers: Workers,
) -> None:
    """Each chunk is judged with its surroundings, and answers for the joins that start in it."""
    judge = _ChunkJudge(graph, objects, model, voxel_nm, workers.scratch)
    workers.finish(judge, graph.chunks, "joins")
    write_parts(out, (load_table(judge.path(chunk)) for chunk in graph.chunks))


@dataclass(frozen=True)
class _ChunkJudge:
    graph: ChunkedGraph
    objects: Assignment
    model: Path
    voxel_nm: tuple[float, float]
    scratch: Path

    def path(self, chunk: Chunk) -> Path:
        return self.scratch / f"{chunk.number}.joins.parquet"

    def __call__(self, chunk: Chunk) -> list[Path]:
        nodes, edges = with_surroundings(self.graph, chunk, self.voxel_nm[1])
        joins = joins_of(nodes, edges, self.objects.of(nodes.id), self.model, self.voxel_nm)
        return [write_table(self.path(chunk), joins[joins.a.isin(chunk.nodes().id)])]


def with_surroundings(
    graph: ChunkedGraph, chunk: Chunk, pixel_nm: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The nodes, by rising id, and the edges that the joiner sees for a chunk."""
    places = chunk.nodes()[["z", "y", "x"]]
    halo = np.array([_HALO_SECTIONS, *[_HALO_NM / pixel_nm] * 2])
    low, high = places.min() - halo, places.max() + halo
    # An edge is stored with its later end, and shows that the earlier one goes on.
    near = _near(graph, chunk, low.z, high.z + 1)
    nodes = pd.concat(_within(other.nodes(), low, high) for other in near)
    nodes = nodes.sort_values("id", ignore_index=True)
    edges, cut_off = [], []
    for other in near:
        found = other.edges()
        has_a, has_b = found.a.isin(nodes.id), found.b.isin(nodes.id)
        edges.append(found[has_a & has_b & ~found.is_copy])
        cut_off += [found.a[has_a & ~has_b], found.b[has_b & ~has_a]]
    nodes["at_edge"] |= nodes.id.isin(pd.concat(cut_off))
    return nodes, pd.concat(edges)


def _near(graph: ChunkedGraph, chunk: Chunk, first_z: float, last_z: float) -> list[Chunk]:
    """The chunks around it, with only the planes that are needed."""
    places = chunk_axes([other.number for other in graph.chunks])
    is_beside = np.abs(places - chunk_axes([chunk.number]))[:, 1:].max(axis=1) <= 1
    near = (other.between(first_z, last_z) for other in compress(graph.chunks, is_beside))
    return [other for other in near if other.planes]


def _within(nodes: pd.DataFrame, low: pd.Series, high: pd.Series) -> pd.DataFrame:
    places = nodes[low.index]
    return nodes[((places >= low) & (places <= high)).all(axis=1)]
