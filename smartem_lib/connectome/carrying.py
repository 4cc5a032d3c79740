"""Carrying points from one aligned volume into another, by way of the raw tiles."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np
import scipy

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.register.montage import Montages
from smartem_lib.store.tile_file import read_tile, read_tile_record
from smartem_lib.store.tiles import PlacedTile

_CHECKSUM_DIGITS = 8
_KEPT_MONTAGES = 8
_NEAREST_TILES = 4
_PATCH_PX = 128
_PATCHES = 4
_SMOOTHING_PX = 2
_MIN_CORRELATION = 0.5
_AGREEMENT_PX = 2


class Lost(Exception):
    """The tissue that a point stands for is not in the volume."""


class Scan(NamedTuple):
    mosaic: str
    tile: str
    checksum: str
    """The start of the tile's, which tells whether it has been retaken."""


class TileMap:
    """Between the voxels of one aligned volume and the pixels of its scans."""

    def __init__(self, montages: Montages) -> None:
        self.montages = montages
        self._montage = lru_cache(_KEPT_MONTAGES)(montages.__getitem__)
        self._to_section = lru_cache(_KEPT_MONTAGES)(montages.to_section)
        self._retake_shift = lru_cache(None)(self._measured_shift)

    def to_scans(self, z: int, points: np.ndarray) -> Iterator[tuple[Scan, np.ndarray, np.ndarray]]:
        """Each scan with the numbers of its (y, x) points, and their places. Some lie in none."""
        is_open = np.ones(len(points), bool)
        for name in (name for name, own in self.montages.mosaics.z.items() if own == z):
            tiles, in_section = self._montage(name).tiles, self._to_section(name)(points)
            centres = scipy.spatial.KDTree([tile.to_section.bounds().centre for tile in tiles])
            for rank in range(1, min(_NEAREST_TILES, len(tiles)) + 1):
                left = np.flatnonzero(is_open)
                nearest = centres.query(in_section[left], [rank])[1].ravel()
                for number in np.unique(nearest):
                    tile, numbers = tiles[number], left[nearest == number]
                    places = tile.in_tile(in_section[numbers][None])[0]
                    is_inside = ((places > -1) & (places < tile.shape)).all(axis=1)
                    if is_inside.any():
                        is_open[numbers[is_inside]] = False
                        scan = Scan(name, tile.ref.name, tile.ref.sha256[:_CHECKSUM_DIGITS])
                        yield scan, numbers[is_inside], places[is_inside]

    def to_volume(self, scan: Scan, places: np.ndarray) -> np.ndarray:
        """(n, 2) places in a scan, which may have been retaken since, as (z, y, x)."""
        if scan.mosaic not in self.montages.mosaics.z:
            raise Lost(f"section {scan.mosaic} is not in the volume")
        tile = self._tile(scan)
        if not tile.ref.sha256.startswith(scan.checksum):
            places = places + self._retake_shift(scan)
        points = self._to_section(scan.mosaic).inverse(tile.in_section(places), 12)
        return np.insert(points, 0, self.montages.mosaics.z[scan.mosaic], axis=1)

    def carried_from(self, earlier: "TileMap", voxels: np.ndarray) -> np.ndarray:
        """(n, 3) voxels of another volume. Those whose tissue is not in this one become NaN."""
        carried = np.full(voxels.shape, np.nan)
        for z in np.unique(voxels[:, 0]):
            in_plane = np.flatnonzero(voxels[:, 0] == z)
            for scan, numbers, places in earlier.to_scans(z, voxels[in_plane, 1:].astype(float)):
                try:
                    carried[in_plane[numbers]] = self.to_volume(scan, places)
                except Lost:
                    continue
        return carried

    def _tile(self, scan: Scan) -> PlacedTile:
        for tile in self._montage(scan.mosaic).tiles:
            if tile.ref.name == scan.tile:
                return tile
        raise Lost(f"section {scan.mosaic} has no tile {scan.tile}")

    def _measured_shift(self, scan: Scan) -> np.ndarray:
        """Every scan is kept in raw/, so the tissue of one can be found in the other."""
        before, now = (
            self._image(scan, own) for own in (scan.checksum, self._tile(scan).ref.sha256)
        )
        side = min(_PATCH_PX, min(before.shape) // 2)
        corners = (np.linspace(side // 4, n - side - side // 4, _PATCHES) for n in before.shape)
        shifts = []
        for corner in product(*corners):
            box = Box.of((side, side)).shift(*corner)
            patch, level = before[box.slices], before[box.slices].mean()
            scores = cv2.matchTemplate(now - level, patch - level, cv2.TM_CCOEFF_NORMED)
            _, best, _, (left, top) = cv2.minMaxLoc(scores)
            if best >= _MIN_CORRELATION and np.ptp(patch):
                shifts.append((top, left) - box.origin)
        # A patch that was spoiled in either scan may match anywhere, but not where others do.
        groups = ([b for b in shifts if np.abs(a - b).max() <= _AGREEMENT_PX] for a in shifts)
        if len(agreeing := max(groups, key=len, default=[])) < 2:
            raise Lost(f"{scan.mosaic}/{scan.tile} was retaken, and the two scans do not match")
        return np.asarray(np.mean(agreeing, axis=0))

    def _image(self, scan: Scan, checksum: str) -> np.ndarray:
        raw = self.montages.mosaics.store
        replaced = (p for p in raw.replaced_tiles(scan.mosaic) if p.name.startswith(scan.tile))
        for path in (raw.tile_path(scan.mosaic, scan.tile), *replaced):
            try:
                if read_tile_record(path).sha256.startswith(checksum):
                    return cv2.GaussianBlur(read_tile(path).fuse().image, (0, 0), _SMOOTHING_PX)
            except SmartEMError:
                continue  # A damaged file may be why the tile was retaken.
        raise Lost(f"{scan.mosaic}/{scan.tile} is another scan now, and the first is not in raw/")
