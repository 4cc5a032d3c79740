"""Running a slab network on a block of the aligned stack."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.nets.model import load_model
from smartem_lib.nets.slabs import predict_block, slab_input
from smartem_lib.store.volume import Volume

NO_SECTION = -1
_MAX_MISSING = 3


def unbroken_runs(planes: Sequence[int]) -> list[list[int]]:
    """Tissue is followed across a few missing sections, but not across more."""
    breaks = np.flatnonzero(np.diff(planes) > _MAX_MISSING + 1) + 1
    return [run.tolist() for run in np.split(np.array(planes), breaks)]


def run_around(z: int, planes: Sequence[int]) -> list[int]:
    return next(run for run in unbroken_runs(planes) if z in run)


@dataclass(frozen=True)
class SlabNetwork:
    path: Path
    role: str
    volumes: Sequence[Volume]
    """The images, then the borders if the network takes those."""
    planes: Sequence[int]
    """The usable sections. One that is left out is passed over, as if it had never been cut."""

    def __call__(self, z: int, box: Box, outputs: int) -> np.ndarray:
        model, images = load_model(self.path, self.role), self.volumes[0]
        run = run_around(z, self.planes)
        ranks = [run.index(z) + offset for offset in model.card.sections]
        seen = [run[rank] if 0 <= rank < len(run) else NO_SECTION for rank in ranks]

        def read(area: Box) -> np.ndarray:
            return slab_input(*(volume.read_planes(seen, area) for volume in self.volumes))

        return predict_block(model, read, box, images.box(), images.voxel_nm[1], outputs)
