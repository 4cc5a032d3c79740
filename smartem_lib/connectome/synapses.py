"""Connected active zones, and the supervoxels that send and receive at each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import pandas as pd

from smartem_lib.connectome.components import Pieces, join_blocks, label_block
from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.segment.slabs import NO_SECTION, SlabNetwork, unbroken_runs
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.store.tables import load_tables, save_tables
from smartem_lib.store.volume import PIECE_PX, Volume, pieces_of

_BLOCK_SECTIONS = 8
_BLOCKS_AT_ONCE = 64
_SITE_REACH_NM = 80
_CLEFT_REACH_NM = 25
# A line at any angle crosses this many fewer pixels than it has steps down and across.
_LENGTH_PER_STEP = np.pi / 4
_SITE_KEYS = ["synapse", "id", "other"]
_SITE_SUMS = [f"{side}{axis}" for side in ("pre", "post") for axis in ("", "_z", "_y", "_x")]
_SITE_SUMS += ["contact_steps"]


@dataclass(frozen=True)
class SynapseFinder:
    zones: Volume
    threshold: float
    min_volume_nm3: float
    partners: tuple[SlabNetwork, Volume] | None = None
    """The network that tells the two sides, and the supervoxels."""
    min_depth_nm: float = 0

    def find(
        self, planes: Sequence[int], workers: Workers
    ) -> tuple[pd.DataFrame, Iterator[pd.DataFrame]]:
        """The synapses, and how surely each supervoxel beside one sends and receives there.

        The second table comes in parts, each of which has all the rows of its synapses.
        """
        usable = len(planes)
        # A blank plane after each run keeps the runs apart.
        planes = [z for run in unbroken_runs(planes) for z in (*run, NO_SECTION)]
        tasks = []
        for rank in range(0, len(planes), _BLOCK_SECTIONS):
            slab = planes[rank : rank + _BLOCK_SECTIONS + 1]
            for box in self._blocks_near_zones(slab):
                tasks.append((workers.scratch / f"{rank}_{box.top}_{box.left}", rank, slab, box))
        workers.finish(self._measure, tasks, "synapses")
        files, pieces, partial_sums = [task[0] for task in tasks], [], []
        # The sites are too many to keep, so they are read again when their turn comes.
        for part in map(load_tables, files):
            pieces.append(Pieces(len(part["count"]), part["faces"]))
            partial_sums.append(part["sums"])
        joined = join_blocks(pieces)
        profiles = add_up(map(_by_component, partial_sums, joined), ["synapse", "plane"])
        sums = add_up([profiles.drop(columns="plane").assign(sections=1)], ["synapse"])
        section_nm, pixel_nm = self.zones.voxel_nm
        is_large = sums.pixels * section_nm * pixel_nm**2 >= self.min_volume_nm3
        lasts = sums.sections >= min(self.min_depth_nm / section_nm, usable)
        sums = sums[is_large & lasts]
        synapses = sums[["z", "y", "x"]].div(sums.pixels, axis=0)
        synapses = synapses.assign(voxels=sums.pixels, score=sums.score / sums.pixels / 255)
        synapses = synapses.sort_values(["z", "y", "x"])
        numbers = pd.Series(np.arange(len(sums)) + 1, sums.synapse[synapses.index])
        synapses.insert(0, "synapse", numbers.to_numpy())
        return synapses, _sites_in_parts(files, joined, numbers, section_nm * pixel_nm)

    def _blocks_near_zones(self, planes: Sequence[int]) -> list[Box]:
        """A block that is empty itself still links two that touch at its corner."""
        side = min(self.zones.block_px, PIECE_PX)
        corners = {
            (max(box.top - up, 0), max(box.left - back, 0))
            for box in pieces_of(self.zones.filled_blocks(planes))
            for up in (0, side)
            for back in (0, side)
        }
        return [Box.of((side, side), *corner) for corner in sorted(corners | {(0, 0)})]

    def _measure(self, block: tuple[Path, int, Sequence[int], Box]) -> list[Path]:
        path, rank, planes, box = block
        padded = [*planes, NO_SECTION][: _BLOCK_SECTIONS + 1]
        scores = self.zones.read_planes(padded, box.with_next())
        labels, pieces = label_block(scores > 255 * self.threshold, (rank, *box.origin))
        z, y, x = where = np.unravel_index(np.flatnonzero(labels != 0), labels.shape)
        sums = tally(
            {"synapse": labels[where], "plane": z + rank + 1},
            z=np.take(planes, z),
            y=y + box.top,
            x=x + box.left,
            score=scores[where],
        )
        rows = [np.empty((len(_SITE_KEYS) + len(_SITE_SUMS), 0), np.int64)]
        if self.partners:
            rows += [
                self._sites(
                    *self.partners, planes[k], part.shift(*box.origin), labels[k][part.slices]
                )
                for k in np.unique(z)
                for part in self._around_zones(labels[k])
            ]
        columns = dict(zip(_SITE_KEYS + _SITE_SUMS, np.hstack(rows), strict=True))
        keys = {name: columns.pop(name).astype(np.uint64) for name in _SITE_KEYS}
        count = pd.DataFrame({"piece": np.arange(pieces.count)})
        tables = {"faces": pieces.faces, "sums": sums, "sites": tally(keys, **columns)}
        return [save_tables(path, count=count, **tables)]

    def _around_zones(self, labels: np.ndarray) -> list[Box]:
        """Boxes around the zones that lie close together. The network need see nothing else."""
        cell_px = 2 * round(_SITE_REACH_NM / self.zones.voxel_nm[1])
        cells = np.zeros(np.array(labels.shape) // cell_px + 1, np.uint8)
        y, x = np.divmod(np.flatnonzero(labels != 0), labels.shape[1])
        cells[y // cell_px, x // cell_px] = 1
        # Filling each box makes those that overlap into one.
        while True:
            boxes = [
                Box.of((h, w), top, left)
                for left, top, w, h, _ in cv2.connectedComponentsWithStats(cells)[2][1:].tolist()
            ]
            if all(cells[box.slices].all() for box in boxes):
                return [Box(*(edge * cell_px for edge in box)) for box in boxes]
            for box in boxes:
                cells[box.slices] = 1

    def _sites(
        self, network: SlabNetwork, supervoxels: Volume, z: int, box: Box, labels: np.ndarray
    ) -> np.ndarray:
        """The keys and the sums, with a column for each pixel near a zone and each contact."""
        reach = round(_SITE_REACH_NM / self.zones.voxel_nm[1])
        zone = Box.around_mask(labels)
        around = zone.shift(*box.origin).grow(reach)
        pieces = np.pad(labels[zone.slices], reach)
        distance, nearest = cv2.distanceTransformWithLabels(
            (pieces == 0).view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
        )
        y, x = near = np.nonzero(distance <= reach)
        synapse = pieces[pieces > 0][nearest[near] - 1]
        ids = supervoxels.read(z, around.with_next()).astype(np.int64)
        sides = network(z, around, outputs=2)[:, y, x].astype(np.int64)
        moments = [side * at for side in sides for at in (1, z, y + around.top, x + around.left)]
        parts = [np.array([synapse, ids[near], ids[near], *moments, 0 * y])]
        is_in_cleft = distance[near] * self.zones.voxel_nm[1] <= _CLEFT_REACH_NM
        for beside in (ids[y + 1, x], ids[y, x + 1]):
            at = is_in_cleft & (beside != ids[near])
            contacts = np.zeros((len(parts[0]), at.sum()), np.int64)
            contacts[:3] = [synapse[at], *np.sort([ids[near][at], beside[at]], axis=0)]
            contacts[-1] = 1
            parts.append(contacts)
        return np.hstack(parts)


def _by_component(table: pd.DataFrame, components: np.ndarray) -> pd.DataFrame:
    """A block's table, with the stack's components in place of the block's own labels."""
    return table.assign(synapse=components[table.synapse])


def _sites_in_parts(
    files: Sequence[Path], joined: Sequence[np.ndarray], numbers: pd.Series, face_nm2: float
) -> Iterator[pd.DataFrame]:
    """`numbers` has the number of each component that is kept as a synapse."""
    last_block = np.zeros(max(components.max() for components in joined) + 1, np.int64)
    for index, components in enumerate(joined):
        last_block[components] = index
    unfinished: list[pd.DataFrame] = []
    for start in range(0, len(files), _BLOCKS_AT_ONCE):
        stop = start + _BLOCKS_AT_ONCE
        stored = [load_tables(file)["sites"] for file in files[start:stop]]
        added = map(_by_component, stored, joined[start:stop])
        sites = add_up([*unfinished, *added], _SITE_KEYS)
        sites = sites[sites.synapse.isin(numbers.index)]
        is_finished = last_block[sites.synapse] < stop
        finished, unfinished = sites[is_finished], [sites[~is_finished]]
        yield finished.drop(columns=["pixels", "contact_steps"]).assign(
            synapse=finished.synapse.map(numbers),
            contact_nm2=(finished.contact_steps * face_nm2 * _LENGTH_PER_STEP).round().astype(int),
        )
