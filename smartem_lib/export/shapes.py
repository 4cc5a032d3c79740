"""Meshes and skeletons of the neurons, in nanometres from the volume's corner."""

import json
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import fastremap
import kimimaro
import numpy as np
import pandas as pd
import zmesh
from osteoid import Skeleton

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.export.meshes import MESH_INFO, write_mesh
from smartem_lib.segment.slabs import NO_SECTION, unbroken_runs
from smartem_lib.store.arrays import load_arrays, save_arrays
from smartem_lib.store.inventory import building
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
    volume: Volume,
    neurons: pd.DataFrame,
    planes: Sequence[int],
    count: int,
    pixel_nm: float,
    meshes_out: Path,
    skeletons_out: Path,
    swc_out: Path,
    ply_out: Path,
    workers: Workers,
) -> pd.DataFrame:
    """For `count` neurons: named ones first, then the largest. Returns their path lengths."""
    ranked = neurons.assign(is_named=neurons["name"] != "")
    ranked = ranked.sort_values(["is_named", "voxels"], ascending=False, kind="stable")
    level = round(math.log2(pixel_nm / volume.voxel_nm[1]))
    level = min(max(level, 0), volume.levels - 1)
    with (
        building(meshes_out, workers) as meshes,
        building(skeletons_out, workers) as skeletons,
        building(swc_out, workers) as swc,
        building(ply_out, workers) as ply,
    ):
        maker = _Maker(volume, level, planes, ranked.neuron.to_numpy()[:count], workers.scratch)
        blocks = list(maker.blocks(workers.scratch)) if count else []
        workers.finish(maker, blocks, "shapes")
        parts, fragments = defaultdict(list), defaultdict(list)
        for _, _, path in blocks:
            stored = load_arrays(path)
            for neuron, name in zip(
                stored["meshed"].tolist(), stored["fragments"].tolist(), strict=True
            ):
                fragments[neuron].append(workers.scratch / name)
            for neuron in stored["traced"].tolist():
                parts[neuron].append(path)
        traced = sorted(parts.items())
        starts = range(0, len(traced), _NEURONS_PER_TASK)
        bundles = [dict(traced[start : start + _NEURONS_PER_TASK]) for start in starts]
        workers.finish(partial(_write_skeletons, skeletons, swc), bundles, "skeletons")
        workers.finish(partial(write_mesh, meshes, ply), list(fragments.items()), "meshes")
        (meshes / "info").write_text(json.dumps(MESH_INFO))
        (skeletons / "info").write_text(json.dumps(_SKELETON_INFO))
        lengths_um = [_path_length_um(skeletons / str(neuron)) for neuron, _ in traced]
    return pd.DataFrame(
        {"neuron": np.array(sorted(parts), np.uint64), "path_length_um": lengths_um}
    )


def _path_length_um(skeleton: Path) -> float:
    attributes = _SKELETON_INFO["vertex_attributes"]
    stored = Skeleton.from_precomputed(skeleton.read_bytes(), vertex_attributes=attributes)
    steps = np.diff(stored.vertices[stored.edges.astype(int).reshape(-1, 2)], axis=1)
    return float(np.linalg.norm(steps, axis=-1).sum() / 1000)


@dataclass(frozen=True)
class _Maker:
    volume: Volume
    level: int
    planes: Sequence[int]
    chosen: np.ndarray
    mesh_folder: Path

    def blocks(self, scratch: Path) -> Iterator[tuple[int, Box, Path]]:
        """They start one voxel outside the volume, which closes the meshes there."""
        boxes = list(self.volume.box(self.level)._replace(top=-1, left=-1).blocks(_BLOCK_PX))
        for first_z in range(-1, self.volume.depth, _BLOCK_SECTIONS):
            planes = set(self._standing_in(first_z)) - {NO_SECTION}
            filled = self.volume.filled_blocks(planes, self.level)
            for box in boxes:
                if any(box.with_next().intersect(other).area for other in filled):
                    yield first_z, box, scratch / f"{first_z}_{box.top}_{box.left}"

    def _standing_in(self, first_z: int) -> list[int]:
        """A missing section repeats the one before it, so that shapes run on through it."""
        shown = {
            z: run[bisect_right(run, z) - 1]
            for run in unbroken_runs(self.planes)
            for z in range(run[0], run[-1] + 1)
        }
        last_z = min(first_z + _BLOCK_SECTIONS, self.volume.depth)
        return [shown.get(z, NO_SECTION) for z in range(first_z, last_z + 1)]

    def __call__(self, block: tuple[int, Box, Path]) -> list[Path]:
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
            names[neuron] = f"mesh_{neuron}_{z + 1}_{box.top + 1}_{box.left + 1}"
            (self.mesh_folder / names[neuron]).write_bytes(mesh.to_precomputed())
        skeletons = kimimaro.skeletonize(
            labels, _TEASAR, voxel_nm, dust_threshold=0, progress=False
        )
        for skeleton in skeletons.values():
            skeleton.vertices += first_centre_nm
        encoded = [_as_precomputed(each, each.edges) for each in skeletons.values()]
        arrays = {
            "skeletons": np.frombuffer(b"".join(encoded), np.uint8),
            "ends": np.cumsum([0, *map(len, encoded)]),
        }
        save_arrays(
            path,
            meshed=np.array(list(names), np.uint64),
            fragments=list(names.values()),
            traced=np.array(list(skeletons), np.uint64),
            **arrays,
        )
        return [path, *(self.mesh_folder / name for name in names.values())]


def _write_skeletons(layer: Path, swc: Path, blocks_of: Mapping[int, Sequence[Path]]) -> list[Path]:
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
        order, parents = _walk(skeleton)
        # navis takes each edge as (parent, child), and loses those that run the other way.
        children = np.flatnonzero(parents >= 0)
        edges = np.column_stack([parents[children], children])
        (layer / str(neuron)).write_bytes(_as_precomputed(skeleton, edges))
        (swc / f"{neuron}.swc").write_text(_as_swc(skeleton, order, parents))
    return [path for n in blocks_of for path in (layer / str(n), swc / f"{n}.swc")]


def _joined(pieces: list[Skeleton]) -> Skeleton:
    skeleton = pieces[0]
    if len(pieces) > 1:
        skeleton = Skeleton.simple_merge(pieces).consolidate()
        skeleton = kimimaro.postprocess(skeleton, dust_threshold=0, tick_threshold=_TICK_NM)
    elif len(skeleton.edges) == len(skeleton.vertices) - 1:
        return skeleton  # One tree already.
    return kimimaro.join_close_components(skeleton, radius=_JOIN_NM)


def _as_precomputed(skeleton: Skeleton, edges: np.ndarray) -> bytes:
    attributes, edges = _SKELETON_INFO["vertex_attributes"], edges.astype(np.uint32)
    slim = Skeleton(skeleton.vertices, edges, skeleton.radii, extra_attributes=attributes)
    return bytes(slim.to_precomputed())


def _walk(skeleton: Skeleton) -> tuple[list[int], np.ndarray]:
    """The nodes with parents before their children, and each node's parent or else -1."""
    # Most skeletons are so small that a graph library's own checks would take longer than this.
    neighbours: list[list[int]] = [[] for _ in range(len(skeleton.vertices))]
    for a, b in skeleton.edges.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    parents: dict[int, int] = {}
    for root in range(len(neighbours)):
        reached = [(root, -1)]
        while reached:
            node, parent = reached.pop()
            if node not in parents:
                parents[node] = parent
                reached += [(other, node) for other in neighbours[node]]
    return list(parents), np.array([parents[node] for node in range(len(neighbours))], int)


def _as_swc(skeleton: Skeleton, order: Sequence[int], parents: np.ndarray) -> str:
    """Parts that do not touch each have a root."""
    # osteoid's writer stamps each file with the time, and drops a node that has no edge.
    number = np.argsort(order) + 1
    links = np.where(parents >= 0, number[parents], -1)
    rows = np.column_stack([number, skeleton.vertices, skeleton.radii, links])[order].tolist()
    # navis reads the units from a line of exactly this form.
    lines = ["# id type x y z radius parent, in nanometres", '# Meta: {"units": "1 nanometer"}']
    lines += ["{:.0f} 0 {:.1f} {:.1f} {:.1f} {:.1f} {:.0f}".format(*row) for row in rows]
    return "\n".join([*lines, ""])
