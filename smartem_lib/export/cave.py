"""Files for ingest into CAVE's PyChunkedGraph: supervoxels with graphene ids, edges, components."""

import math
import shutil
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import fastremap
import imagecodecs
import numpy as np
import pandas as pd
import yaml

from smartem_lib.core.files import write_bytes
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log, progress
from smartem_lib.core.workers import Workers
from smartem_lib.export.cave_messages import components_message, edges_message
from smartem_lib.export.precomputed import layer_info, open_layer
from smartem_lib.segment.graph import connect
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_table, write_table
from smartem_lib.store.volume import Volume

_AXES = ["cx", "cy", "cz"]
_DEFAULT_SPATIAL_BITS = 10
_LAYER_BITS = 8


@dataclass(frozen=True)
class _Chunks:
    volume: Volume
    side_px: int
    sections: int
    folder: Path

    @property
    def counts(self) -> list[int]:
        rows, columns = self.volume.box().shape
        sizes = (columns, self.side_px), (rows, self.side_px), (self.volume.depth, self.sections)
        return [math.ceil(size / step) for size, step in sizes]

    @property
    def bits(self) -> int:
        return max(_DEFAULT_SPATIAL_BITS, max(self.counts).bit_length())

    @property
    def info(self) -> dict[str, Any]:
        info = layer_info(self.volume, self.side_px)
        return info | {"scales": info["scales"][:1]}

    def relabel(self, chunk: tuple[int, ...]) -> pd.DataFrame:
        """A supervoxel may not span chunks, so each chunk gives its part an id of its own."""
        x, y, z = chunk
        box = Box.of((self.side_px,) * 2, y * self.side_px, x * self.side_px)
        box, planes = box.intersect(self.volume.box()), range(self.volume.depth)
        last = 1
        for index in chunk:
            last = last << self.bits | index
        last <<= 64 - _LAYER_BITS - 3 * self.bits
        layer, tables = open_layer(self.folder / "supervoxels", self.info, 0), []
        for plane in planes[z * self.sections :][: self.sections]:
            labels = self.volume.read(plane, box)
            ids = np.setdiff1d(fastremap.unique(labels), np.zeros(1, np.uint64))
            graphene = np.arange(last + 1, last + 1 + len(ids), dtype=np.uint64)
            last += len(ids)
            labels = fastremap.remap(labels, dict(zip([0, *ids], [0, *graphene], strict=True)))
            layer[*box.slices[::-1], plane : plane + 1] = np.asfortranarray(labels.T[..., None])
            tables.append(pd.DataFrame({"id": ids, "graphene": graphene}))
        return pd.concat(tables).assign(**dict(zip(_AXES, chunk, strict=True)))


def export_cave(results: Results, chunk_size: tuple[int, int], workers: Workers) -> dict[str, int]:
    """`chunk_size` is a width in pixels and a depth in sections."""
    folder = results.root / "cave"
    shutil.rmtree(folder, ignore_errors=True)
    chunks = _Chunks(Volume(results.volume("supervoxels")), *chunk_size, folder)
    every = list(product(*map(range, chunks.counts)))
    pieces = pd.concat(workers.map(chunks.relabel, every, "graphene ids"), ignore_index=True)
    open_layer(folder / "supervoxels", chunks.info, 0).commit_info()
    pieces = pieces.merge(load_table(results.graph("assignment")))
    write_table(folder / "ids.parquet", pieces[["graphene", "id", "neuron"]])
    edges = _chunk_edges(pieces, load_table(results.graph("edges")))
    by_chunk = edges.groupby(_AXES)
    for chunk, own in progress(by_chunk, "chunk edges", len(by_chunk)):
        name = "_".join(map(str, chunk))
        content = imagecodecs.zstd_encode(edges_message(own))
        write_bytes(folder / "edges" / f"edges_{name}.proto.zst", bytes(content))
        write_bytes(folder / "components" / f"components_{name}.proto", components_message(own))
    write_bytes(folder / "ingest.yaml", _ingest_settings(chunks).encode())
    if apart := _neurons_apart(pieces, edges):
        log.warning("%d neurons have parts that do not touch. Merge those again in CAVE.", apart)
    return {"chunks": len(by_chunk), "neurons_in_parts": apart}


def _chunk_edges(pieces: pd.DataFrame, edges: pd.DataFrame) -> pd.DataFrame:
    """A row for each edge in each chunk that holds an end of it, with that end first."""
    far = pieces.add_suffix("_2")

    def placed(pairs: pd.DataFrame) -> pd.DataFrame:
        pairs = pairs.merge(pieces, left_on="a", right_on="id").merge(
            far, left_on="b", right_on="id_2"
        )
        apart = sum((pairs[axis] - pairs[f"{axis}_2"]).abs() for axis in _AXES)
        return pairs.assign(apart=apart)[apart <= 1]

    contacts = placed(edges).sort_values("apart", kind="stable").drop_duplicates(["a", "b"])
    contacts["kind"] = np.where(contacts.apart == 0, "in", "between")
    ids = pieces.id.unique()
    selves = placed(pd.DataFrame({"a": ids, "b": ids, "score": np.inf, "pixels": 0}))
    cuts = selves[selves.graphene < selves.graphene_2].assign(kind="cross")
    linked = pd.concat([contacts, cuts], ignore_index=True)
    # Ingest takes its nodes from the edges, so a supervoxel without any gets one to itself.
    alone = selves[
        (selves.apart == 0) & ~selves.graphene.isin(np.r_[linked.graphene, linked.graphene_2])
    ]
    swapped = {name: f"{name}_2" for name in pieces} | {f"{name}_2": name for name in pieces}
    mirrored = linked[linked.apart == 1].rename(columns=swapped)
    return pd.concat([linked, mirrored, alone.assign(kind="in", score=1.0)], ignore_index=True)


def _neurons_apart(pieces: pd.DataFrame, edges: pd.DataFrame) -> int:
    """Ingest joins supervoxels along edges only, and a person's merge may follow none."""
    active, index = edges[edges.neuron == edges.neuron_2], pd.Index(pieces.graphene)
    ends = np.column_stack([index.get_indexer(active[end]) for end in ("graphene", "graphene_2")])
    return int((pd.Series(connect(len(pieces), ends)).groupby(pieces.neuron).nunique() > 1).sum())


def _ingest_settings(chunks: _Chunks) -> str:
    places = {"EDGES": "edges", "COMPONENTS": "components", "WATERSHED": "supervoxels"}
    settings = {
        "data_source": {key: f"file://{chunks.folder / name}" for key, name in places.items()}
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
