"""What every container gives: named stacks of planes, and what their headers say."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smartem_lib.core.geometry import Box

MAX_CHANNELS = 4
"""No instrument has more detectors at once, so a longer axis without a name is z."""

_NM_PER_UNIT = {
    **dict.fromkeys(("pm", "picometer"), 1e-3),
    **dict.fromkeys(("\u00e5", "a", "angstrom"), 0.1),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("um", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1e3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e6),
    **dict.fromkeys(("m", "meter", "metre"), 1e9),
}


class Header(NamedTuple):
    source: str = ""
    """Where the sizes come from, as the user is told."""
    pixel_nm: float | None = None
    section_nm: float | None = None
    dwell_ns: float | None = None
    detector: str | None = None
    stage_nm: tuple[float, float] | None = None
    row_nm: float | None = None
    """A pixel's height. `pixel_nm` is its width."""
    offset_nm: tuple[float, ...] | None = None
    """Where its first voxel lies in a larger volume, as (z, y, x)."""
    rows_run_up: bool = False
    """In the file. They are read from the top down all the same."""


@dataclass(frozen=True)
class Stack:
    """The planes of one channel. Reading gives (y, x), or (y, x, colours)."""

    depth: int
    shape: tuple[int, int]
    read: Callable[[int, Box, bool], np.ndarray]
    """Takes z, the box, and whether the values are labels, to which no palette applies."""
    header: Header = field(default_factory=Header)
    reads_parts: bool = False
    """Whether a box costs less than its whole plane."""
    holds_labels: bool = False


def length_nm(value: object, unit: object) -> float | None:
    """None unless it is a positive number in a unit of length."""
    name = str(unit).strip().casefold()
    factor = _NM_PER_UNIT.get(name) or _NM_PER_UNIT.get(name.removesuffix("s"))
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return float(f"{number * factor:.6g}") if factor and 0 < number < math.inf else None


def offset_nm(values: Any, axes: Iterable[str], unit: object = "nm") -> tuple[float, ...] | None:
    """As (z, y, x), from a number for each of the axes, or for each of those in space."""
    numbers, axes = np.ravel(values if values is not None else []), list(axes)
    axes = axes if len(axes) == len(numbers) else [axis for axis in axes if axis in "zyx"]
    if (
        len(axes) != len(numbers)
        or numbers.dtype.kind not in "iuf"
        or not np.isfinite(numbers).all()
    ):
        return None
    by_axis = dict(zip(axes, numbers.tolist(), strict=True))
    return tuple(by_axis.get(axis, 0) * (length_nm(1, unit) or 1) for axis in "zyx")


def channel_names(count: int, given: Sequence[object] = ()) -> list[str]:
    """The header's names if they tell the channels apart, or else numbers from 1."""
    names = [str(name) for name in given if name]
    if count == 1:
        return [""]
    return names if len(set(names)) == count else [str(number + 1) for number in range(count)]


def with_z(axes: str, shape: Sequence[int]) -> str:
    """Name the axis of sections `z`, and every other one beside y and x `c`.

    Writers call the first axis of a plain stack time, channel or nothing.
    """
    others = [n for n, axis in enumerate(axes) if axis not in "yx" and shape[n] > 1]
    named = [n for n in others if axes[n] == "z"]
    candidates = named or [n for n in others if axes[n] != "c" or shape[n] > MAX_CHANNELS]
    z = max(candidates, key=lambda n: (axes[n] != "c", shape[n]), default=None)
    return "".join(a if a in "yx" else "z" if n == z else "c" for n, a in enumerate(axes))


def channel_indices(axes: str, shape: Sequence[int]) -> Iterator[dict[int, int]]:
    """For each channel, its index on every axis that `with_z` has named `c`."""
    numbers = [n for n, axis in enumerate(axes) if axis == "c"]
    for index in np.ndindex(*(shape[n] for n in numbers)):
        yield dict(zip(numbers, index, strict=True))


def guessed_axes(shape: Sequence[int]) -> str:
    """For an array that names none: the last two are y and x, unless the last is of colours."""
    has_colours = len(shape) > 2 and shape[-1] <= MAX_CHANNELS
    return ("yx" + "c" * has_colours).rjust(len(shape), "?")


def array_stacks(
    cut: Callable[[tuple[Any, ...]], Any],
    shape: Sequence[int],
    dtype: np.dtype,
    axes: str,
    header: Header,
    names: Sequence[object] = (),
) -> dict[str, Stack]:
    """`cut` takes an index into the array, and reads only that part."""
    axes = with_z(axes, shape)
    channels = list(channel_indices(axes, shape))
    return {
        name: Stack(
            shape[axes.index("z")] if "z" in axes else 1,
            (shape[axes.index("y")], shape[axes.index("x")]),
            partial(_read_array, cut, axes, channel),
            header,
            reads_parts=True,
            holds_labels=dtype.kind in "iu" and dtype.itemsize >= 4,
        )
        for name, channel in zip(channel_names(len(channels), names), channels, strict=True)
    }


def _read_array(
    cut: Callable[[tuple[Any, ...]], Any],
    axes: str,
    channel: dict[int, int],
    z: int,
    box: Box,
    _as_labels: bool,
) -> np.ndarray:
    index = {"z": z, "y": box.slices[0], "x": box.slices[1]}
    plane = np.asarray(cut(tuple(index.get(a, channel.get(n)) for n, a in enumerate(axes))))
    return np.array(plane.T if axes.index("x") < axes.index("y") else plane, order="C")
