"""A volume as the restoring networks see it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import Levels
from smartem_lib.store.volume import Volume

_SAMPLED_BLOCKS = 16


@dataclass(frozen=True)
class SourceVolume:
    volume: Volume
    levels: Levels
    zero_is_blank: bool
    """In the workflow's volumes, 0 is kept for what was not imaged."""
    defects: Volume | None = None
    """Non-zero where `volume` is not to be trusted."""

    @classmethod
    def of(cls, volume: Volume, zero_is_blank: bool, defects: Volume | None = None) -> Self:
        raw = cls(volume, Levels(0, 1), zero_is_blank, defects)
        blocks = [(z, box) for z in range(volume.depth) for box in volume.filled_blocks([z])]
        sampled = (raw.read([z], box) for z, box in blocks[:: len(blocks) // _SAMPLED_BLOCKS + 1])
        values = np.concatenate([[], *(slab[measured][::3] for slab, measured in sampled)])
        if not len(values) or not values.std():
            raise SmartEMError(
                "The volume is blank, or all of it is masked. Nothing can be learned."
            )
        return cls(
            volume, Levels(float(values.mean()), float(values.std())), zero_is_blank, defects
        )

    def read(self, planes: range | list[int], box: Box) -> tuple[np.ndarray, np.ndarray]:
        """In units of contrast, and where those were measured. Elsewhere they are 0."""
        counts = self.volume.read_planes(planes, box)
        measured = counts > 0 if self.zero_is_blank else np.ones(counts.shape, bool)
        measured[[not 0 <= z < self.volume.depth for z in planes]] = False
        if self.defects:
            measured &= self.defects.read_planes(planes, box) == 0
        values = (counts.astype(np.float32) - self.levels.mean) / self.levels.contrast
        return values * measured, measured

    def as_counts(self, values: np.ndarray) -> np.ndarray:
        counts, dtype = values * self.levels.contrast + self.levels.mean, self.volume.dtype
        if dtype.kind != "f":
            lowest = 1 if self.zero_is_blank else np.iinfo(dtype).min
            counts = np.rint(counts).clip(lowest, np.iinfo(dtype).max)
        return counts.astype(dtype)
