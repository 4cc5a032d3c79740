"""The steps before and after an imported network, on (batch, channel, z, y, x) arrays."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from smartem_lib.nets.model_file import Step

AXES = "bczyx"


def in_our_order(array: np.ndarray, axes: str) -> np.ndarray:
    absent = "".join(axis for axis in AXES if axis not in axes)
    padded = array.reshape(*array.shape, *[1] * len(absent))
    return padded.transpose([(axes + absent).index(axis) for axis in AXES])


def in_order(array: np.ndarray, axes: str) -> np.ndarray:
    """The reverse of `in_our_order`."""
    order = [*axes, *(axis for axis in AXES if axis not in axes)]
    turned = array.transpose([AXES.index(axis) for axis in order])
    return np.ascontiguousarray(turned.reshape(turned.shape[: len(axes)]))


def _over(axes: Iterable[str] | None) -> dict[str, Any]:
    return {"axis": tuple(map(AXES.index, axes or AXES)), "keepdims": True}


def _along(values: Any, axis: str) -> np.ndarray:
    return np.reshape(np.float32(values), [-1 if each == axis else 1 for each in AXES])


def _clip(x: np.ndarray, axes: Any = None, **ends: float) -> np.ndarray:
    low, high = (
        np.percentile(x, ends[key], **_over(axes)) if key in ends else ends.get(end, unlimited)
        for end, key, unlimited in (
            ("min", "min_percentile", -np.inf),
            ("max", "max_percentile", np.inf),
        )
    )
    return np.asarray(np.clip(x, low, high))


def _scale_range(
    x: np.ndarray,
    axes: Any = None,
    min_percentile: float = 0,
    max_percentile: float = 100,
    eps: float = 1e-6,
) -> np.ndarray:
    low, high = (np.percentile(x, each, **_over(axes)) for each in (min_percentile, max_percentile))
    return np.asarray((x - low) / (high - low + eps))


def _standardise(x: np.ndarray, axes: Any = None, eps: float = 1e-6) -> np.ndarray:
    return np.asarray((x - x.mean(**_over(axes))) / (x.std(**_over(axes)) + eps))


def _softmax(x: np.ndarray, axis: str = "c") -> np.ndarray:
    powers = np.exp(x - x.max(**_over(axis)))
    return np.asarray(powers / powers.sum(**_over(axis)))


STEPS: dict[str, Callable[..., np.ndarray]] = {
    "binarize": lambda x, threshold, axis="c": x > _along(threshold, axis),
    "clip": _clip,
    "ensure_dtype": lambda x, dtype: x.astype(dtype),
    "fixed_zero_mean_unit_variance": lambda x, mean, std, axis="c": (
        (x - _along(mean, axis)) / _along(std, axis)
    ),
    "scale_linear": lambda x, gain=1, offset=0, axis="c": (
        x * _along(gain, axis) + _along(offset, axis)
    ),
    "scale_range": _scale_range,
    "sigmoid": lambda x: (1 + np.tanh(x / 2)) / 2,
    "softmax": _softmax,
    "zero_mean_unit_variance": _standardise,
}


def processed(array: np.ndarray, steps: Iterable[Step]) -> np.ndarray:
    for step in steps:
        array = STEPS[step.id](array.astype(np.float32, copy=False), **step.arguments)
    return array.astype(np.float32, copy=False)
