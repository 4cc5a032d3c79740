"""Filling lost sections and masked defects from the sections around them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.restore.restorers import INPAINTING_REACH, load_restorer
from smartem_lib.restore.source import SourceVolume
from smartem_lib.store.volume import Volume

_PIECE_PX = 256
_HALO_PX = 64


@dataclass(frozen=True)
class Inpainter:
    model: Path
    source: SourceVolume
    repaired: Volume
    synthesized: Volume

    def run(self, workers: Workers) -> int:
        """Copy the source, with its defects filled. Returns the number of synthesized voxels."""
        volumes = [self.source.volume, *filter(None, [self.source.defects])]
        blocks = [
            (z, box)
            for z in range(self.repaired.depth)
            for box in sorted({box for volume in volumes for box in volume.filled_blocks([z])})
        ]
        return sum(workers.map(self._repair, blocks, "inpaint"))

    def _repair(self, block: tuple[int, Box]) -> int:
        z, box = block
        image = self.source.volume.read(z, box)
        made_up = np.zeros(box.shape, bool)
        if self.source.defects:
            made_up = self.source.defects.read(z, box) > 0
        for piece in box.blocks(_PIECE_PX):
            window = piece.within(box)
            if made_up[window].any():
                guess, has_support = self._guess(z, piece)
                made_up[window] &= has_support
                np.copyto(image[window], self.source.as_counts(guess), where=made_up[window])
        self.repaired.write(z, box, image)
        self.synthesized.write(z, box, made_up * np.uint8(255))
        return int(made_up.sum())

    def _guess(self, z: int, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Also where any section within reach was measured."""
        seen = box.grow(_HALO_PX).intersect(self.repaired.box())
        slab, measured = self.source.read(
            range(z - INPAINTING_REACH, z + INPAINTING_REACH + 1), seen
        )
        guess = load_restorer(self.model, "inpainting").inpaint(slab, measured)
        return guess[box.within(seen)], np.asarray(measured[:, *box.within(seen)].any(axis=0))
