"""The mixed-dwell augmentation: patches of a scan are replaced from longer scans."""

import cv2
import numpy as np

from smartem_lib.train.fields import View

_MAX_PATCHES = 30
_MAX_PATCH_PX = 11
_UNIFORM_SHARE = 0.3


def mixed_scan(view: View, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """An image and its dwell map: a scan at any dwell, with up to three longer ones in it."""
    level = int(rng.integers(len(view.dwells_ns)))
    longer = view.dwells_ns[level + 1 :]
    image = view.scan(view.dwells_ns[level])
    dwell_ns = np.full(image.shape, view.dwells_ns[level], np.float32)
    if longer and rng.random() > _UNIFORM_SHARE:
        for rescan_ns in np.sort(rng.choice(longer, rng.integers(1, 4))):
            patches = _random_patches(len(image), rng)
            np.copyto(image, view.scan(float(rescan_ns)), where=patches)
            dwell_ns[patches] = rescan_ns
    return image, dwell_ns


def _random_patches(side_px: int, rng: np.random.Generator) -> np.ndarray:
    """The paper's small rectangles, and a few ellipses as large as real rescans.

    Patches ignore the labels. Otherwise the network would learn that a rescan means a border.
    """
    mask = np.zeros((side_px, side_px), np.uint8)
    for _ in range(rng.integers(_MAX_PATCHES + 1)):
        top, left = rng.integers(side_px, size=2)
        rows, columns = rng.integers(1, _MAX_PATCH_PX + 1, size=2)
        mask[top : top + rows, left : left + columns] = 1
    for _ in range(rng.integers(1, 7)):
        centre, axes = rng.integers(side_px, size=2), rng.integers(5, [60, 28])
        cv2.ellipse(mask, centre.tolist(), axes.tolist(), rng.uniform(0, 180), 0, 360, (1,), -1)
    return mask.astype(bool)
