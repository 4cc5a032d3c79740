"""Tying edits to the raw tiles, so that they point at the same tissue after a new alignment."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import cv2
import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.progress import log
from smartem_lib.readers.edits import Anchor, Edit, read_edits
from smartem_lib.register.montage import Montage, Montages
from smartem_lib.store.tile_file import read_tile, read_tile_record
from smartem_lib.store.tiles import PlacedTile
from smartem_lib.store.volume import Volume

_CHECKSUM_DIGITS = 8
_KEPT_MONTAGES = 8
_PATCH_PX = 128
_SMOOTHING_PX = 2
_MIN_CORRELATION = 0.5


class _Lost(Exception):
    """The tissue that an anchor points at is not in the volume."""


@dataclass(frozen=True)
class Anchorage:
    montages: Montages
    """Those that are in the volume."""
    supervoxels: Volume
    _loaded: dict[str, tuple[Montage, Warp]] = field(default_factory=dict)

    def anchored(self, edit: Edit) -> Edit:
        return (
            edit
            if edit.anchors or edit.action == "retract"
            else replace(edit, anchors=tuple(self._anchor(edit, voxel) for voxel in edit.voxels))
        )

    def read(self, table: Path | None, *actions: str) -> list[Edit]:
        """The table's edits of these kinds, placed."""
        edits = read_edits(table) if table else []
        return self.placed([edit for edit in edits if edit.action in actions])

    def placed(self, edits: Sequence[Edit]) -> list[Edit]:
        """With their voxels in the present volume. Those that have none there are reported."""
        placed = []
        for edit in edits:
            try:
                placed.append(self._placed(edit) if edit.anchors else edit)
            except _Lost as reason:
                log.warning("%s: is left out, because %s. Make it again.", edit.place, reason)
        return placed

    def _placed(self, edit: Edit) -> Edit:
        voxels = tuple(map(self._voxel, edit.anchors))
        ids = [self.supervoxels.read(z, Box.of((1, 1), y, x))[0, 0] for z, y, x in voxels]
        if edit.action in ("merge", "split") and not all(ids):
            raise _Lost("its point is no longer in the segmented tissue")
        if edit.action == "split" and ids[0] == ids[1]:
            raise _Lost("both its points are now in one supervoxel")
        return replace(edit, voxels=voxels)

    def _montage(self, name: str) -> tuple[Montage, Warp]:
        if name not in self._loaded:
            if len(self._loaded) >= _KEPT_MONTAGES:
                del self._loaded[next(iter(self._loaded))]
            self._loaded[name] = self.montages[name], self.montages.to_section(name)
        return self._loaded[name]

    def _anchor(self, edit: Edit, voxel: Sequence[int]) -> Anchor:
        """In the tile that has the point farthest from its edges."""
        candidates = []
        for name in (name for name, z in self.montages.mosaics.z.items() if z == voxel[0]):
            montage, to_section = self._montage(name)
            point = to_section(np.array([[voxel[1:]]], float))
            centres = np.array([tile.ref.box.centre for tile in montage.tiles])
            for number in np.argsort(np.linalg.norm(centres - point[0], axis=1))[:4]:
                tile = montage.tiles[number]
                y, x = at = tile.in_tile(point)[0, 0]
                anchor = Anchor(
                    name, tile.ref.name, float(x), float(y), tile.ref.sha256[:_CHECKSUM_DIGITS]
                )
                candidates.append((min(*at + 1, *tile.shape - at), anchor))
        if not candidates or max(candidates)[0] <= 0:
            z, y, x = voxel
            raise edit.error(
                f"x={x}, y={y}, z={z} lies in no tile. Give voxels, as `smartem view` shows them."
            )
        return max(candidates)[1]

    def _voxel(self, anchor: Anchor) -> tuple[int, ...]:
        if anchor.mosaic not in self.montages.mosaics.z:
            raise _Lost(f"section {anchor.mosaic} is not in the volume")
        montage, to_section = self._montage(anchor.mosaic)
        if not (tile := next((t for t in montage.tiles if t.ref.name == anchor.tile), None)):
            raise _Lost(f"section {anchor.mosaic} has no tile {anchor.tile}")
        point = np.array([anchor.y, anchor.x])
        if not tile.ref.sha256.startswith(anchor.checksum):
            point = self._in_retake(anchor, tile)
        y, x = np.rint(to_section.inverse(tile.in_section(point[None]), 12)[0]).astype(int).tolist()
        return self.montages.mosaics.z[anchor.mosaic], y, x

    def _in_retake(self, anchor: Anchor, tile: PlacedTile) -> np.ndarray:
        """The earlier scan is kept in raw/, so the point's surroundings can be found again."""
        lost = _Lost(
            f"{anchor.mosaic}/{anchor.tile} was retaken, and its point cannot be found there"
        )
        for path in self.montages.mosaics.store.replaced_tiles(anchor.mosaic):
            try:
                if not read_tile_record(path).sha256.startswith(anchor.checksum):
                    continue
                scans = read_tile(path), tile.ref.scans()
            except SmartEMError:
                continue  # A damaged file may be why the tile was retaken.
            before, now = (
                cv2.GaussianBlur(own.fuse().image, (0, 0), _SMOOTHING_PX) for own in scans
            )
            point = np.array([anchor.y, anchor.x])
            patch = (
                Box.of((_PATCH_PX,) * 2)
                .shift(*point - _PATCH_PX / 2)
                .intersect(Box.of(before.shape).grow(-_PATCH_PX // 8))
            )
            if not patch.area:
                break
            level = before[patch.slices].mean()
            scores = cv2.matchTemplate(
                now - level, before[patch.slices] - level, cv2.TM_CCOEFF_NORMED
            )
            _, best, _, (left, top) = cv2.minMaxLoc(scores)
            if best >= _MIN_CORRELATION:
                return np.asarray(point - patch.origin + (top, left))
        raise lost
