"""An imported network, made to take and give what ours do. So it serves wherever they serve."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import cv2
import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import STANDARD
from smartem_lib.nets.model_file import Interface
from smartem_lib.nets.processing import in_order, in_our_order, processed

DEPTH_SCALE_PX = 16
_WINDOW_VOXELS = 1024**2
_SUREST = 1e-4
_TYPES = {"tensor(float)": "float32", "tensor(double)": "float64"}


def depth_inside(border: np.ndarray) -> np.ndarray:
    """What our networks predict beside the borders, worked out from those."""
    distance = cv2.distanceTransform((border < 0.5).view(np.uint8), cv2.DIST_L2, 3)
    return np.asarray(np.tanh(distance / DEPTH_SCALE_PX))


def raw_output(session: Any, inputs: np.ndarray, axes: str) -> np.ndarray:
    given = session.get_inputs()[0]
    dtype = _TYPES.get(given.type, given.type.removeprefix("tensor(").removesuffix(")"))
    output = session.run(None, {given.name: in_order(inputs, axes).astype(dtype)})[0]
    return np.asarray(output, np.float32)


def run_once(session: Any, inputs: np.ndarray, input_axes: str, output_axes: str) -> np.ndarray:
    """Both are (batch, channel, z, y, x)."""
    return in_our_order(raw_output(session, inputs, input_axes), output_axes)


@dataclass(frozen=True)
class ForeignNetwork:
    session: Any
    interface: Interface
    role: str
    sections: Sequence[int]

    def __call__(self, planes: np.ndarray, offsets: Sequence[int] = (0,)) -> np.ndarray:
        """From the planes of `network_input` or `slab_input`, to logits for each of `offsets`."""
        own, count = self.interface, len(self.sections)
        # A border network sees one tile, so a 3D one gets that for each of its sections.
        images = planes[[0] * count] if self.role == "borders" else _without_gaps(planes[:count])
        maps = self.probabilities(images * STANDARD.contrast + STANDARD.mean)[own.channels]
        maps = 1 - maps if own.is_inverse else maps
        middle = self.sections.index(0) - (count - maps.shape[1]) // 2
        return np.array([self._logits(maps, middle + offset) for offset in offsets])

    def _logits(self, maps: np.ndarray, here: int) -> np.ndarray:
        if self.role == "borders":
            chosen = [maps[0, here], depth_inside(maps[0, here])]
        elif self.role == "affinities":
            # Two sections back is reached through the one between.
            over_one = np.minimum(maps[0, here], maps[0, max(here - 1, 0)])
            chosen = [maps[0, here], over_one, maps[1, here], maps[2, here]]
        else:
            chosen = [maps[0, here]]
        sure = np.clip(chosen, _SUREST, 1 - _SUREST, dtype=np.float32)
        return np.asarray(np.log(sure / (1 - sure)))

    def probabilities(self, grey: np.ndarray) -> np.ndarray:
        """From (z, y, x) on the 8-bit scale with dark membranes, to (channel, z, y, x)."""
        own, (black, white) = self.interface, self.interface.black_and_white
        scaled = black + (white - black) * np.clip(grey / np.float32(255), 0, 1)
        inputs = np.repeat(scaled[None, None], own.input_channels, axis=1)
        return processed(
            self._in_windows(processed(inputs, own.preprocessing)), own.postprocessing
        )[0]

    def _in_windows(self, inputs: np.ndarray) -> np.ndarray:
        own, sides = self.interface, np.array(inputs.shape[-2:])
        margin = np.add(own.shrink_px, own.halo_px)
        wanted = np.minimum(sides, int((_WINDOW_VOXELS / inputs.shape[2]) ** 0.5))
        # Windows of equal size waste nothing at the far edge.
        wanted = -(-sides // -(-sides // wanted)) + 2 * margin
        least, step = np.array(own.sizes).T
        window = least + step * np.maximum(-(-(wanted - least) // np.maximum(step, 1)), 0)
        stride = window - 2 * margin
        padding = zip(margin, margin + -sides % stride, strict=True)
        padded, output = np.pad(inputs, [(0, 0)] * 3 + list(padding), "symmetric"), None
        for top, left in product(*map(range, [0, 0], sides, stride)):
            seen = padded[..., *Box.of(window.tolist(), top, left).slices]
            answer = run_once(self.session, seen, own.input_axes, own.output_axes)
            if output is None:
                output = np.empty((*answer.shape[:3], *sides), np.float32)
            box = Box.of(stride.tolist(), top, left).intersect(Box.of(sides.tolist()))
            output[..., *box.slices] = answer[..., *Box.of(box.shape, *[own.halo_px] * 2).slices]
        return np.asarray(output)


def _without_gaps(images: np.ndarray) -> np.ndarray:
    """Ours have learned that a missing section is blank. Others get the nearest one again."""
    present = np.flatnonzero(images.any(axis=(1, 2)))
    if not len(present):
        return images
    return np.asarray(images[present[np.abs(np.arange(len(images))[:, None] - present).argmin(1)]])
