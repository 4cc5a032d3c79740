"""Fused images as acquisition makes them: a short scan, with patches from longer ones."""

import cv2
import numpy as np

from smartem_lib.core.resample import resize, resize_labels
from smartem_lib.train.fields import View
from smartem_lib.train.patterns import log_uniform, smooth_field

_UNIFORM_SHARE = 0.4
_FIRST_SCAN_NS = 80
_CELL_PX = 4


def mixed_scan(view: View, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """An image and its dwell map: uniform at any dwell, or a first scan with up to three rounds."""
    uniform = rng.random() < _UNIFORM_SHARE
    short = max(int(np.searchsorted(view.dwells_ns, _FIRST_SCAN_NS)), 1)
    level = int(rng.integers(len(view.dwells_ns) if uniform or rng.random() < 0.2 else short))
    image = view.scan(view.dwells_ns[level])
    dwell_ns = np.full(image.shape, view.dwells_ns[level], np.float32)
    if not uniform and (longer := view.dwells_ns[level + 1 :]):
        worth, share = _worth(view.reference, rng), rng.uniform(0.05, 0.5)
        for rescan_ns in np.sort(rng.choice(longer, rng.integers(1, 4))):
            patches = resize_labels(worth > np.quantile(worth, 1 - share), image.shape)
            np.copyto(image, view.scan(float(rescan_ns)), where=patches)
            dwell_ns[patches] = rescan_ns
            worth, share = worth + 0.5 * smooth_field(worth.shape, 4, rng), share / 2
    return image, dwell_ns


def _worth(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Real masks are stretches of membrane with a margin, and these have that shape.

    They follow the membranes of the transposed image. Otherwise the network would learn that a
    rescan means a border.
    """
    cells = resize(image.T, tuple(side // _CELL_PX for side in image.shape))
    dark = -cv2.GaussianBlur(cells, (0, 0), rng.uniform(0.8, 2.5))
    field = smooth_field(cells.shape, log_uniform(2, 10, rng), rng)
    return np.asarray((dark - dark.mean()) / (dark.std() + 1e-6) * rng.uniform(0.2, 1.2) + field)
