"""People's image stacks into volumes and back, a section at a time."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import tifffile

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import replacing
from smartem_lib.core.progress import log, progress
from smartem_lib.readers.images import Page
from smartem_lib.store.volume import Volume

_BLOCK_PX = 512
_CLASSIC_TIFF_BYTES = 4_000_000_000


def stack_shape(pages: Sequence[Page]) -> tuple[int, int, int]:
    shape = pages[0].shape()
    # The pages of one file are of one size.
    for page in {page.path: page for page in pages}.values():
        if page.shape() != shape:
            raise SmartEMError(
                f"{page.path}: has shape {page.shape()}, but the first section has {shape}. "
                "Align and crop the stack first."
            )
    return len(pages), *shape


def load_stack(
    folder: Path, pages: Sequence[Page], masks: Sequence[Page], lost: Sequence[int], factor: float
) -> tuple[Volume, Volume | None]:
    """The images, and their defects if there are any. A section of one grey counts as lost."""
    shape, dtype = stack_shape(pages), pages[0].read().dtype
    volume = Volume.create(folder / "in", shape, dtype.name, (factor, 1), _BLOCK_PX)
    defects = Volume.create(folder / "bad", shape, "uint8", (factor, 1), _BLOCK_PX)
    for z, page in enumerate(progress(pages, "read", len(pages))):
        image = page.read()
        if image.dtype != dtype:
            raise SmartEMError(
                f"{page.path}: is {image.dtype}, but the first section is {dtype}. Convert it."
            )
        is_blank = z not in lost and not np.ptp(image)
        if is_blank:
            log.warning("%s: section %d is blank, so it is inpainted.", page.path, z)
        bad = (masks[z].read_labels() > 0 if masks else np.zeros(shape[1:], bool)) | (
            is_blank or z in lost
        )
        for box in volume.blocks():
            volume.write(z, box, image[box.slices])
            defects.write(z, box, bad[box.slices].view(np.uint8))
    return volume, defects if defects.filled_blocks(range(len(pages))) else None


def save_stack(path: Path, depth: int, read: Callable[[int], np.ndarray]) -> None:
    first = read(0)
    with replacing(path) as partial:
        tifffile.imwrite(
            partial,
            map(read, range(depth)),
            shape=(depth, *first.shape),
            dtype=first.dtype,
            photometric="minisblack",
            metadata={"axes": "ZYX"},
            bigtiff=depth * first.nbytes > _CLASSIC_TIFF_BYTES,
        )
