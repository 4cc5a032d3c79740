"""Agglomerating a chunked graph, with the result that the whole graph would give.

Each chunk joins what no other can affect, and passes up the clusters that are still open. Pairs of
neighbouring groups do the same, level by level, until one group is left.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from smartem_lib.core.workers import Workers
from smartem_lib.segment.agglomerate import Graph, join_by_axes
from smartem_lib.segment.chunked_graph import Chunk, ChunkedGraph, chunk_axes
from smartem_lib.segment.graph import cluster
from smartem_lib.segment.mutual import NumberedEdges, join_mutual_best
from smartem_lib.segment.neurons import numbered_by_size
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.graph import write_clusters
from smartem_lib.store.tables import load_part, write_grouped


def _renamed(ids: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`old` is sorted. Ids that it lacks stay as they are."""
    if not len(old):
        return ids
    at = np.minimum(np.searchsorted(old, ids), len(old) - 1)
    return np.where(old[at] == ids, new[at], ids)


class _Open(NamedTuple):
    """The edges of a group's clusters that may still join another."""

    own: np.ndarray
    other: np.ndarray
    """A cluster of the same group, or else a supervoxel of the chunk `far`."""
    far: np.ndarray
    """-1 within the group."""
    pull: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class _Group:
    chunks: Sequence[Chunk]
    threshold: float
    scratch: Path
    halves: Sequence["_Group"] = ()

    @classmethod
    def of(cls, chunks: Sequence[Chunk], threshold: float, scratch: Path) -> "_Group":
        if len(chunks) == 1:
            return cls(chunks, threshold, scratch)
        places = chunk_axes([chunk.number for chunk in chunks])
        along = places[:, np.ptp(places, axis=0).argmax()]
        # Cuts at powers of two stay where they are when sections are added.
        is_high = along - along.min() >= 1 << int(np.ptp(along)).bit_length() - 1
        sides = (
            [c for c, high in zip(chunks, is_high, strict=True) if high == side] for side in (0, 1)
        )
        return cls(chunks, threshold, scratch, [cls.of(side, threshold, scratch) for side in sides])

    @property
    def height(self) -> int:
        return max((half.height + 1 for half in self.halves), default=0)

    @property
    def path(self) -> Path:
        return self.scratch / f"{self.chunks[0].number}-{self.chunks[-1].number}.joins.npz.zst"

    def descent(self, above: tuple[Path, ...] = ()) -> Iterator[tuple["_Group", tuple[Path, ...]]]:
        """Every group, with the files of its own joins and of those above it."""
        yield self, (self.path, *above)
        for half in self.halves:
            yield from half.descent((self.path, *above))

    def join(self) -> list[Path]:
        edges, rim, rim_clusters = self._pooled() if self.halves else self._read()
        ids, ends = np.unique(np.r_[edges.own, edges.other], return_inverse=True)
        own, other = np.split(ends, 2)
        links = NumberedEdges(own, other, edges.pull, edges.weight)
        far = np.full(len(ids), -1)
        far[links.second] = edges.far
        lowest = (
            join_mutual_best(links, far >= 0) if (far >= 0).any() else _join_all(links, len(ids))
        )
        still_open = _still_open(links.between(lowest), ids, far)
        moved = np.flatnonzero(lowest != np.arange(len(ids)))
        old, new = ids[moved], ids[lowest[moved]]
        rim_clusters = _renamed(rim_clusters, old, new)
        is_needed = np.isin(rim_clusters, still_open.own[still_open.far >= 0])
        save_arrays(
            self.path,
            old=old,
            new=new,
            rim=rim[is_needed],
            rim_clusters=rim_clusters[is_needed],
            **still_open._asdict(),
        )
        return [self.path]

    def _read(self) -> tuple[_Open, np.ndarray, np.ndarray]:
        """The edges, and the supervoxels that other chunks link to, each with its cluster."""
        (chunk,) = self.chunks
        edges = chunk.edges()
        a, b, is_copy, far, weight = (
            edges[name].to_numpy() for name in ("a", "b", "is_copy", "far", "weight")
        )
        own, far = np.where(is_copy, a, b), np.where(far == chunk.number, -1, far)
        pull, rim = (edges.score.to_numpy() - self.threshold) * weight, np.unique(own[far >= 0])
        return _Open(own, np.where(is_copy, b, a), far, pull, weight), rim, rim

    def _pooled(self) -> tuple[_Open, np.ndarray, np.ndarray]:
        stored = [load_arrays(half.path) for half in self.halves]
        first, second = (_Open(*(arrays[name] for name in _Open._fields)) for arrays in stored)
        # Both halves hold the edges between them, and those of the first are used.
        to_second, to_first = (
            np.isin(edges.far, [chunk.number for chunk in other.chunks])
            for edges, other in zip((first, second), self.halves[::-1], strict=True)
        )
        # A supervoxel that has left the rim is in a cluster that joins nothing more.
        kept = np.r_[~to_second | np.isin(first.other, stored[1]["rim"]), ~to_first]
        first = first._replace(
            other=_renamed(first.other, stored[1]["rim"], stored[1]["rim_clusters"]),
            far=np.where(to_second, -1, first.far),
        )
        rim, clusters = (
            np.concatenate([s[name] for s in stored]) for name in ("rim", "rim_clusters")
        )
        order = np.argsort(rim)
        edges = _Open(*(np.concatenate(pair)[kept] for pair in zip(first, second, strict=True)))
        return edges, rim[order], clusters[order]


def _join_all(links: NumberedEdges, count: int) -> np.ndarray:
    first, second, pull, weight = links.between(np.arange(count))
    clusters = cluster(count, np.column_stack([first, second]), pull / weight, weight)
    return np.asarray(np.unique(clusters, return_index=True)[1][clusters])


def _still_open(links: NumberedEdges, ids: np.ndarray, far: np.ndarray) -> _Open:
    """A cluster that nothing attracts will never join another, so its edges can go."""
    is_open = far >= 0
    is_open[links.first[links.pull > 0]] = is_open[links.second[links.pull > 0]] = True
    first, second, pull, weight = links.where(is_open[links.first] & is_open[links.second])
    own, other = np.where(far[first] >= 0, (second, first), (first, second))
    return _Open(ids[own], ids[other], far[other], pull, weight)


def cluster_by_mean(graph: ChunkedGraph, threshold: float, out: Path, workers: Workers) -> None:
    """Write each supervoxel's `id` with its `neuron`, of which 1 is the largest."""
    levels: dict[int, list[_Group]] = {}
    leaves = []
    for group, joins in _Group.of(graph.chunks, threshold, workers.scratch).descent():
        levels.setdefault(group.height, []).append(group)
        if not group.halves:
            leaves.append((group.chunks[0], joins))
    for height, groups in sorted(levels.items()):
        workers.finish(_Group.join, groups, f"agglomeration level {height}")
    resolved = workers.stream(partial(_resolve, workers.scratch), leaves, "clusters")
    sizes = pd.concat(resolved).groupby(level=0).sum()
    clusters = sizes.index.to_numpy()
    neurons = numbered_by_size(clusters, sizes.to_numpy())

    def numbered(z: int) -> pd.DataFrame:
        files = [workers.scratch / f"{c.number}.parquet" for c in graph.chunks if z in c.planes]
        if not files:
            return pd.DataFrame({"id": np.empty(0, np.uint64), "neuron": np.empty(0, np.int64)})
        nodes = pd.concat(load_part(file, "z", z) for file in files).sort_values("id")
        return nodes[["id"]].assign(neuron=neurons[np.searchsorted(clusters, nodes.cluster)])

    write_clusters(out, map(numbered, graph.planes))


def _resolve(scratch: Path, leaf: tuple[Chunk, Sequence[Path]]) -> pd.Series:
    """Store the lowest id in each supervoxel's cluster, and return the clusters' sizes here."""
    chunk, joins = leaf
    nodes = chunk.nodes()
    clusters = nodes.id.to_numpy()
    for stored in map(load_arrays, joins):
        clusters = _renamed(clusters, stored["old"], stored["new"])
    write_grouped(scratch / f"{chunk.number}.parquet", nodes.assign(cluster=clusters), "z")
    return nodes.pixels.groupby(clusters).sum()


def cluster_by_axes(graph: ChunkedGraph, threshold: float, out: Path) -> None:
    """The medial axes' rules look at whole objects, so they need the whole graph in memory."""
    nodes = pd.concat(map(graph.nodes_in, graph.planes)).sort_values("id", ignore_index=True)
    edges = pd.concat(chunk.edges().query("not is_copy") for chunk in graph.chunks)
    clusters = join_by_axes(Graph.of(nodes, edges.sort_values(["a", "b"])), threshold)
    nodes["neuron"] = numbered_by_size(clusters, nodes.pixels.to_numpy())
    write_clusters(out, (part[["id", "neuron"]] for _, part in nodes.groupby("z")))
