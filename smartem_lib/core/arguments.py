"""Checks of the arrays and sizes that callers of the library pass."""

import numpy as np

from smartem_lib.core.errors import SmartEMError

_MIN_SIDE_PX = 32


def checked_image(name: str, values: object, dimensions: int = 2) -> np.ndarray:
    """As a new float32 array."""
    array, axes = np.asarray(values), ", ".join("zyx"[-dimensions:])
    if array.ndim != dimensions or array.dtype.kind not in "uif" or not array.size:
        raise SmartEMError(
            f"{name}: is {array.dtype} of shape {array.shape}. Give ({axes}) numbers."
        )
    if min(array.shape[-2:]) < _MIN_SIDE_PX:
        raise SmartEMError(
            f"{name}: has shape {array.shape}. Give at least {_MIN_SIDE_PX} px a side."
        )
    if not np.isfinite(array).all():
        raise SmartEMError(f"{name}: holds values that are not numbers. Replace them.")
    return array.astype(np.float32, order="C")


def check_same_shape(name: str, values: np.ndarray, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        raise SmartEMError(f"{name}: has shape {values.shape}, but {shape} is needed.")


def checked_labels(name: str, values: object) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "uib" or not array.size or array.min() < 0:
        raise SmartEMError(f"{name}: is no array of labels. Give whole numbers from 0 up.")
    return array


def check_pixel_nm(pixel_nm: float, largest_nm: float = 100) -> None:
    if not 1 <= pixel_nm <= largest_nm:
        raise SmartEMError(f"pixel_nm: is {pixel_nm}. Give nanometres, from 1 to {largest_nm:g}.")
