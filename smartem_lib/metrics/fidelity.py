"""How closely a restored volume matches the true one."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from scipy import fft

PLANES = {"xy": 0, "xz": 1, "yz": 2}
MIN_SIDE_PX = 11
_SCALE_WEIGHTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333])
_FSC_SIDE = 256
_FSC_CRITERION = 0.5
_MAX_PSNR_DB = 100


def psnr_db(result: np.ndarray, true: np.ndarray, data_range: float) -> float:
    squared = np.mean(np.square(result.astype(np.float32) - true), dtype=np.float64)
    return float(-10 * np.log10(max(squared / data_range**2, 10 ** (-_MAX_PSNR_DB / 10))))


def _ssim_terms(a: np.ndarray, b: np.ndarray, data_range: float) -> tuple[float, float]:
    """SSIM (Wang et al., 2004), and its contrast and structure term alone."""
    rim = MIN_SIDE_PX // 2
    mean_a, mean_b, squares, product = (
        cv2.GaussianBlur(image, (MIN_SIDE_PX,) * 2, 1.5)[rim:-rim, rim:-rim]
        for image in (a, b, a * a + b * b, a * b)
    )
    agreeing, level = 2 * mean_a * mean_b, mean_a**2 + mean_b**2
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    structure = (2 * product - agreeing + c2) / (squares - level + c2)
    return float(np.mean((agreeing + c1) / (level + c1) * structure)), float(structure.mean())


def ssim_and_multiscale(
    result: np.ndarray, true: np.ndarray, data_range: float
) -> tuple[float, float]:
    """An image under 176 px has fewer than five scales, and their weights are scaled to match."""
    a, b, terms = result.astype(np.float64), true.astype(np.float64), list[tuple[float, float]]()
    while len(terms) < len(_SCALE_WEIGHTS) and min(a.shape) >= MIN_SIDE_PX:
        terms.append(_ssim_terms(a, b, data_range))
        rows, columns = np.array(a.shape) // 2
        a, b = (
            im[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2).mean((1, 3)) for im in (a, b)
        )
    factors = np.maximum([*(structure for _, structure in terms[:-1]), terms[-1][0]], 0)
    weights = _SCALE_WEIGHTS[: len(terms)]
    return terms[0][0], float(np.prod(factors ** (weights / weights.sum())))


def fourier_shell_correlation(
    result: np.ndarray, true: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cycles per voxel, and the correlation in each shell, of the middle of the volumes."""
    middle = tuple(slice(max((n - _FSC_SIDE) // 2, 0), None) for n in true.shape)
    spectra = []
    for volume in (result, true):
        cut = volume[middle][:_FSC_SIDE, :_FSC_SIDE, :_FSC_SIDE].astype(np.float32)
        cut -= cut.mean()
        # Untapered, the volumes' shared faces would correlate at every frequency.
        for axis in range(3):
            np.moveaxis(cut, axis, -1)[...] *= np.hanning(cut.shape[axis] + 2)[1:-1].astype(
                np.float32
            )
        spectra.append(fft.rfftn(cut))
    axes = np.ix_(*map(fft.fftfreq, cut.shape[:2]), fft.rfftfreq(cut.shape[2]))
    side = min(cut.shape)
    shell = np.rint(np.sqrt(sum(axis**2 for axis in axes)) * side).astype(int).ravel()
    a, b = (spectrum.ravel() for spectrum in spectra)
    shared, power_a, power_b = (
        np.bincount(shell, (p * q.conj()).real)[1 : side // 2 + 1]
        for p, q in ((a, b), (a, a), (b, b))
    )
    return np.arange(1, side // 2 + 1) / side, shared / np.maximum(
        np.sqrt(power_a * power_b), 1e-30
    )


def resolution_voxels(frequency: np.ndarray, correlation: np.ndarray) -> float:
    """The period at which the correlation first falls to 0.5. Two voxels is the limit."""
    below = np.flatnonzero(correlation < _FSC_CRITERION)
    if not len(below) or below[0] == 0:
        return float(1 / frequency[0 if len(below) else -1])
    around = [below[0], below[0] - 1]
    return float(1 / np.interp(_FSC_CRITERION, correlation[around], frequency[around]))


def compare_volumes(
    result: np.ndarray,
    true: np.ndarray,
    lpips: Callable[[np.ndarray, np.ndarray], float] | None = None,
) -> dict[str, Any]:
    """Each plane's figures are means over its slices. `lpips` takes two images from 0 to 1."""
    low, data_range = (
        (0, 255) if true.dtype == np.uint8 else (float(true.min()), float(np.ptp(true)) or 1)
    )
    figures: dict[str, Any] = {"psnr_db": psnr_db(result, true, data_range)}
    for plane, axis in PLANES.items():
        pairs = list(zip(np.moveaxis(result, axis, 0), np.moveaxis(true, axis, 0), strict=True))
        rows = [
            (psnr_db(*pair, data_range), *ssim_and_multiscale(*pair, data_range)) for pair in pairs
        ]
        figures[plane] = dict(
            zip(("psnr_db", "ssim", "ms_ssim"), np.mean(rows, 0).tolist(), strict=True)
        )
        if lpips:
            scaled = (
                [(image.astype(np.float32) - low) / data_range for image in pair] for pair in pairs
            )
            figures[plane]["lpips"] = float(np.mean([lpips(*pair) for pair in scaled]))
    frequency, correlation = fourier_shell_correlation(result, true)
    return figures | {
        "ssim": float(np.mean([figures[plane]["ssim"] for plane in PLANES])),
        "fsc_resolution_voxels": resolution_voxels(frequency, correlation),
        "fsc_mean": float(correlation.mean()),
    }
