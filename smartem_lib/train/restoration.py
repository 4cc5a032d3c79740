"""Self-supervised recipes: a volume's own x and y teach its z, and its sections their gaps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.nets.model_file import read_card
from smartem_lib.restore.axial import Axial
from smartem_lib.restore.restorers import INPAINTING_REACH, inpainting_input
from smartem_lib.restore.source import SourceVolume
from smartem_lib.train.fields import random_square
from smartem_lib.train.objectives import ClipRestoration, Restoration
from smartem_lib.train.run import Recipe, TrainingRun, train

TRANSFORMERS: dict[str, dict[str, Any]] = {
    "small": {"width": 24, "fusion_width": 24, "blocks": 2, "fusion_blocks": 2, "levels": 2},
    "paper": {"width": 40, "fusion_width": 60, "blocks": 4, "fusion_blocks": 12, "levels": 4},
}
_WINDOWS = {"small": (2, 2, 8), "paper": (2, 2, 16)}
_UPSAMPLER = {"inputs": 4, "outputs": 1, "widths": (48, 64, 80), "stride": 2, "blocks": 1}
_INPAINTER = {"inputs": 7, "outputs": 1, "widths": (40, 56, 72), "stride": 2, "blocks": 1}
_CROP_PX = 80
_CLIP_FRAMES = 4
_SAMPLE_SHAPE = (32, 256, 256)
_SAMPLES = 24
_FURTHER_GAP_SHARE = 0.1
_MAX_STEPS = 10**9


def sample_volume(source: SourceVolume) -> list[np.ndarray]:
    """Parts of the volume to learn from, with NaN in each section that has a defect there."""
    volume, rng = source.volume, np.random.default_rng(0)
    depth, side, _ = _SAMPLE_SHAPE
    starts = {min(z, max(volume.depth - depth, 0)) for z in range(0, volume.depth, depth)}
    places = [
        (
            planes,
            Box.of(
                (side, side),
                *np.minimum(box.origin, block.origin + block.shape - side).clip(0).tolist(),
            ),
        )
        for planes in (range(z, min(z + depth, volume.depth)) for z in sorted(starts))
        for block in volume.filled_blocks(planes)
        for box in block.blocks(side)
    ]
    samples = []
    for index in rng.permutation(len(places))[: 8 * _SAMPLES]:
        planes, box = places[index]
        values, measured = source.read(planes, box.intersect(volume.box()))
        if (usual := measured.mean(axis=0) > 0.5).any():
            inner = Box.around_mask(usual).slices
            values, measured = values[:, *inner], measured[:, *inner]
            values[measured.mean(axis=(1, 2)) < 0.9] = np.nan
            if min(values.shape[1:]) >= 16 and not np.isnan(values).all():
                samples.append(values)
        if len(samples) == _SAMPLES:
            break
    if not samples:
        raise SmartEMError("The volume has no intact part of 16 x 16 px to learn from.")
    return samples


def _draw(
    samples: Sequence[np.ndarray],
    offsets: np.ndarray,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Sections around an intact one, in one of the eight rotations. Others may be NaN."""
    stack = samples[int(rng.integers(len(samples)))]
    planes = rng.choice(np.flatnonzero(np.isfinite(stack[:, 0, 0]))) + offsets * rng.choice([-1, 1])
    cut = random_square(stack.shape, min(max(shape), *stack.shape[1:]), rng)
    slab = np.array([cut(stack[z % len(stack)]) for z in planes])
    slab[(planes < 0) | (planes >= len(stack))] = np.nan
    short = [(0, 0), *((0, max(side - slab.shape[1], 0)) for side in shape)]
    slab = np.pad(slab, short, "symmetric")[:, : shape[0], : shape[1]]
    return np.asarray(
        slab * np.float32(np.exp(rng.normal(0, 0.1))) + np.float32(rng.normal(0, 0.1))
    )


def _gap_example(
    samples: Sequence[np.ndarray], shape: tuple[int, int], rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    slab = _draw(samples, np.arange(-INPAINTING_REACH, INPAINTING_REACH + 1), shape, rng)
    measured = np.isfinite(slab) & (rng.random((len(slab), 1, 1)) > _FURTHER_GAP_SHARE)
    measured[INPAINTING_REACH] = False
    return np.where(measured, slab, np.float32(0)), measured, slab[INPAINTING_REACH, None]


def upsampler_recipe(samples: Sequence[np.ndarray], factors: tuple[float, float]) -> Recipe:
    def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        factor = math.exp(rng.uniform(*np.log(factors)))
        rows = math.ceil(_CROP_PX + 5 * factor)
        whole = Axial(int(rows / factor), rows, factor)
        true = _draw(samples, np.zeros(1, int), (rows, _CROP_PX), rng)[0]
        first = int(rng.integers(math.ceil(factor), math.ceil(3 * factor)))
        axial = replace(whole, planes=_CROP_PX, start=first)
        guess = whole.first_guess(whole.pooling @ true)[first : first + _CROP_PX]
        return axial.network_input(guess), true[None, first : first + _CROP_PX]

    return Recipe("isotropic", _UPSAMPLER, Restoration, sample)


def inpainter_recipe(samples: Sequence[np.ndarray]) -> Recipe:
    def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        slab, measured, true = _gap_example(samples, (_CROP_PX, _CROP_PX), rng)
        return inpainting_input(slab, measured), true

    return Recipe("inpainting", _INPAINTER, Restoration, sample)


def transformer_recipe(
    samples: Sequence[np.ndarray], factor: float, architecture: dict[str, Any]
) -> Recipe:
    """IsoVEM+: each example is a clip to upsample and a clip with blank frames to inpaint."""
    rows, columns = (side << architecture["levels"] - 1 for side in architecture["window"][1:])
    rows, columns = rows * math.ceil(16 / rows), columns * math.ceil(48 / columns)
    axial = Axial(rows, math.ceil(rows * factor), factor)

    def sample(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        true = _draw(samples, np.arange(_CLIP_FRAMES), (axial.planes, columns), rng)
        true = np.where(np.isfinite(true), true, true[0])
        clip = axial.pooling @ true
        slab, measured, middle = _gap_example(samples, (rows, columns), rng)
        guess = inpainting_input(slab, measured)[:1]
        near = slice(INPAINTING_REACH - 2, INPAINTING_REACH + 4)
        blank = (~measured[near]).astype(np.float32)
        resampling = axial.linear(architecture["shuffle"])[None]
        return clip, resampling, axial.first_guess(clip), true, slab[near], blank, guess, middle

    return Recipe("isotropic", architecture, ClipRestoration, sample, 2, family="transformer")


def fine_tune(
    source: SourceVolume, role: str, start: Path | str, factor: float, minutes: float, out: Path
) -> None:
    """`start` is a model file, or the size of a transformer to train from nothing."""
    samples, start_from = sample_volume(source), start if isinstance(start, Path) else None
    if isinstance(start, str):
        size = TRANSFORMERS[start] | {"window": _WINDOWS[start], "shuffle": math.ceil(factor)}
        recipe = transformer_recipe(samples, factor, size)
    elif (card := read_card(start)).family == "transformer":
        recipe = transformer_recipe(samples, factor, card.architecture)
    elif role == "isotropic":
        recipe = upsampler_recipe(samples, (factor, factor))
    else:
        recipe = inpainter_recipe(samples)
    digest = str([factor, *(float(np.nansum(part)) for part in samples)])
    pixel_nm, about = source.volume.voxel_nm[1], "one volume, self-supervised"
    train(
        recipe,
        TrainingRun(out, _MAX_STEPS, pixel_nm, about, digest, start_from, seconds=60 * minutes),
    )
