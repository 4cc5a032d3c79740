"""Frame sizes and pixels, in AutoScript's terms and in ours."""

from typing import Any

import numpy as np

from smartem_lib.microscope.protocol import MicroscopeFault
from smartem_lib.wafer.grid import Mosaic


def resolution(mosaic: Mosaic) -> str:
    return f"{mosaic.tile_shape[1]}x{mosaic.tile_shape[0]}"


def field_size_m(mosaic: Mosaic) -> list[float]:
    return [side * mosaic.pixel_nm * 1e-9 for side in mosaic.tile_shape]


def as_16_bits(image: Any) -> np.ndarray:
    pixels = np.array(image.data)
    # Some servers answer in 8 bits whatever is asked for.
    return pixels * np.uint16(257) if pixels.dtype == np.uint8 else pixels.astype(np.uint16)


def checked_pixels(image: Any, *shapes: tuple[int, ...]) -> np.ndarray:
    pixels = as_16_bits(image)
    if pixels.shape not in shapes:
        raise MicroscopeFault(f"The microscope sent {pixels.shape} pixels, not {shapes[-1]}.")
    return pixels
