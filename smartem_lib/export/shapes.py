"""Meshes and skeletons of the neurons, in nanometres from the volume's corner."""

import json
import math
import shutil
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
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
from smartem_lib.segment.slabs import NO_SECTION, unbroken_runs
from smartem_lib.store.results import Results
from smartem_lib.store.tables import load_table
from smartem_lib.store.volume import Volume

_BLOCK_PX = 384
_BLOCK_SECTIONS = 128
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
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
    neurons, volume = load_table(results.table("neurons")), Volume(results.volume("neurons"))
    chosen = neurons.neuron[np.argsort(neurons["name"] == "", kind="stable")][:count]
    level = round(math.log2(pixel_nm / volume.voxel_nm[1]))
    level = min(max(level, 0), volume.levels - 1)
    maker = _Maker(volume, level, planes, chosen.to_numpy(), layer / "mesh")
    pieces, fragments = defaultdict(list), defaultdict(list)
    for names, skeletons in workers.stream(maker, maker.blocks(), "shapes"):
        for neuron, name in names.items():
            fragments[neuron].append(name)
        for neuron, skeleton in skeletons.items():
            pieces[neuron].append(skeleton)
    for neuron, files in fragments.items():
        (layer / "mesh" / f"{neuron}:0").write_text(json.dumps({"fragments": files}))
    for neuron, skeleton in zip(
        pieces, workers.stream(_joined, list(pieces.values()), "skeletons"), strict=True
    ):
        (layer / "skeletons" / str(neuron)).write_bytes(_as_precomputed(skeleton))
        (swc / f"{neuron}.swc").write_text(as_swc(skeleton))
    (layer / "mesh" / "info").write_text(json.dumps({"@type": "neuroglancer_legacy_mesh"}))
    (layer / "skeletons" / "info").write_text(json.dumps(_SKELETON_INFO))
    return {"meshes": len(fragments), "skeletons": len(pieces)}


@dataclass(frozen=True)
class _Maker:
    volume: Volume
    level: int
    planes: Sequence[int]
    chosen: np.ndarray
    mesh_folder: Path

    def blocks(self) -> list[tuple[int, Box]]:
        """They start one voxel outside the volume, which closes the meshes there."""
        blocks, frame = [], self.volume.box(self.level)
        for z in range(-1, self.volume.depth if len(self.chosen) else -1, _BLOCK_SECTIONS):
            planes = self._standing_in(z)
            filled = [box.grow(1) for box in self.volume.filled_blocks(set(planes), self.level)]
            blocks += [
                (z, box)
                for box in frame._replace(top=-1, left=-1).blocks(_BLOCK_PX)
                if any(box.intersect(other).area for other in filled)
            ]
        return blocks

    def _standing_in(self, first_z: int) -> list[int]:
        """A missing section repeats the one before it, so that shapes run on through it."""
        shown = {
            z: run[bisect_right(run, z) - 1]
            for run in unbroken_runs(self.planes)
            for z in range(run[0], run[-1] + 1)
        }
        last_z = min(first_z + _BLOCK_SECTIONS, self.volume.depth)
        return [shown.get(z, NO_SECTION) for z in range(first_z, last_z + 1)]

    def __call__(self, block: tuple[int, Box]) -> tuple[dict[int, str], dict[int, Skeleton]]:
        z, box = block
        # Neighbouring blocks share a face, where their meshes and skeletons meet.
        shared = box.with_next()
        labels = self.volume.read_planes(self._standing_in(z), shared, self.level).T
        labels = fastremap.mask_except(labels, self.chosen.tolist())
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
        return names, skeletons


def _joined(pieces: list[Skeleton]) -> Skeleton:
    skeleton = Skeleton.simple_merge(pieces).consolidate()
    if len(pieces) > 1:
        skeleton = kimimaro.postprocess(skeleton, dust_threshold=0, tick_threshold=_TICK_NM)
    return kimimaro.join_close_components(skeleton, radius=_JOIN_NM)


def _as_precomputed(skeleton: Skeleton) -> bytes:
    attributes = _SKELETON_INFO["vertex_attributes"]
    slim = Skeleton(skeleton.vertices, skeleton.edges, skeleton.radii, extra_attributes=attributes)
    return bytes(slim.to_precomputed())


def as_swc(skeleton: Skeleton) -> str:
    """Parents come before their children. Parts that do not touch each have a root."""
    # osteoid's writer stamps each file with the time, and drops a node that has no edge.
    count, edges = len(skeleton.vertices), skeleton.edges.astype(np.int64)
    roots = np.unique(connect(count, edges), return_index=True)[1]
    # One further node holds all the roots, so that a single walk orders every part.
    edges = np.r_[edges, np.column_stack([np.full(len(roots), count), roots])]
    tree = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (count + 1,) * 2)
    order, parents = breadth_first_order(tree.tocsr(), count, directed=False)
    number = np.argsort(order)
    lines = ["# id type x y z radius parent, in nanometres"]
    for node in order[1:]:
        x, y, z = skeleton.vertices[node]
        radius, parent = skeleton.radii[node], number[parents[node]] or -1
        lines.append(f"{number[node]} 0 {x:.1f} {y:.1f} {z:.1f} {radius:.1f} {parent}")
    return "\n".join([*lines, ""])
