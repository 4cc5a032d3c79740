"""What images are filtered with before they are matched."""

from functools import partial

import cv2
import numpy as np

_CLIP_DEVIATIONS = 3
_WITHIN_ONE_DEVIATION = 0.68


def band_pass(image: np.ndarray, sigma_px: float, valid: np.ndarray | None = None) -> np.ndarray:
    """Clipped, so that dirt and charging cannot outweigh the tissue."""
    if valid is not None and not valid.all():
        image = np.where(valid, image, image[valid].mean() if valid.any() else 0)
    # FEABAS's difference of Gaussians, which OpenCV computes five times as fast.
    smooth = partial(
        cv2.GaussianBlur, ksize=(0, 0), sigmaX=sigma_px, borderType=cv2.BORDER_REPLICATE
    )
    image = image.astype(np.float32, copy=False)
    once = smooth(image - image.flat[0])
    filtered = once - smooth(once)
    if valid is not None:
        filtered *= valid
    magnitudes = np.abs(filtered[::2, ::2])
    magnitudes = magnitudes[magnitudes > 0]
    rank = int(_WITHIN_ONE_DEVIATION * len(magnitudes))
    limit = _CLIP_DEVIATIONS * np.partition(magnitudes, rank)[rank] if len(magnitudes) else 0
    return np.asarray(filtered.clip(-limit, limit, out=filtered))
