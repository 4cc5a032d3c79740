"""Random microscopes: the flaws of sections, optics and detectors, as they differ between labs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import cv2
import numpy as np

from smartem_lib.core.stripes import without_stripes
from smartem_lib.simulate.noise import add_noise, played_back
from smartem_lib.train.patterns import log_uniform, ramp, smooth_field

_GREYS = np.arange(256)


def flawed(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Another stain, focus and state of the section, for an image on the 8-bit scale."""
    image = 255 * (np.maximum(image, 0) / 255) ** np.float32(np.exp(rng.normal(0, 0.25)))
    image = 135 + (image - image.mean()) * np.float32(np.exp(rng.normal(0, 0.15)))
    image += rng.uniform(0, 9) * smooth_field(image.shape, rng.uniform(30, 100), rng)
    for share, flaw in _FLAWS:
        if rng.random() < share:
            image = flaw(image, rng)
    return image


def _blurred(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A slow detector adds blur along the scan line."""
    across_px = rng.uniform(0.3, 1.2)
    return cv2.GaussianBlur(image, (0, 0), across_px + rng.uniform(0, 0.7), sigmaY=across_px)


def _sharpened(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As the fringes of a defocused TEM do."""
    soft = cv2.GaussianBlur(image, (0, 0), rng.uniform(1, 4))
    return np.asarray(image + np.float32(rng.uniform(0.2, 1)) * (image - soft))


def _grainy(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return image + rng.uniform(4, 20) * smooth_field(image.shape, rng.uniform(0.5, 1.3), rng)


def _charged(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    patch = ramp(smooth_field(image.shape, rng.uniform(10, 35), rng), 1.2, 2.8)
    return np.asarray(
        image + patch * np.float32(rng.uniform(0.3, 0.8)) * (rng.choice([60, 250]).item() - image)
    )


def _dirty(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    specks = ramp(smooth_field(image.shape, rng.uniform(2, 6), rng), 2.6, 3)
    return np.asarray(image * (1 - np.float32(rng.uniform(0.5, 1)) * specks))


def _scratched(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Knife marks are straight bands, which are no borders."""
    marks, angle = np.zeros_like(image), rng.uniform(0, np.pi)
    reach = 2 * len(image) * np.array([np.cos(angle), np.sin(angle)])
    for point in rng.uniform(0, len(image), (rng.integers(1, 4), 2)):
        ends = [(point + sign * reach).astype(int).tolist() for sign in (-1, 1)]
        cv2.line(marks, ends[0], ends[1], (rng.normal(0, 25),), int(rng.integers(1, 9)))
    return image + cv2.GaussianBlur(marks, (0, 0), 1.2)


_FLAWS = (
    (0.15, _sharpened),
    (0.2, _blurred),
    (0.15, _grainy),
    (0.08, _charged),
    (0.08, _dirty),
    (0.08, _scratched),
)


@dataclass(frozen=True)
class Detector:
    """Turns an image on the 8-bit scale into scans. All its scans share one set of quirks."""

    slope: float
    smear_px: tuple[float, float]
    """The noise is correlated over this far along and across the scan line."""
    coarseness: float
    """The scan's pixels are this many times larger than the model's, and are resampled."""
    grey_map: np.ndarray | None
    """The grey that is stored in 8 bits for each measured one. None records with headroom."""
    blur_px: tuple[float, float]
    """Of the scans, along and across the line, beyond that of the reference."""
    line_offsets: float
    """As a share of the noise."""
    recorded: Path | None
    """A folder of real frames of noise, which stand in for white noise."""

    @classmethod
    def random(
        cls, image: np.ndarray, rng: np.random.Generator, recorded: Path | None = None
    ) -> Self:
        along_px = rng.uniform(0.4, 0.7) if rng.random() < 0.35 else 0
        return cls(
            slope=rng.uniform(0, 0.7) if rng.random() < 0.3 else 0,
            smear_px=(along_px, along_px if rng.random() < 0.4 else 0),
            coarseness=log_uniform(1.1, 2, rng) if rng.random() < 0.12 else 1,
            grey_map=_random_grey_map(image, rng) if rng.random() < 0.25 else None,
            blur_px=tuple(rng.uniform(0.1, [1.5, 0.9])) if rng.random() < 0.3 else (0, 0),
            line_offsets=rng.uniform(0, 0.3) if rng.random() < 0.2 else 0,
            recorded=recorded if rng.random() < 0.2 else None,
        )

    def scan(self, image: np.ndarray, dwell_ns: float, rng: np.random.Generator) -> np.ndarray:
        side_px = round(len(image) / self.coarseness)
        sampled = cv2.resize(image, (side_px, side_px), interpolation=cv2.INTER_AREA)
        if any(self.blur_px):
            sampled = cv2.GaussianBlur(sampled, (0, 0), self.blur_px[0], sigmaY=self.blur_px[1])
        # A dwell stands for a dose, so larger pixels each get more of it.
        noise = add_noise(sampled, dwell_ns * self.coarseness**2, rng, slope=self.slope) - sampled
        size = np.float32(noise.std())
        if self.recorded:
            real = played_back(self.recorded, noise.shape, log_uniform(400, 6000, rng), rng)
            noise = without_stripes(sampled + size * real) - sampled
        elif any(self.smear_px):
            along, across = (cv2.getGaussianKernel(5, max(px, 0.1)) for px in self.smear_px)
            strength = np.float32((np.linalg.norm(along) * np.linalg.norm(across)) ** -0.7)
            noise = cv2.sepFilter2D(noise, -1, along, across) * strength
        noise += self.line_offsets * size * rng.standard_normal((side_px, 1), np.float32)
        return cv2.resize(self.stored(sampled + noise), image.shape, interpolation=cv2.INTER_LINEAR)

    def stored(self, signal: np.ndarray) -> np.ndarray:
        if self.grey_map is None:
            return signal
        return np.asarray(self.grey_map.take(np.clip(signal + 0.5, 0, 255).astype(np.uint8)))


def _random_grey_map(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Contrast that is clipped at both ends, or equalised."""
    greys = np.sort(image[::4, ::4], axis=None)
    if rng.random() < 0.5:
        low, high = (
            greys[int(share * (len(greys) - 1))]
            for share in (rng.uniform(0, 0.05), rng.uniform(0.9, 1))
        )
        return np.clip(_GREYS, low - 10, high + 10).astype(np.float32)
    ranks = cv2.GaussianBlur(np.searchsorted(greys, _GREYS) / len(greys), (0, 0), 15).ravel()
    return (0.25 * _GREYS + 190 * ranks).astype(np.float32)
