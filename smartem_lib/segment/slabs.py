"""Running a slab network on a block of the aligned stack."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.nets.grid import NetworkGrid
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import read_card
from smartem_lib.nets.slabs import predict_block
from smartem_lib.segment.passing import SoundPlanes
from smartem_lib.store.volume import PIECE_PX, Volume

NO_SECTION = -1
_MAX_MISSING = 3
Finish = Callable[[np.ndarray], np.ndarray] | None


def unbroken_runs(planes: Sequence[int]) -> list[list[int]]:
    """Tissue is followed across a few missing sections, but not across more."""
    breaks = np.flatnonzero(np.diff(planes) > _MAX_MISSING + 1) + 1
    return [run.tolist() for run in np.split(np.array(planes), breaks)]


def run_around(z: int, planes: Sequence[int]) -> list[int]:
    return next(run for run in unbroken_runs(planes) if z in run)


def piece_px(group: Sequence[int]) -> int:
    """Several planes at once must take no more memory than one."""
    return PIECE_PX if len(group) == 1 else PIECE_PX // 2


@dataclass(frozen=True)
class SlabNetwork:
    path: Path
    role: str
    volumes: Sequence[Volume]
    """The images, then the borders if the network takes those."""
    planes: Sequence[int]
    """The usable sections. One that is left out is passed over, as if it had never been cut."""
    spoiled: Volume | None = None
    """So is a part of one where this is not 0."""

    def groups(self, planes: Sequence[int]) -> list[list[int]]:
        """Those that one run of the network serves. They do not depend on where a job begins."""
        step = read_card(self.path).section_step
        by_step = (list(own) for _, own in groupby(planes, lambda z: z // step))
        return [run for own in by_step for run in unbroken_runs(own)]

    def __call__(self, z: int, box: Box, outputs: int, finish: Finish = None) -> np.ndarray:
        """Probabilities in bytes."""
        return self.of_group([z], box, outputs, finish)[0]

    def of_group(
        self, group: Sequence[int], box: Box, outputs: int, finish: Finish = None
    ) -> list[np.ndarray]:
        """For each plane of one of the `groups`."""
        model, images = load_model(self.path, self.role, outputs), self.volumes[0]
        z, offsets = group[len(group) // 2], model.card.sections
        run, scale = run_around(z, self.planes), model.card.pixel_nm / images.voxel_nm[1]
        # The pyramid has done most of the averaging, and is a quarter as much to read.
        level = min(each.level_up_to(z, max(int(np.log2(scale)), 0)) for each in self.volumes)
        grid, at = NetworkGrid.over(box, images.box(), model, scale, level), run.index(z)
        before, own, after = sides = [
            SoundPlanes(self.spoiled, planes, count, grid.source, level)
            for planes, count in (
                (run[:at][::-1], max(-min(offsets), 0)),
                ([z], 1),
                (run[at + 1 :], max(*offsets, 0)),
            )
        ]
        if len(group) > 1 and any(side.passes_over for side in sides):
            # Then each section has other neighbours.
            return [self(each, box, outputs, finish) for each in group]
        chosen = np.subtract(offsets, min(*offsets, 0))
        stacks = [
            np.concatenate([before.read(each)[::-1], own.read(each), after.read(each)])[chosen]
            for each in self.volumes
        ]
        wanted = [run.index(each) - at for each in group]
        return list(predict_block(model, stacks, grid, outputs, finish, wanted))
