"""Networks that see a slab of aligned sections at once, and so have a 3D field of view."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from smartem_lib.core.levels import STANDARD
from smartem_lib.nets.grid import NetworkGrid
from smartem_lib.nets.model import Model, sigmoid


def slab_input(images: np.ndarray, borders: np.ndarray | None = None) -> np.ndarray:
    """From (z, y, x) on the volumes' 8-bit scale. What was not imaged is 0, before and after."""
    imaged = images > 0
    planes = [(images - np.float32(STANDARD.mean)) / np.float32(STANDARD.contrast) * imaged]
    if borders is not None:
        planes.append((borders * np.float32(2 / 255) - 1) * imaged)
    return np.concatenate(planes, dtype=np.float32)


def predict_stack(model: Model, images: np.ndarray) -> np.ndarray:
    """(z, channel, y, x) probabilities, for a small stack that is at the model's pixel size."""
    offsets = np.array(model.card.sections)
    reach = np.abs(offsets).max()
    padded = np.pad(images, ((reach, reach), (0, 0), (0, 0)))
    slabs = (padded[z + reach + offsets] for z in range(len(images)))
    return np.array([sigmoid(model(slab_input(slab))) for slab in slabs])


def predict_block(
    model: Model,
    stacks: Sequence[np.ndarray],
    grid: NetworkGrid,
    outputs: int,
    finish: Callable[[np.ndarray], np.ndarray] | None = None,
    offsets: Sequence[int] = (0,),
) -> Iterator[np.ndarray]:
    """For each section of `offsets`, the first `outputs` probabilities over the box, in bytes.

    `stacks` are those of `slab_input`, over the grid's source. `finish` takes the probabilities
    while they are still on the network's own pixels.
    """
    images, *borders = (np.array([grid.averaged(plane) for plane in stack]) for stack in stacks)
    images *= np.array([grid.imaged(image) for image in stacks[0]])
    for logits in model.for_sections(slab_input(images, *borders), offsets):
        maps = sigmoid(logits[:outputs])
        maps = np.rint(255 * (finish(maps) if finish else maps)).astype(np.uint8)
        yield np.array([grid.over_box(plane) for plane in maps])
