"""Networks that put planes between sections, and that fill holes in them.

All arrays are (z, y, x) float32, in units of the volume's contrast about its mean.
"""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from smartem_lib.nets.model import Model, load_model
from smartem_lib.nets.model_file import read_card
from smartem_lib.restore.axial import Axial

INPAINTING_REACH = 4
"""Sections this far from a hole help to fill it."""

_CLIP_FRAMES = 16
_CLIP_OVERLAP = 4


class Restorer(Protocol):
    def upsample(self, sections: np.ndarray, axial: Axial) -> np.ndarray:
        """Works on xz planes, and gives (plane, y, x)."""

    def inpaint(self, slab: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """A guess at the middle section, from the voxels of the others that were measured."""


def load_restorer(path: Path, role: str) -> Restorer:
    if read_card(path).family == "transformer":
        return _transformer(path, path.stat().st_mtime_ns)
    return _Convolutional(load_model(path, role))


def inpainting_input(slab: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The linear guess at the middle section, the two nearest measured values on each side of
    it, where it lies between the sides, and how far apart they are.
    """
    middle, sides = len(slab) // 2, []
    for away in (slice(middle - 1, None, -1), slice(middle + 1, None)):
        rank = measured[away].cumsum(axis=0)
        steps = np.array([(rank >= np.minimum(n, rank[-1])).argmax(axis=0) for n in (1, 2)])
        sides.append((np.take_along_axis(slab[away], steps, 0), steps[0] + 1, rank[-1] > 0))
    (above, up, has_above), (below, down, has_below) = sides
    above, below = np.where(has_above, above, below), np.where(has_below, below, above)
    share = np.where(has_above & has_below, up / (up + down), has_below)
    guess = above[0] + share * (below[0] - above[0])
    return np.array([guess, *above, *below, 2 * share - 1, np.log((up + down) / 2)], np.float32)


@dataclass(frozen=True)
class _Convolutional:
    model: Model

    def upsample(self, sections: np.ndarray, axial: Axial) -> np.ndarray:
        planes = axial.first_guess(sections.swapaxes(0, 1))
        for plane in planes:
            plane += self.model(axial.network_input(plane))[0]
        return planes.swapaxes(0, 1)

    def inpaint(self, slab: np.ndarray, measured: np.ndarray) -> np.ndarray:
        planes = inpainting_input(slab, measured)
        return np.asarray(planes[0] + self.model(planes)[0])


@lru_cache(maxsize=2)
def _transformer(path: Path, _modified_ns: int) -> "_Transformer":
    from smartem_lib.nets.torch_io import load_network

    return _Transformer(load_network(path))


@dataclass(frozen=True)
class _Transformer:
    network: Any

    def upsample(self, sections: np.ndarray, axial: Axial) -> np.ndarray:
        frames = sections.swapaxes(0, 1)
        planes, shuffle = axial.first_guess(frames), self.network.head.out_channels - 1
        for start in range(0, len(frames), _CLIP_FRAMES):
            first = max(start - _CLIP_OVERLAP, 0)
            clip = frames[first : start + _CLIP_FRAMES + _CLIP_OVERLAP]
            rows = self._run(clip, np.zeros_like(clip), 0)[start - first :][:_CLIP_FRAMES]
            planes[start : start + _CLIP_FRAMES] += axial.linear(shuffle) @ rows
        return planes.swapaxes(0, 1)

    def inpaint(self, slab: np.ndarray, measured: np.ndarray) -> np.ndarray:
        middle, measured = len(slab) // 2, measured.copy()
        measured[middle] = False
        correction = self._run(slab * measured, ~measured, 1)[middle]
        return np.asarray(inpainting_input(slab, measured)[0] + correction)

    def _run(self, clip: np.ndarray, blank: np.ndarray, output: int) -> np.ndarray:
        import torch

        padding = [(0, -n % m) for n, m in zip(clip.shape, self.network.multiples, strict=True)]
        padded = (np.pad(part, padding, "symmetric").astype(np.float32) for part in (clip, blank))
        with torch.inference_mode():
            result = self.network(*(torch.from_numpy(part[None]) for part in padded))[output][0]
        rows = result.shape[1] // (clip.shape[1] + padding[1][1]) * clip.shape[1]
        return np.asarray(result[: len(clip), :rows, : clip.shape[2]])
