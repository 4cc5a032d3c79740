"""2D segments from a border map."""

import bioimage_cpp as bic
import cv2
import numpy as np

from smartem_lib.config.analysis import Watershed
from smartem_lib.segment.graph import cluster, find_contacts

_SMOOTHING_PX = 2.0


def fragments(
    border: np.ndarray, seed_threshold: float, smoothing_px: float = _SMOOTHING_PX
) -> np.ndarray:
    """Flood the border map from each region below the threshold. Labels start at 1."""
    count, seeds = cv2.connectedComponents((border < seed_threshold).view(np.uint8), connectivity=4)
    if count == 1:
        return np.ones(border.shape, np.uint32)
    # Where a border is wide its top is flat, and unsmoothed, noise would decide where floods meet.
    height = cv2.GaussianBlur(border, (0, 0), smoothing_px)
    return np.asarray(bic.segmentation.watershed(height, seeds.view(np.uint32)))


def segment(border: np.ndarray, settings: Watershed) -> np.ndarray:
    """Fragments, joined where the mean border between them is weak.

    A mean over the whole contact survives a gap in a membrane, which a threshold alone does not.
    """
    labels = fragments(border, settings.seed_threshold)
    contacts = find_contacts(labels, border)
    attraction = settings.merge_threshold - contacts.mean_border
    joined = cluster(int(labels.max()), contacts.pairs - 1, attraction, contacts.length_px)
    return np.asarray(np.r_[0, joined + 1].astype(np.uint32).take(labels))
