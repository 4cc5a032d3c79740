"""Passing over spoiled pixels, as if the section had never been cut there."""

from collections.abc import Sequence

import numpy as np

from smartem_lib.config.series import MOST_SPOILED
from smartem_lib.core.geometry import Box
from smartem_lib.store.volume import Volume


class SoundPlanes:
    """For each pixel of a box, the first few of some planes that are sound there."""

    def __init__(
        self, spoiled: Volume | None, planes: Sequence[int], count: int, box: Box, level: int = 0
    ) -> None:
        """`planes` are in the order in which they are tried. `box` is in the pixels of `level`."""
        self._planes, self._count, self._box = planes[: count + MOST_SPOILED], count, box
        self._level = level
        self.ranks: np.ndarray | None = None
        """(count, y, x): the place of each in `planes`, or -1. None if nothing is passed over."""
        near = spoiled.filled_blocks(planes[:count], level) if spoiled else []
        if spoiled and any(block.intersect(box).area for block in near):
            self.ranks = np.full((count, *box.shape), -1, np.int8)
            found = np.zeros(box.shape, np.int8)
            for rank, z in enumerate(self._planes):
                is_sound = spoiled.read(z, box, level) == 0
                for number, ranks in enumerate(self.ranks):
                    ranks[is_sound & (found == number)] = rank
                found += is_sound

    @property
    def passes_over(self) -> bool:
        in_turn = np.arange(self._count)[:, None, None]
        expected = np.where(in_turn < len(self._planes), in_turn, -1)
        return self.ranks is not None and bool((self.ranks != expected).any())

    def has_any(self) -> np.ndarray:
        """Where one of the planes is sound."""
        if self.ranks is None:
            return np.full(self._box.shape, len(self._planes) > 0)
        return np.asarray(self.ranks[0] >= 0)

    def read(self, volume: Volume) -> np.ndarray:
        """(count, y, x), with 0 where the planes have run out."""
        stack = np.zeros((self._count, *self._box.shape), volume.dtype)
        for rank, z in enumerate(self._planes):
            if self.ranks is None and rank < self._count:
                stack[rank] = volume.read(z, self._box, self._level)
            elif self.ranks is not None and (is_taken := self.ranks == rank).any():
                np.copyto(stack, volume.read(z, self._box, self._level), where=is_taken)
        return stack
