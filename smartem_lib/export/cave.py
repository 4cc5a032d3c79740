"""Files for ingest into CAVE's PyChunkedGraph: supervoxels with graphene ids, edges, components."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from pathlib import Path
from typing import Any

import fastremap
import imagecodecs
import numpy as np
import pandas as pd
import yaml
from cloudvolume import CloudVolume

from smartem_lib.core.files import write_bytes
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers
from smartem_lib.export.cave_messages import components_message, edges_message
from smartem_lib.export.precomputed import layer_info
from smartem_lib.segment.graph import connect
from smartem_lib.segment.region_graph import LINK_DEPTH
from smartem_lib.store.columns import EDGES, JOINS
from smartem_lib.store.graph import Assignment, plane_of, section_edges
from smartem_lib.store.inventory import building
from smartem_lib.store.tables import load_part, load_table, write_grouped, write_parts
from smartem_lib.store.volume import SECTION_SHIFT, Volume, halve

_AXES = ["cx", "cy", "cz"]
_DEFAULT_SPATIAL_BITS = 10
_LAYER_BITS = 8
_MESHING_LEVEL = 2
_GROUP_SIDE = 8
_MAX_STORED_VOXELS = 2**24


@dataclass(frozen=True)
class _Chunks:
    volume: Volume
    edges: Path
    assignment: Assignment
    side_px: int
    sections: int
    folder: Path
    scratch: Path

    @property
    def counts(self) -> list[int]:
        rows, columns = self.volume.box().shape
        sizes = (columns, self.side_px), (rows, self.side_px), (self.volume.depth, self.sections)
        return [math.ceil(size / step) for size, step in sizes]

    @property
    def bits(self) -> int:
        return max(_DEFAULT_SPATIAL_BITS, max(self.counts).bit_length())

    @property
    def stored_sections(self) -> int:
        """The depth of the supervoxel layer's own chunks. Each is one file."""
        most = max(_MAX_STORED_VOXELS // self.side_px**2, 1)
        return next(n for n in range(min(most, self.sections), 0, -1) if self.sections % n == 0)

    @property
    def info(self) -> dict[str, Any]:
        info = layer_info(self.volume, self.side_px, levels=self.levels)
        for level, scale in enumerate(info["scales"]):
            scale["chunk_sizes"] = [[self.side_px >> level] * 2 + [self.stored_sections]]
        return info

    @property
    def levels(self) -> int:
        """Each halves x and y, as far as the chunks divide."""
        return sum(self.side_px % 2**level == 0 for level in range(_MESHING_LEVEL + 1))

    def group_of(self, table: pd.DataFrame, suffix: str = "") -> pd.Series:
        """A group is a square of chunks, and one task."""
        x, y, z = (table[axis + suffix] for axis in _AXES)
        return (z * self.counts[1] + y // _GROUP_SIDE) * self.counts[0] + x // _GROUP_SIDE

    def planes_of(self, chunk_z: int) -> range:
        return range(self.volume.depth)[chunk_z * self.sections :][: self.sections]

    def path(self, name: str, number: int) -> Path:
        return self.scratch / f"{number}.{name}.parquet"

    def relabel_group(self, group: tuple[int, pd.DataFrame]) -> list[Path]:
        pieces = pd.concat(map(self._relabel, group[1][_AXES].to_numpy().tolist()))
        return [write_grouped(self.path("pieces", group[0]), pieces, "z")]

    def _relabel(self, chunk: Sequence[int]) -> pd.DataFrame:
        """A supervoxel may not span chunks, so each chunk gives its part an id of its own."""
        x, y, z = chunk
        box = Box.of((self.side_px,) * 2, y * self.side_px, x * self.side_px)
        box, planes = box.intersect(self.volume.box()), self.planes_of(z)
        last = 1
        for index in chunk:
            last = last << self.bits | index
        last <<= 64 - _LAYER_BITS - 3 * self.bits
        layers = [open_layer(self.folder / "supervoxels", self.info, n) for n in range(self.levels)]
        tables = []
        for start in range(0, len(planes), self.stored_sections):
            own = planes[start : start + self.stored_sections]
            labels = self.volume.read_planes(own, box)
            ids = np.setdiff1d(fastremap.unique(labels), np.zeros(1, np.uint64))
            graphene = np.arange(last + 1, last + 1 + len(ids), dtype=np.uint64)
            last += len(ids)
            fastremap.remap(
                labels, dict(zip([0, *ids], [0, *graphene], strict=True)), in_place=True
            )
            for level, layer in enumerate(layers):
                if level:
                    labels = np.array([halve(plane, is_labels=True) for plane in labels])
                placed = Box.of(labels.shape, box.top >> level, box.left >> level)
                layer[*placed.slices[::-1], own.start : own.stop] = labels.T[..., None]
            tables.append(
                pd.DataFrame(
                    {"id": ids, "graphene": graphene, "z": (ids >> SECTION_SHIFT).astype(int)}
                )
            )
        return pd.concat(tables).assign(**dict(zip(_AXES, chunk, strict=True)))

    def pieces(self, z: int, groups: Sequence[int]) -> pd.DataFrame:
        """Of one section, with their neurons."""
        table = pd.concat(load_part(self.path("pieces", group), "z", z) for group in groups)
        return table.drop(columns="z").assign(neuron=self.assignment.of(table.id))

    def place_edges(self, section: tuple[int, Mapping[int, Sequence[int]], pd.DataFrame]) -> None:
        """Given the groups of this section and of the earlier ones that it links to, and joins."""
        z, groups, joins = section
        pieces = pd.concat((self.pieces(*each) for each in groups.items()), ignore_index=True)
        links = pd.concat([section_edges(self.edges, z)[list(EDGES)], joins])
        edges = _chunk_edges(pieces, links.drop_duplicates(["a", "b"]), z)
        write_grouped(self.path("edges", z), edges.assign(group=self.group_of(edges)), "group")

    def write_group(self, group: tuple[int, Sequence[int]]) -> pd.DataFrame:
        """From these sections' edges. Returns how its neurons connect."""
        number, planes = group
        edges = pd.concat(load_part(self.path("edges", z), "group", number) for z in planes)
        # Ingest takes its nodes from the edges, so a supervoxel without any keeps one to itself.
        is_self = edges.graphene == edges.graphene_2
        linked = np.r_[edges.graphene[~is_self], edges.graphene_2[~is_self]]
        edges = edges[~is_self | ~edges.graphene.isin(linked)]
        for chunk, own in edges.groupby(_AXES):
            name = "_".join(map(str, chunk))
            content = imagecodecs.zstd_encode(edges_message(own))
            write_bytes(self.folder / "edges" / f"edges_{name}.proto.zst", bytes(content))
            write_bytes(
                self.folder / "components" / f"components_{name}.proto", components_message(own)
            )
        return _parts(edges, self.group_of(edges, "_2") != number)


def export_cave(
    supervoxels: Volume,
    edges: Path,
    joins: Path | None,
    assignment: Assignment,
    planes: Sequence[int],
    chunk_size: Sequence[int],
    out: Path,
    workers: Workers,
) -> None:
    """`chunk_size` is a width in pixels and a depth in sections."""
    side_px, sections = chunk_size
    with building(out, workers) as folder:
        chunks = _Chunks(supervoxels, edges, assignment, side_px, sections, folder, workers.scratch)
        _write_chunks(chunks, _joins_as_edges(joins, assignment), planes, workers)
        write_bytes(folder / "ingest.yaml", _ingest_settings(chunks, out).encode())


def _joins_as_edges(joins: Path | None, assignment: Assignment) -> pd.DataFrame:
    """Those that were made. One across a gap follows no edge of the graph, and CAVE needs one."""
    table = (
        load_table(joins, JOINS) if joins else pd.DataFrame(columns=list(JOINS), dtype=np.uint64)
    )
    table = table[(table.is_choice > 0) & (assignment.of(table.a) == assignment.of(table.b))]
    ends = {"a": np.minimum(table.a, table.b), "b": np.maximum(table.a, table.b)}
    return pd.DataFrame(ends).assign(step=0, pixels=1, score=table.probability, weight=1.0)


def _write_chunks(
    chunks: _Chunks, joins: pd.DataFrame, planes: Sequence[int], workers: Workers
) -> None:
    if chunks.levels <= _MESHING_LEVEL:
        log.warning("CAVE meshes at a quarter of the size. Make export.cave_chunk a multiple of 4.")
    every = pd.DataFrame(product(*map(range, chunks.counts)), columns=_AXES)
    groups = list(every.groupby(chunks.group_of(every)))
    workers.finish(chunks.relabel_group, groups, "graphene ids")
    open_layer(chunks.folder / "supervoxels", chunks.info, 0).commit_info()
    in_slab = chunks.group_of(every).groupby(every.cz).unique()
    groups_at = {z: in_slab[z // chunks.sections].tolist() for z in planes}
    ends_in = plane_of(joins.b)
    joins_in = {z: joins[ends_in == z] for z in planes}
    linked = {
        z: sorted(
            {*planes[max(rank - LINK_DEPTH, 0) : rank + 1], *plane_of(joins_in[z].a).tolist()}
        )
        for rank, z in enumerate(planes)
    }
    sections = [(z, {p: groups_at[p] for p in linked[z]}, joins_in[z]) for z in planes]
    workers.map(chunks.place_edges, sections, "edges")
    write_parts(
        chunks.folder / "ids.parquet",
        (chunks.pieces(z, groups_at[z])[["graphene", "id", "neuron"]] for z in planes),
    )
    sections_of: dict[int, set[int]] = {}
    for z in planes:
        for group in chain(*(groups_at[other] for other in linked[z])):
            sections_of.setdefault(group, set()).add(z)
    written = workers.map(
        chunks.write_group, [(n, sorted(z)) for n, z in sections_of.items()], "chunk edges"
    )
    if apart := _neurons_apart(pd.concat(written)):
        log.warning("%d neurons have parts that do not touch. Merge those again in CAVE.", apart)


def _chunk_edges(pieces: pd.DataFrame, edges: pd.DataFrame, z: int) -> pd.DataFrame:
    """A row for each edge in each chunk that holds an end of it, with that end first.

    Each piece of section `z` also gets an edge to itself.
    """
    far = pieces.add_suffix("_2")

    def placed(pairs: pd.DataFrame) -> pd.DataFrame:
        pairs = pairs.merge(pieces, left_on="a", right_on="id").merge(
            far, left_on="b", right_on="id_2"
        )
        apart = sum((pairs[axis] - pairs[f"{axis}_2"]).abs() for axis in _AXES)
        return pairs.assign(apart=apart)[apart <= 1]

    contacts = placed(edges).sort_values("apart", kind="stable").drop_duplicates(["a", "b"])
    contacts["kind"] = np.where(contacts.apart == 0, "in", "between")
    ids = pieces.id[pieces.id.to_numpy() >> SECTION_SHIFT == z].unique()
    selves = placed(pd.DataFrame({"a": ids, "b": ids, "score": np.inf, "pixels": 0}))
    cuts = selves[selves.graphene < selves.graphene_2].assign(kind="cross")
    linked = pd.concat([contacts, cuts], ignore_index=True)
    alone = selves[selves.apart == 0]
    swapped = {name: f"{name}_2" for name in pieces} | {f"{name}_2": name for name in pieces}
    mirrored = linked[linked.apart == 1].rename(columns=swapped)
    return pd.concat([linked, mirrored, alone.assign(kind="in", score=1.0)], ignore_index=True)


def _parts(edges: pd.DataFrame, leaves_group: pd.Series) -> pd.DataFrame:
    """A `node` of each connected `part` of a neuron, and the nodes that other groups know too."""
    ids, ends = np.unique(np.r_[edges.graphene, edges.graphene_2], return_inverse=True)
    ends, is_active = ends.reshape(2, -1).T, (edges.neuron == edges.neuron_2).to_numpy()
    components = connect(len(ids), ends[is_active])
    part = ids[np.unique(components, return_index=True)[1][components]]
    own = pd.DataFrame(
        {"node": part[ends[:, 0]], "part": part[ends[:, 0]], "neuron": edges.neuron.to_numpy()}
    )
    crossing = is_active & leaves_group.to_numpy()
    shared = (own[crossing].assign(node=ids[end[crossing]]) for end in ends.T)
    return pd.concat([own, *shared]).drop_duplicates()


def _neurons_apart(parts: pd.DataFrame) -> int:
    """Ingest joins supervoxels along edges only, and a person's merge may follow none."""
    ids, ends = np.unique(np.r_[parts.node, parts.part], return_inverse=True)
    ends = ends.reshape(2, -1).T
    components = pd.Series(connect(len(ids), ends)[ends[:, 0]])
    return int((components.groupby(parts.neuron.to_numpy()).nunique() > 1).sum())


def _ingest_settings(chunks: _Chunks, folder: Path) -> str:
    places = {"EDGES": "edges", "COMPONENTS": "components", "WATERSHED": "supervoxels"}
    settings = {
        "data_source": {key: f"file://{folder / name}" for key, name in places.items()}
        | {"DATA_VERSION": 4},
        "graph_config": {
            "CHUNK_SIZE": [chunks.side_px, chunks.side_px, chunks.sections],
            "FANOUT": 2,
            "SPATIAL_BITS": chunks.bits,
            "LAYER_ID_BITS": _LAYER_BITS,
        },
        "backend_client": {"TYPE": "bigtable", "CONFIG": {}},
    }
    remark = "# Point data_source at the uploaded folders, and fill in backend_client.CONFIG.\n"
    return remark + yaml.safe_dump(settings, sort_keys=False)


def open_layer(folder: Path, info: dict[str, Any], level: int) -> Any:
    # Compressed chunks get a .gz suffix that no viewer asks for.
    return CloudVolume(
        f"file://{folder}", level, info=info, compress=False, progress=False, provenance={}
    )
