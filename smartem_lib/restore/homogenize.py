"""IMAGEHOMOGENIZER: make fused images look like uniform slow scans.

It works on the aligned volume, where tiles no longer overlap and need no second rendering.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import STANDARD
from smartem_lib.core.workers import Workers
from smartem_lib.nets.grid import NetworkGrid
from smartem_lib.nets.inputs import noise_factor
from smartem_lib.nets.model import Model, load_model
from smartem_lib.register.montage import Montages
from smartem_lib.restore.blend import HALO_PX, blended, fitted_weights
from smartem_lib.store.filling import fill_by_pieces, filling
from smartem_lib.store.tiles import PlacedTile
from smartem_lib.store.volume import Volume

_WINDOW_PX = 256
_MOST_WINDOWS = 16
_MOST_CROPS = 2
_RIM_PX = 2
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
        grids = (self._grid(window, self.fused.box()) for window in windows)
        found = [noise_factor(_planes(grid, *self._read(z, grid.source))) for grid in grids]
        return float(np.median(found or [0]))

    def weights_for(self, scans: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Of the blend, from parts of tiles at the volume's levels, with their dwells."""

        def guess(image: np.ndarray, dwell_ns: np.ndarray) -> np.ndarray:
            grid = self._grid(frame := Box.of(image.shape), frame)
            sources = np.zeros((2, *grid.source.shape), np.float32)
            sources[:, *frame.within(grid.source)] = image.clip(1, 255), dwell_ns
            planes = _planes(grid, *sources)
            return self._guess(grid, planes, noise_factor(planes))

        return fitted_weights(scans, guess)

    def piece(self, noise: float, weights: np.ndarray, z: int, piece: Box) -> np.ndarray:
        imaged = self.fused.read(z, piece) > 0
        shown = np.zeros(piece.shape, np.uint8)
        if (box := Box.around_mask(imaged)).area:
            wanted = box.shift(*piece.origin)
            grid = self._grid(wanted.grow(HALO_PX).intersect(self.fused.box()), self.fused.box())
            image, dwell_ns = self._read(z, grid.source)
            guess = self._guess(grid, _planes(grid, image, dwell_ns), noise)
            scan = image[grid.box.within(grid.source)]
            slow = _with_rim(scan, blended(np.where(scan, scan, guess), guess, weights))
            slow = slow[wanted.within(grid.box)]
            # 0 is kept for what was not imaged.
            shown[box.slices] = cv2.convertScaleAbs(slow.clip(1)) * imaged[box.slices]
        return shown

    def _guess(self, grid: NetworkGrid, planes: np.ndarray, noise: float) -> np.ndarray:
        planes[1] *= noise
        slow = (planes[0] + self._network()(planes)[0]) * STANDARD.contrast + STANDARD.mean
        return grid.over_box(slow, cv2.INTER_CUBIC)

    def _network(self) -> Model:
        return load_model(self.model, "slow scan")

    def _grid(self, box: Box, frame: Box) -> NetworkGrid:
        """Pixels that are finer than those the model learned from are averaged, to save time."""
        network = self._network()
        scale = max(1 / network.working_factor(self.fused.voxel_nm[1]), 1)
        return NetworkGrid.over(box, frame, network, scale)

    def _read(self, z: int, box: Box) -> tuple[np.ndarray, np.ndarray]:
        return self.fused.read(z, box), self.dwell.read(z, box)


def _planes(grid: NetworkGrid, image: np.ndarray, dwell_ns: np.ndarray) -> np.ndarray:
    """As `network_input` gives them, but for the noise's factor."""
    planes = np.array([grid.averaged(image), grid.picked(dwell_ns)], np.float32)
    planes[0] = (planes[0] - STANDARD.mean) / STANDARD.contrast
    planes[1] = 1 / np.sqrt(np.maximum(planes[1], 1))
    planes *= grid.imaged(image)
    return planes


def _with_rim(scan: np.ndarray, slow: np.ndarray) -> np.ndarray:
    """The network guesses badly where the imaged area ends, so the scan is blurred there."""
    imaged = (scan > 0).view(np.uint8)
    inner = cv2.erode(imaged, np.ones((2 * _RIM_PX + 1,) * 2, np.uint8), borderValue=0)
    sums, shares = (
        cv2.GaussianBlur(each.astype(np.float32), (7, 7), 1.2) for each in (scan, imaged)
    )
    return np.divide(sums, shares, out=slow, where=imaged > inner)


def homogenize_planes(
    homogenizer: Homogenizer, montages: Montages, inventory: Path, workers: Workers
) -> None:
    with filling([inventory], montages.mosaics.planes, workers) as (volume,):
        for plane in montages.by_plane():
            z, tiles = plane[0].mosaic.index, [tile for own in plane for tile in own.tiles]
            weights = homogenizer.weights_for(islice(_crops_of_tissue(tiles), _MOST_CROPS))
            made = partial(homogenizer.piece, homogenizer.noise_of(z), weights)
            blocks = [(z, box) for box in homogenizer.fused.filled_blocks([z])]
            fill_by_pieces(volume, made, blocks, workers, f"homogenize z={z}")


def _crops_of_tissue(tiles: Sequence[PlacedTile]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The middles of some tiles, whose noise no resampling has changed yet."""
    for number in np.random.default_rng(0).permutation(len(tiles))[:_MOST_WINDOWS]:
        tile = tiles[number]
        frame, fusion = Box.of(tile.shape), tile.ref.tissue()
        middle = Box.of((_WINDOW_PX,) * 2).shift(*frame.centre - _WINDOW_PX / 2).intersect(frame)
        if np.isfinite(fusion.image[middle.slices]).all():
            yield tile.displayed(fusion.image)[middle.slices], fusion.dwell_ns[middle.slices]
