"""PNG, BMP and JPEG."""

from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from smartem_lib.core.geometry import Box
from smartem_lib.readers.containers.stack import Stack

# Pillow refuses 179 megapixels, which real tiles exceed. Our own limit applies instead.
Image.MAX_IMAGE_PIXELS = None


def picture_stacks(path: Path) -> dict[str, Stack]:
    with Image.open(path) as image:
        return {"": Stack(1, (image.height, image.width), partial(_read, path))}


def _read(path: Path, _z: int, box: Box, as_labels: bool) -> np.ndarray:
    with Image.open(path) as image:
        through_palette = image.mode == "P" and not as_labels
        return np.asarray(image.convert("RGB") if through_palette else image)[box.slices]
