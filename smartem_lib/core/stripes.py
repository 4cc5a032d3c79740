"""Finding a detector's periodic pickup in a scan, and taking it out.

Pickup is a wave along the scan line, whose phase wanders from line to line. It shows as a peak in
the spectrum of every part of a scan, which nothing in the tissue does.
"""

from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from smartem_lib.core.geometry import Box

_BLOCK_SHAPE = (64, 128)
_MOST_BLOCKS, _LEAST_BLOCKS = 16, 3
_LEAST_BLOCK_PIXELS = 300
_DETAIL_PX, _DETAIL_KERNEL = 3.0, (19, 19)
_LOWEST_FREQUENCY = 0.045
_BESIDE_BINS = 4
_LEAST_SHARE = 0.01
_MOST_WAVES = 12
_CELL_PX = 8
_STEADY_ALONG_PX = 40
_STEADY_ACROSS_PX = (0.7, 8)
_FAINT_COVER = 0.02


class Wave(NamedTuple):
    down: float
    """In cycles for each pixel, like `along`."""
    along: float
    spread: float
    """Of `down`, as the phase wanders."""
    share: float
    """Of the variance of the scan's fine detail."""

    @property
    def spacing_px(self) -> float:
        return float(1 / np.hypot(self.down, self.along))


def without_stripes(scan: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """As float32. A scan without stripes keeps every value. A rescan has values only in `mask`."""
    return parted_from_stripes(scan, mask)[0].astype(np.float32, copy=False)


def parted_from_stripes(
    scan: np.ndarray, mask: np.ndarray | None = None
) -> tuple[np.ndarray, list[Wave]]:
    """With the waves that were taken out, the strongest first. Without any, it is `scan` itself."""
    blocks = _sampled_blocks(scan.shape, mask)
    if len(blocks) < _LEAST_BLOCKS:
        return scan, []
    covers = np.array([_cover(scan, mask, block) for block in blocks])
    details = list(map(_detail, (scan[block.slices] for block in blocks), covers))
    if not (wave := _strongest_wave(np.array(details), covers)):
        return scan, []
    cover, waves = _cover(scan, mask, Box.of(scan.shape)), list[Wave]()
    image, detail = scan.astype(np.float32), _detail(scan, cover)
    while wave and len(waves) < _MOST_WAVES:
        waves.append(wave)
        stripes = _fitted(detail, cover, wave)
        # Near the spectrum's edges, a wave overlaps its mirror image and is fitted twice.
        stripes *= min(1, np.vdot(detail, stripes) / np.vdot(stripes, stripes))
        detail -= stripes
        image -= stripes / np.float32(_detail_gain(1 / wave.spacing_px))
        wave = _strongest_wave(np.array([detail[block.slices] for block in blocks]), covers)
    return image, waves


def _cover(image: np.ndarray, mask: np.ndarray | None, box: Box) -> np.ndarray:
    is_known = np.isfinite(image[box.slices])
    return (is_known if mask is None else is_known & mask[box.slices]).astype(np.float32)


def _sampled_blocks(shape: tuple[int, ...], mask: np.ndarray | None) -> list[Box]:
    """Spread over the scan. Of a rescan, those that hold the most of it."""
    height, width = _BLOCK_SHAPE
    rows, columns = shape[0] // height, shape[1] // width
    if mask is None:
        count = min(rows * columns, _MOST_BLOCKS)
        chosen = np.random.default_rng(0).choice(rows * columns, count, replace=False)
    else:
        whole = mask[: rows * height : 4, : columns * width : 4]
        pixels = 16 * whole.reshape(rows, height // 4, columns, width // 4).sum((1, 3)).ravel()
        chosen = np.argsort(-pixels, kind="stable")[:_MOST_BLOCKS]
        chosen = chosen[pixels[chosen] >= _LEAST_BLOCK_PIXELS]
    return [Box.of(_BLOCK_SHAPE, n // columns * height, n % columns * width) for n in chosen]


def _detail(image: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """Without the coarse tissue, whose outline in a rescan would spread over the spectrum."""
    blur = partial(cv2.GaussianBlur, ksize=_DETAIL_KERNEL, sigmaX=_DETAIL_PX)
    known = image.astype(np.float32)
    if cover.all():
        return np.asarray(known - blur(known))
    covered = cv2.copyTo(known, cover.astype(np.uint8))
    return np.asarray((covered - blur(covered) / np.maximum(blur(cover), _FAINT_COVER)) * cover)


def _detail_gain(frequency: float) -> float:
    return float(1 - np.exp(-2 * (np.pi * _DETAIL_PX * frequency) ** 2))


def _median_power(details: np.ndarray, covers: np.ndarray) -> np.ndarray:
    """Over the blocks. A fold, an edge or a sheath of myelin has its peak in only some of them."""
    height, width = _BLOCK_SHAPE
    window = cv2.createHanningWindow((width, height), cv2.CV_32F)
    spectra = (cv2.dft(own * window, flags=cv2.DFT_COMPLEX_OUTPUT) for own in details)
    # The lower half of a spectrum mirrors the upper.
    halves = np.array([own[: height // 2 + 1].view(np.complex64).ravel() for own in spectra])
    weights = np.maximum(covers.reshape(len(covers), -1) @ window.ravel() ** 2, 1)
    powers = np.abs(halves) ** 2 / weights[:, None]
    upper = np.sort(cv2.transpose(powers))[:, (len(powers) - 1) // 2].reshape(-1, width)
    return np.concatenate([upper, np.roll(upper[-2:0:-1, ::-1], 1, axis=1)])


def _strongest_wave(details: np.ndarray, covers: np.ndarray) -> Wave | None:
    (height, width), power = _BLOCK_SHAPE, _median_power(details, covers)
    # A wave keeps its spacing along the line exactly, so its peak is narrow in that direction.
    around = cv2.blur(np.pad(power, 3, "wrap"), (3, 7))[3:-3, 3:-3]
    background = np.maximum(*(np.roll(around, way * _BESIDE_BINS, axis=1) for way in (1, -1)))
    down, along = np.fft.fftfreq(height), np.fft.fftfreq(width)
    is_peak = power > background * (3 + 60 / len(details))
    is_peak &= np.hypot(down[:, None], along) > _LOWEST_FREQUENCY
    if not is_peak.any():
        return None
    row, column = np.unravel_index(np.argmax(power * is_peak), power.shape)
    rows, columns = np.arange(-10, 11), np.arange(-2, 3)
    near = np.ix_((row + rows) % height, (column + columns) % width)
    excess = np.maximum(power[near] - 2 * background[near], 0)
    if (share := float(2 * excess.sum() / power.sum())) < _LEAST_SHARE:
        return None
    by_row, by_column = excess.sum(axis=1) / excess.sum(), excess.sum(axis=0) / excess.sum()
    spread = np.sqrt(by_row @ (rows - by_row @ rows) ** 2)
    return Wave(
        float(down[row] + by_row @ rows / height),
        float(along[column] + by_column @ columns / width),
        float(spread / height),
        share,
    )


def _fitted(detail: np.ndarray, cover: np.ndarray, wave: Wave) -> np.ndarray:
    """The wave with the strength and the phase that it has around each pixel."""
    height, width = detail.shape
    margin = ((0, 0), (0, -width % _CELL_PX))
    cells, covered = (np.pad(own, margin).reshape(height, -1, _CELL_PX) for own in (detail, cover))
    turns = wave.down * np.arange(height)[:, None] + wave.along * np.arange(0, width, _CELL_PX)
    of_cell, within = (
        np.exp(2j * np.pi * own) for own in (turns, wave.along * np.arange(_CELL_PX))
    )
    basis = np.array([within.real, -within.imag], np.float32)
    across_px = np.clip(1 / (4 * np.pi * wave.spread + 1e-6), *_STEADY_ACROSS_PX)

    def around(values: np.ndarray) -> np.ndarray:
        sigmas = {"sigmaX": _STEADY_ALONG_PX / _CELL_PX, "sigmaY": across_px}
        return cv2.GaussianBlur(values, (0, 0), borderType=cv2.BORDER_CONSTANT, **sigmas)

    sums = ((cells @ basis.T).view(np.complex64)[..., 0] / of_cell).astype(np.complex64)
    counts = covered.sum(axis=2)
    weight, amplitude = around(counts) + _FAINT_COVER * _CELL_PX, np.zeros_like(sums)
    # A second pass takes what the first has smoothed away.
    for _ in range(2):
        left = (sums - amplitude * counts)[..., None].view(np.float32)
        amplitude += around(left).view(np.complex64)[..., 0] / weight
    pairs = (2 * amplitude * of_cell).astype(np.complex64)[..., None].view(np.float32)
    return np.asarray((pairs @ basis).reshape(height, -1)[:, :width] * cover)
