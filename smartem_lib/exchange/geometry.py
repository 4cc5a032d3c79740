"""Finding out, by trial, which sizes a network takes and gives."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.exchange.source import Source
from smartem_lib.nets.foreign import raw_output
from smartem_lib.nets.model_file import Interface

TRIAL_PX = 256
USUAL_DEPTH = 8
_USUAL_HALO_PX = 32


def find_geometry(
    path: Path, session: Any, source: Source, sections: int | None, halo: int | None
) -> tuple[Interface, int]:
    """Its axes and sizes, and the number of sections that it takes."""
    stated = dict(source.stated)
    if not stated:
        if len(session.get_inputs()) != 1:
            raise ValueError(f"it takes {len(session.get_inputs())} inputs")
        shape = [side if isinstance(side, int) else None for side in session.get_inputs()[0].shape]
        axes = {2: "yx", 3: "byx", 4: "bcyx", 5: "bczyx"}[len(shape)]
        if "c" in axes and shape[1] not in (1, 3) and shape[-1] in (1, 3):
            axes = axes.replace("c", "") + "c"
        fixed = dict(zip(axes, shape, strict=True))
        stated = {"input_axes": axes, "output_axes": axes, "input_channels": fixed.get("c") or 1}
        stated["sizes"] = tuple((fixed[axis] or 0, 0) for axis in "yx")
        source.depth = fixed.get("z", 1)
    if sections and "z" not in stated["input_axes"]:
        raise SmartEMError(f"{path}: is a 2D network. Leave out --sections.")
    depth = sections or source.depth or USUAL_DEPTH

    def answer_to(rows: int, columns: int) -> tuple[int, ...]:
        blank = np.zeros((1, stated["input_channels"], depth, rows, columns), np.float32)
        axes = stated["input_axes"]
        whole = raw_output(session, blank, axes)
        if not source.stated and whole.ndim < len(axes):
            stated["output_axes"] = axes.replace("c", "")
        return tuple(whole.shape[stated["output_axes"].index(axis)] for axis in "yx")

    if not all(least for least, _ in stated["sizes"]):
        stated["sizes"] = (_sizes_that_work(answer_to),) * 2
    window = [
        least + step * max(-(-(TRIAL_PX - least) // (step or 1)), 0)
        for least, step in stated["sizes"]
    ]
    lost_px = np.subtract(window, answer_to(*window))
    if (
        (lost_px % 2).any()
        or (lost_px < 0).any()
        or _is_rescaled(stated["sizes"], window, lost_px, answer_to)
    ):
        raise SmartEMError(
            f"{path}: its output has other pixels than its input. End it with an upsampling."
        )
    halo_px = stated.get("halo_px", _USUAL_HALO_PX * (not lost_px.any()))
    room_px = min(
        (
            side - lost
            for side, lost, (_, step) in zip(window, lost_px, stated["sizes"], strict=True)
            if not step
        ),
        default=10**6,
    )
    halo_px = min(halo_px, room_px // 4) if halo is None else halo
    if 2 * halo_px >= room_px:
        raise SmartEMError(f"{path}: gives only {room_px} px at a time. Pass a smaller --halo.")
    return Interface(**stated | {"halo_px": halo_px, "shrink_px": (lost_px // 2).tolist()}), depth


def _is_rescaled(sizes: Any, window: list[int], lost_px: np.ndarray, answer_to: Any) -> bool:
    """Unpadded convolutions lose the same at any size. At a fixed size, a half gives it away."""
    larger = [side + step for side, (_, step) in zip(window, sizes, strict=True)]
    if not lost_px.any() or larger == window:
        return bool((2 * lost_px == window).all())
    return bool((np.subtract(larger, answer_to(*larger)) != lost_px).any())


def _sizes_that_work(answer_to: Any) -> tuple[int, int]:
    """The least size and the step. Most networks take every multiple of 64."""

    def working(sides: range) -> Iterator[int]:
        for side in sides:
            with suppress(Exception):
                answer_to(side, side)
                yield side

    for sides in (range(128, 256 + 1, 64), range(200, 600)):
        found = list(islice(working(sides), 3))
        if len(found) == 3:
            return found[0], found[2] - found[1]
    if found:
        return found[0], 0
    answer_to(TRIAL_PX, TRIAL_PX)  # For its error.
    return TRIAL_PX, 0
