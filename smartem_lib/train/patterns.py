"""Random fields and random layouts of cells, from which tissue is painted. Lengths are pixels."""

import cv2
import numpy as np

_TRIES_PER_MEGAPIXEL = 9000
_COARSEST_BLUR_PX = 2


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def ramp(values: np.ndarray, start: float | np.ndarray, end: float | np.ndarray) -> np.ndarray:
    """0 at `start` and 1 at `end`, whichever is larger."""
    return np.clip((values - start) / (end - start), 0, 1).astype(np.float32, copy=False)


def smooth_field(shape: tuple[int, ...], scale_px: float, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise of mean 0 and spread 1 whose features are about `scale_px` in radius."""
    step = max(scale_px / _COARSEST_BLUR_PX, 1)
    noise: np.ndarray = rng.standard_normal([int(side / step) + 4 for side in shape], np.float32)
    noise = cv2.GaussianBlur(noise, (0, 0), scale_px / step)
    if step > 1:
        noise = cv2.resize(noise, None, fx=step, fy=step, interpolation=cv2.INTER_CUBIC)
    noise = noise[: shape[0], : shape[1]]
    return np.asarray((noise - noise.mean()) / noise.std())


def streaks(
    shape: tuple[int, ...], width_px: float, length_px: float, rng: np.random.Generator
) -> np.ndarray:
    """Like `smooth_field`, but drawn out in one random direction."""
    side = int(1.5 * max(shape)) + 2
    noise = smooth_field((side, int(side * width_px / length_px) + 2), width_px, rng)
    noise = cv2.resize(noise, (side, side), interpolation=cv2.INTER_CUBIC)
    turn = cv2.getRotationMatrix2D((side / 2, side / 2), rng.uniform(0, 180), 1)
    turn[:, 2] -= (side - np.array(shape[::-1])) / 2
    return cv2.warpAffine(noise, turn, shape[::-1], borderMode=cv2.BORDER_REFLECT)


def wobbled(
    plane: np.ndarray, scales_px: tuple[float, ...], strength: float, rng: np.random.Generator
) -> np.ndarray:
    """Displace a plane, which may have channels last, smoothly and without mixing its values."""
    y, x = (np.asarray(axis) for axis in np.indices(plane.shape[:2], np.float32))
    for scale_px in scales_px:
        y += strength * scale_px * smooth_field(y.shape, scale_px, rng)
        x += strength * scale_px * smooth_field(x.shape, scale_px, rng)
    return np.asarray(cv2.remap(plane, x, y, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REFLECT))


def filled(labels: np.ndarray) -> np.ndarray:
    """Give every pixel of label 0 the nearest label."""
    gaps = (labels == 0).view(np.uint8)
    if gaps.all():
        return np.ones_like(labels)
    _, nearest = cv2.distanceTransformWithLabels(
        gaps, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    return np.asarray(labels[labels != 0][nearest - 1])


def random_cells(side_px: int, rng: np.random.Generator) -> np.ndarray:
    """Touching profiles, from a few very large ones down to thin sheets and tiny neurites."""
    smallest, largest = rng.uniform(4, 10), log_uniform(45, 170, rng)
    count = int(_TRIES_PER_MEGAPIXEL * side_px**2 / 1e6 * rng.uniform(0.2, 1))
    radii = smallest * rng.random(count) ** -rng.uniform(0.5, 0.8)
    radii = np.r_[rng.uniform(0.4, 1, rng.integers(1, 9)) * largest, radii[radii < largest]]
    cores = np.zeros((side_px, side_px), np.uint16)
    grain_degrees, grain_spread = rng.uniform(0, 180), log_uniform(20, 200, rng)
    for label, radius in enumerate(np.sort(radii)[::-1], 1):
        x, y = rng.integers(side_px, size=2).tolist()
        if cores[y, x]:
            continue
        stretch = np.exp(abs(rng.normal(0, 0.3))) if rng.random() < 0.85 else rng.uniform(1.8, 3.5)
        reach = int(radius * stretch) + 1
        top, left = max(y - reach, 0), max(x - reach, 0)
        window = cores[top : y + reach, left : x + reach]
        axes = int(radius * stretch), max(int(radius / stretch), 2)
        ellipse = np.zeros(window.shape, np.uint8)
        degrees = rng.normal(grain_degrees, grain_spread)
        cv2.ellipse(ellipse, (x - left, y - top), axes, degrees, 0, 360, (1,), -1)
        covered = window[ellipse > 0]
        if np.count_nonzero(covered) < 0.25 * len(covered):
            window[(ellipse > 0) & (window == 0)] = label
    return wobbled(filled(cores), (40, 12, 5), rng.uniform(0.08, 0.3), rng)
