"""Keeping edits on their tissue, whatever becomes of the alignment that they were made in."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from smartem_lib.connectome.carrying import Lost, Scan, TileMap
from smartem_lib.connectome.placements import open_placement
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.readers.edits import IN_NEURONS, Anchor, Edit, read_edits
from smartem_lib.register.montage import Montages
from smartem_lib.store.ledger import LedgerFolder
from smartem_lib.store.volume import Volume


class Anchorage:
    def __init__(
        self, ledger: LedgerFolder, supervoxels: Volume, montages: Montages | None = None
    ) -> None:
        """`montages` stand in for the current placement, in results that predate the ledger."""
        self.ledger, self.supervoxels, record = ledger, supervoxels, ledger.read_placements()
        self.current: str = record["current"]
        self._edits_made_in = record["edits"]
        self._map_of = cache(
            lambda name: TileMap(
                montages if montages and not name else open_placement(ledger, name)
            )
        )

    @property
    def montages(self) -> Montages:
        """Those that are in the volume."""
        return self._map_of(self.current).montages

    def carried(self, voxels: np.ndarray, placement: str) -> np.ndarray:
        """(n, 3) voxels of that placement, in the current one. NaN for tissue that is not there."""
        if placement == self.current:
            return voxels
        return self._map_of(self.current).carried_from(self._map_of(placement), voxels)

    def anchored(self, edit: Edit) -> Edit:
        if edit.anchors or edit.action == "retract":
            return edit
        made_in = self._map_of(self._made_in(edit))
        return replace(edit, anchors=tuple(_anchor(made_in, edit, at) for at in edit.voxels))

    def read(self, table: Path | None, *actions: str) -> list[Edit]:
        """The table's edits of these kinds, placed."""
        edits = read_edits(table) if table else []
        return self.placed([edit for edit in edits if edit.action in actions])

    def placed(self, edits: Sequence[Edit]) -> list[Edit]:
        """With their voxels in the present volume. Those that have none there are reported."""
        placed = []
        for edit in edits:
            is_in_place = not edit.anchors and self._made_in(edit) == self.current
            try:
                placed.append(edit if is_in_place else self._placed(self.anchored(edit)))
            except Lost as reason:
                log.warning("%s: is left out, because %s. Make it again.", edit.place, reason)
        return placed

    def _made_in(self, edit: Edit) -> str:
        return str(self._edits_made_in.get(edit.key, self.current))

    def _placed(self, edit: Edit) -> Edit:
        voxels = tuple(map(self._voxel, edit.anchors))
        ids = [self.supervoxels.read(z, Box.of((1, 1), y, x))[0, 0] for z, y, x in voxels]
        if edit.action in IN_NEURONS and not all(ids):
            raise Lost("its point is no longer in the segmented tissue")
        if edit.action == "split" and ids[0] == ids[1]:
            raise Lost("both its points are now in one supervoxel")
        return replace(edit, voxels=voxels)

    def _voxel(self, anchor: Anchor) -> tuple[int, ...]:
        scan = Scan(anchor.mosaic, anchor.tile, anchor.checksum)
        voxel = self._map_of(self.current).to_volume(scan, np.array([[anchor.y, anchor.x]]))[0]
        return tuple(np.rint(voxel).astype(int).tolist())


def _anchor(made_in: TileMap, edit: Edit, voxel: Sequence[int]) -> Anchor:
    z, y, x = voxel
    for scan, _, ((row, column),) in made_in.to_scans(z, np.array([[y, x]], float)):
        return Anchor(scan.mosaic, scan.tile, float(column), float(row), scan.checksum)
    raise edit.error(
        f"x={x}, y={y}, z={z} lies in no tile. Give voxels, as `smartem view` shows them."
    )
