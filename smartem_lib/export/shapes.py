"""Meshes and skeletons of the neurons, in nanometres from the volume's corner."""

import json
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from zipfile import ZipFile

import fastremap
import kimimaro
import numpy as np
import pandas as pd
import zmesh

from smartem_lib.core.files import replacing
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.export.meshes import MESH_INFO, write_mesh
from smartem_lib.export.skeletons import (
    SKELETON_INFO,
    as_precomputed,
    path_length_um,
    write_skeleton,
)
from smartem_lib.segment.slabs import NO_SECTION, unbroken_runs
from smartem_lib.store.inventory import building, building_beside_others
from smartem_lib.store.volume import Volume

_BLOCK_PX = 384
_BLOCK_SECTIONS = 128
_PIECES_PER_TASK = 200
_OPEN_BLOCKS = 32
_MESH, _SKELETON = ".mesh", ".skeleton"
_MESH_REDUCTION = 30
_TEASAR = {"scale": 1.5, "const": 300, "pdrf_scale": 100_000, "pdrf_exponent": 4}


def export_shapes(
    volume: Volume,
    neurons: pd.DataFrame,
    planes: Sequence[int],
    count: int,
    pixel_nm: float,
    meshes_out: Path,
    skeletons_out: Path,
    swc_inventory: Path,
    ply_inventory: Path,
    workers: Workers,
) -> pd.DataFrame:
    """For `count` neurons: named ones first, then the largest, but no fragment without a name.

    Returns their path lengths.
    """
    ranked = neurons.assign(is_named=neurons["name"] != "")
    if "is_fragment" in ranked:
        ranked = ranked[ranked.is_named | ~ranked.is_fragment]
    ranked = ranked.sort_values(["is_named", "voxels"], ascending=False, kind="stable")
    level = round(math.log2(pixel_nm / volume.voxel_nm[1]))
    level = min(max(level, 0), volume.levels - 1)
    with (
        building(meshes_out, workers) as meshes,
        building(skeletons_out, workers) as skeletons,
        building_beside_others(swc_inventory, workers) as swc,
        building_beside_others(ply_inventory, workers) as ply,
    ):
        maker = _Maker(volume, level, planes, ranked.neuron.to_numpy()[:count])
        blocks = list(maker.blocks(workers.scratch)) if len(maker.chosen) else []
        workers.finish(maker, blocks, "shapes")
        blocks_of = defaultdict(list)
        for _, _, path in blocks:
            with ZipFile(path) as pieces:
                for name in pieces.namelist():
                    blocks_of[name].append(path)
        write = partial(_write_shapes, (meshes, ply), (skeletons, swc))
        workers.finish(write, list(_bundles(blocks_of)), "meshes and skeletons")
        (meshes / "info").write_text(json.dumps(MESH_INFO))
        (skeletons / "info").write_text(json.dumps(SKELETON_INFO))
        traced = sorted(int(Path(name).stem) for name in blocks_of if name.endswith(_SKELETON))
        lengths_um = [path_length_um(skeletons / str(neuron)) for neuron in traced]
    return pd.DataFrame({"neuron": np.array(traced, np.uint64), "path_length_um": lengths_um})


def _bundles(blocks_of: Mapping[str, list[Path]]) -> Iterator[dict[str, list[Path]]]:
    """Most shapes take less time than sending them to a worker does."""
    bundle, pieces = {}, 0
    for name, blocks in blocks_of.items():
        bundle[name] = blocks
        if (pieces := pieces + len(blocks)) >= _PIECES_PER_TASK:
            yield bundle
            bundle, pieces = {}, 0
    if bundle:
        yield bundle


@dataclass(frozen=True)
class _Maker:
    volume: Volume
    level: int
    planes: Sequence[int]
    chosen: np.ndarray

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
        mesher = zmesh.Mesher(voxel_nm)
        mesher.mesh(labels)
        with replacing(path) as partial_file, ZipFile(partial_file, "w") as pieces:
            for neuron in mesher.ids():
                mesh = mesher.get(
                    neuron, reduction_factor=_MESH_REDUCTION, max_error=voxel_nm[0] / 2
                )
                mesh.vertices += first_centre_nm
                pieces.writestr(f"{neuron}{_MESH}", mesh.to_precomputed())
            skeletons = kimimaro.skeletonize(
                labels, _TEASAR, voxel_nm, dust_threshold=0, progress=False
            )
            for neuron, skeleton in skeletons.items():
                skeleton.vertices += first_centre_nm
                pieces.writestr(f"{neuron}{_SKELETON}", as_precomputed(skeleton, skeleton.edges))
        return [path]


def _write_shapes(
    mesh_folders: tuple[Path, Path],
    skeleton_folders: tuple[Path, Path],
    blocks_of: Mapping[str, Sequence[Path]],
) -> list[Path]:
    opened, written = lru_cache(maxsize=_OPEN_BLOCKS)(ZipFile), []
    for name, blocks in blocks_of.items():
        neuron, pieces = int(Path(name).stem), [opened(block).read(name) for block in blocks]
        if name.endswith(_MESH):
            written += write_mesh(*mesh_folders, neuron, pieces)
        else:
            written += write_skeleton(*skeleton_folders, neuron, pieces)
    return written
