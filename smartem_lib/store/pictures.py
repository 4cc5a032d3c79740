"""Writing plain images."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from smartem_lib.core.files import replacing


def write_image(path: Path, pixels: np.ndarray) -> None:
    with replacing(path) as partial:
        if path.suffix.lower() in (".tif", ".tiff"):
            tifffile.imwrite(partial, pixels, compression="zlib", photometric="minisblack")
        else:
            Image.fromarray(pixels).save(partial)
