"""Meshes and skeletons of the neurons, in nanometres from the volume's corner."""

import hashlib
import json
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, pairwise
from pathlib import Path

import fastremap
import kimimaro
import numpy as np
import zmesh
from osteoid import Skeleton
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.segment.graph import connect
from smartem_lib.segment.neurons import painted_blocks
from smartem_lib.segment.slabs import NO_SECTION, unbroken_runs
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.filling import plane_key
from smartem_lib.store.progress import Progress, Task, key_of
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

_BLOCK_PX = 384
_BLOCK_SECTIONS = 128
_NEURONS_PER_TASK = 50
_MESH_REDUCTION = 30
_TEASAR = {"scale": 1.5, "const": 300, "pdrf_scale": 100_000, "pdrf_exponent": 4}
_TICK_NM = 200
_JOIN_NM = 300
_SKELETON_INFO = {
    "@type": "neuroglancer_skeletons",
    "transform": np.eye(3, 4).ravel().tolist(),
    "vertex_attributes": [{"id": "radius", "data_type": "float32", "num_components": 1}],
}


def export_shapes(
    results: Results, planes: Sequence[int], count: int, pixel_nm: float, workers: Workers
) -> dict[str, int]:
    """For `count` neurons: named ones first, then the largest."""
    layer, swc = results.root / "precomputed" / "neurons", results.root / "skeletons"
    for folder in (layer / "mesh", layer / "skeletons", swc):
        folder.mkdir(parents=True, exist_ok=True)
    neurons, volume = load_table(results.table("neurons")), Volume(results.volume("neurons"))
    chosen = neurons.neuron[np.argsort(neurons["name"] == "", kind="stable")][:count].to_numpy()
    level = round(math.log2(pixel_nm / volume.voxel_nm[1]))
    level = min(max(level, 0), volume.levels - 1)
    maker, progress = (
        _Maker(volume, level, planes, chosen, layer / "mesh"),
        Progress(results.progress("shapes")),
    )
    blocks = list(maker.tasks(results))
    if not any((layer / "mesh").glob("*_*")):
        progress.forget(progress.read())
    progress.finish(maker, blocks, workers, "shapes")
    parts, fragments = defaultdict(list), defaultdict(list)
    for block in blocks:
        stored = load_arrays(block.file)
        for neuron, name in zip(
            stored["meshed"].tolist(), stored["fragments"].tolist(), strict=True
        ):
            fragments[neuron].append(name)
        for neuron in stored["traced"].tolist():
            parts[neuron].append(block)
    bundles: dict[int, dict[int, list[Task]]] = defaultdict(dict)
    for neuron in sorted(parts):
        bundles[neuron // _NEURONS_PER_TASK][neuron] = parts[neuron]
    joins = [
        Task(
            str(number),
            key_of([(neuron, [block.key for block in own]) for neuron, own in bundle.items()]),
            {neuron: [block.file for block in own] for neuron, own in bundle.items()},
            swc / f"{max(bundle)}.swc",
        )
        for number, bundle in bundles.items()
    ]
    progress.finish(
        partial(_write_skeletons, layer / "skeletons", swc), joins, workers, "skeletons"
    )
    _keep_only(swc, [f"{neuron}.swc" for neuron in parts])
    _keep_only(layer / "skeletons", map(str, parts))
    _keep_only(layer / "mesh", chain(*fragments.values()))
    for neuron, files in fragments.items():
        (layer / "mesh" / f"{neuron}:0").write_text(json.dumps({"fragments": files}))
    (layer / "mesh" / "info").write_text(json.dumps({"@type": "neuroglancer_legacy_mesh"}))
    (layer / "skeletons" / "info").write_text(json.dumps(_SKELETON_INFO))
    return {"meshes": len(fragments), "skeletons": len(parts)}


def _keep_only(folder: Path, names: Iterable[str]) -> None:
    for name in {path.name for path in folder.iterdir()}.difference(names):
        (folder / name).unlink()


@dataclass(frozen=True)
class _Maker:
    volume: Volume
    level: int
    planes: Sequence[int]
    chosen: np.ndarray
    mesh_folder: Path

    def tasks(self, results: Results) -> Iterator[Task]:
        """Blocks start one voxel outside the volume, which closes the meshes there.

        A block is made again only if one of its supervoxels has joined or left a chosen neuron.
        """
        boxes = list(self.volume.box(self.level)._replace(top=-1, left=-1).blocks(_BLOCK_PX))
        edges = np.array([box.with_next() for box in boxes]) << self.level
        for first_z in range(-1, self.volume.depth, _BLOCK_SECTIONS):
            planes, seen = self._standing_in(first_z), defaultdict(list)
            for z in sorted(set(planes) - {NO_SECTION}):
                rendered = plane_key(results, "supervoxels", z)
                for box, neurons in painted_blocks(results, z, self.volume):
                    if (shown := neurons * np.isin(neurons, self.chosen)).any():
                        key = key_of(rendered, hashlib.sha1(shown.data).hexdigest())
                        meets = ((edges[:, :2] < box[2:]) & (edges[:, 2:] > box[:2])).all(axis=1)
                        for number in np.flatnonzero(meets):
                            seen[boxes[number]].append(key)
            for box, keys in seen.items():
                path = results.work(
                    ".shapes", f"{first_z + 1}_{box.top + 1}_{box.left + 1}.npz.zst"
                )
                key = key_of(self.level, self.volume.voxel_nm, planes, keys)
                yield Task(path.name, key, (first_z, box, path), path)

    def _standing_in(self, first_z: int) -> list[int]:
        """A missing section repeats the one before it, so that shapes run on through it."""
        shown = {
            z: run[bisect_right(run, z) - 1]
            for run in unbroken_runs(self.planes)
            for z in range(run[0], run[-1] + 1)
        }
        last_z = min(first_z + _BLOCK_SECTIONS, self.volume.depth)
        return [shown.get(z, NO_SECTION) for z in range(first_z, last_z + 1)]

    def __call__(self, block: tuple[int, Box, Path]) -> None:
        z, box, path = block
        # Neighbouring blocks share a face, where their meshes and skeletons meet.
        shared = box.with_next()
        labels = self.volume.read_planes(self._standing_in(z), shared, self.level).T
        labels = fastremap.mask_except(labels, self.chosen.tolist(), in_place=True)
        section_nm, pixel_nm = self.volume.voxel_nm
        voxel_nm = np.array([pixel_nm * 2**self.level] * 2 + [section_nm])
        first_centre_nm = ((np.array([box.left, box.top, z]) + 0.5) * voxel_nm).astype(np.float32)
        mesher, names = zmesh.Mesher(voxel_nm), {}
        mesher.mesh(labels)
        for neuron in mesher.ids():
            mesh = mesher.get(neuron, reduction_factor=_MESH_REDUCTION, max_error=voxel_nm[0] / 2)
            mesh.vertices += first_centre_nm
            names[neuron] = f"{neuron}_{z + 1}_{box.top + 1}_{box.left + 1}"
            (self.mesh_folder / names[neuron]).write_bytes(mesh.to_precomputed())
        skeletons = kimimaro.skeletonize(
            labels, _TEASAR, voxel_nm, dust_threshold=0, progress=False
        )
        for skeleton in skeletons.values():
            skeleton.vertices += first_centre_nm
        encoded = list(map(_as_precomputed, skeletons.values()))
        arrays = {
            "skeletons": np.frombuffer(b"".join(encoded), np.uint8),
            "ends": np.cumsum([0, *map(len, encoded)]),
        }
        save_arrays(
            path,
            meshed=list(names),
            fragments=list(names.values()),
            traced=list(skeletons),
            **arrays,
        )


def _write_skeletons(layer: Path, swc: Path, blocks_of: Mapping[int, Sequence[Path]]) -> None:
    @cache
    def stored(path: Path) -> dict[int, bytes]:
        arrays = load_arrays(path)
        pieces = (
            arrays["skeletons"][start:end].tobytes() for start, end in pairwise(arrays["ends"])
        )
        return dict(zip(arrays["traced"].tolist(), pieces, strict=True))

    attributes = _SKELETON_INFO["vertex_attributes"]
    for neuron, paths in blocks_of.items():
        pieces = (stored(path)[neuron] for path in paths)
        skeleton = _joined(
            [Skeleton.from_precomputed(p, vertex_attributes=attributes) for p in pieces]
        )
        (layer / str(neuron)).write_bytes(_as_precomputed(skeleton))
        (swc / f"{neuron}.swc").write_text(as_swc(skeleton))


def _joined(pieces: list[Skeleton]) -> Skeleton:
    skeleton = pieces[0]
    if len(pieces) > 1:
        skeleton = Skeleton.simple_merge(pieces).consolidate()
        skeleton = kimimaro.postprocess(skeleton, dust_threshold=0, tick_threshold=_TICK_NM)
    elif len(skeleton.edges) == len(skeleton.vertices) - 1:
        return skeleton  # One tree already.
    return kimimaro.join_close_components(skeleton, radius=_JOIN_NM)


def _as_precomputed(skeleton: Skeleton) -> bytes:
    # navis takes each edge as (parent, child), and loses those that run the other way.
    parents = _walk(skeleton)[1]
    children = np.flatnonzero(parents >= 0)
    edges = np.column_stack([parents[children], children]).astype(np.uint32)
    attributes = _SKELETON_INFO["vertex_attributes"]
    slim = Skeleton(skeleton.vertices, edges, skeleton.radii, extra_attributes=attributes)
    return bytes(slim.to_precomputed())


def _walk(skeleton: Skeleton) -> tuple[np.ndarray, np.ndarray]:
    """The nodes with parents before their children, and each node's parent or else -1."""
    count, edges = len(skeleton.vertices), skeleton.edges.astype(np.int64)
    roots = np.unique(connect(count, edges), return_index=True)[1]
    # One further node holds all the roots, so that a single walk orders every part.
    edges = np.r_[edges, np.column_stack([np.full(len(roots), count), roots])]
    tree = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (count + 1,) * 2)
    order, parents = breadth_first_order(tree.tocsr(), count, directed=False)
    return order[1:], np.where(parents == count, -1, parents)[:count]


def as_swc(skeleton: Skeleton) -> str:
    """Parents come before their children. Parts that do not touch each have a root."""
    # osteoid's writer stamps each file with the time, and drops a node that has no edge.
    order, parents = _walk(skeleton)
    number = np.argsort(order) + 1
    # navis reads the units from a line of exactly this form.
    lines = ["# id type x y z radius parent, in nanometres", '# Meta: {"units": "1 nanometer"}']
    for node in order:
        x, y, z = skeleton.vertices[node]
        radius, parent = skeleton.radii[node], number[parents[node]] if parents[node] >= 0 else -1
        lines.append(f"{number[node]} 0 {x:.1f} {y:.1f} {z:.1f} {radius:.1f} {parent}")
    return "\n".join([*lines, ""])
