"""IMAGEHOMOGENIZER: make fused images look like uniform slow scans.

It works on the aligned volume, where tiles no longer overlap and need no second rendering.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import STANDARD
from smartem_lib.core.workers import Workers
from smartem_lib.nets.grid import NetworkGrid
from smartem_lib.nets.inputs import noise_factor
from smartem_lib.nets.model import Model, load_model
from smartem_lib.store.filling import fill_by_pieces, filling
from smartem_lib.store.volume import Volume

_WINDOW_PX = 256
_MOST_WINDOWS = 16
_MOST_PROBES = 1000


@dataclass(frozen=True)
class Homogenizer:
    model: Path
    fused: Volume
    dwell: Volume

    def noise_of(self, z: int) -> float:
        """At a dwell of 1 ns. It is one number for a section, so that no block's edge shows."""
        level = self.fused.level_up_to(z, self.fused.level_within(2 * _WINDOW_PX))
        imaged = np.argwhere(self.fused.read(z, level=level)) * 2**level
        corners = np.unique(imaged[:: len(imaged) // _MOST_PROBES + 1] // _WINDOW_PX, axis=0)
        corners = _WINDOW_PX * corners[:: len(corners) // _MOST_WINDOWS + 1]
        windows = (Box.of((_WINDOW_PX,) * 2, *corner) for corner in corners.tolist())
        found = [noise_factor(self._planes(z, self._grid(window))) for window in windows]
        return float(np.median(found or [0]))

    def piece(self, noise: float, z: int, piece: Box) -> np.ndarray:
        imaged = self.fused.read(z, piece) > 0
        shown = np.zeros(piece.shape, np.uint8)
        if (box := Box.around_mask(imaged)).area:
            grid = self._grid(box.shift(*piece.origin))
            planes = self._planes(z, grid)
            planes[1] *= noise
            slow = (planes[0] + self._network()(planes)[0]) * STANDARD.contrast + STANDARD.mean
            slow = cv2.convertScaleAbs(grid.over_box(slow.clip(0), cv2.INTER_CUBIC))
            # 0 is kept for what was not imaged.
            shown[box.slices] = np.maximum(slow, 1) * imaged[box.slices]
        return shown

    def _network(self) -> Model:
        return load_model(self.model, "slow scan")

    def _grid(self, box: Box) -> NetworkGrid:
        """Pixels that are finer than those the model learned from are averaged, to save time."""
        network = self._network()
        scale = max(1 / network.working_factor(self.fused.voxel_nm[1]), 1)
        return NetworkGrid.over(box, self.fused.box(), network, scale)

    def _planes(self, z: int, grid: NetworkGrid) -> np.ndarray:
        """As `network_input` gives them, but for the noise's factor."""
        image, dwell_ns = (volume.read(z, grid.source) for volume in (self.fused, self.dwell))
        planes = np.array([grid.averaged(image), grid.picked(dwell_ns)], np.float32)
        planes[0] = (planes[0] - STANDARD.mean) / STANDARD.contrast
        planes[1] = 1 / np.sqrt(np.maximum(planes[1], 1))
        planes *= grid.imaged(image)
        return planes


def homogenize_planes(
    homogenizer: Homogenizer, planes: Sequence[int], inventory: Path, workers: Workers
) -> None:
    with filling([inventory], planes, workers) as (volume,):
        for z in planes:
            made = partial(homogenizer.piece, homogenizer.noise_of(z))
            blocks = [(z, box) for box in homogenizer.fused.filled_blocks([z])]
            fill_by_pieces(volume, made, blocks, workers, f"homogenize z={z}")
