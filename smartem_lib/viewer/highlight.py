"""The objects that a question is about, as a small segmentation with meshes of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import zmesh

from smartem_lib.core.geometry import Box
from smartem_lib.store.graph import painted
from smartem_lib.store.volume import Volume

COLOURS = ("orange", "blue", "yellow")
"""Of the parts 1, 2 and 3, as the viewer's page draws them."""
_MESH_REACH_NM = 1500
_MESH_PIXEL_NM = 24


@dataclass(frozen=True)
class Highlight:
    supervoxels: Volume
    rows: Callable[[int], pd.DataFrame]
    """For a plane, each supervoxel's `id` with its `neuron`."""
    neurons: Sequence[int]
    """Those that are the parts 1, 2 and 3."""
    centre: Sequence[float]

    def read(self, z: int, box: Box, level: int) -> np.ndarray:
        rows = self.rows(z).drop_duplicates("id", keep="last")
        parts = pd.Index(np.array(self.neurons, np.uint64)).get_indexer(rows.neuron) + 1
        shown = rows.assign(neuron=parts)[(parts > 0) & (rows.neuron > 0)]
        return painted(self.supervoxels.read(z, box, level), shown, np.dtype(np.uint32))

    @cached_property
    def meshes(self) -> dict[int, bytes]:
        """Around the centre. The stored ones know nothing of a split, and fragments have none."""
        (section_nm, pixel_nm), (z, y, x) = self.supervoxels.voxel_nm, map(int, self.centre)
        wanted = max(round(np.log2(_MESH_PIXEL_NM / pixel_nm)), 0)
        level, depth = self.supervoxels.level_up_to(z, wanted), round(_MESH_REACH_NM / section_nm)
        voxel_nm = np.array([pixel_nm * 2**level] * 2 + [section_nm])
        box = Box.of((1, 1), y >> level, x >> level).grow(round(_MESH_REACH_NM / voxel_nm[0]))
        planes = range(max(z - depth, 0), min(z + depth + 1, self.supervoxels.depth))
        parts = np.pad([self.read(plane, box, level) for plane in planes], 1)
        mesher, meshes = zmesh.Mesher(voxel_nm), {}
        mesher.mesh(parts.T)
        for part in mesher.ids():
            mesh = mesher.get(part)
            mesh.vertices += (np.array([box.left, box.top, planes.start]) - 0.5) * voxel_nm
            meshes[int(part)] = mesh.to_precomputed()
        return meshes
