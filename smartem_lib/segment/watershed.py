"""2D segments from a border map."""

import bioimage_cpp as bic
import cv2
import numpy as np

from smartem_lib.config.analysis import Watershed
from smartem_lib.segment.graph import Contacts, cluster, find_contacts

_BASIN_THRESHOLD = 0.4
_MIN_BASIN_PX = 10
_SMOOTHING_PX = 2.0
_TYPICAL_FRAGMENT_PX = 1000
_CAUTION = 0.03
_FINE_SMOOTHING_PX = 1.5
_HOLLOW = np.ones((9, 9), np.uint8)
_MAX_HOLLOW_HEIGHT = 0.97
_HEIGHTS = 2048
_SURE_SEED_SHARE = 0.1
_SURE_JOIN_SHARE = 0.15


def _regions_below(border: np.ndarray, threshold: float) -> tuple[int, np.ndarray]:
    return cv2.connectedComponents((border < threshold).view(np.uint8), connectivity=4)


def fragments(
    border: np.ndarray,
    seed_threshold: float,
    smoothing_px: float = _SMOOTHING_PX,
    from_every_hollow: bool = False,
) -> np.ndarray:
    """Flood the border map from each region below the threshold. Labels start at 1."""
    count, seeds = _regions_below(border, seed_threshold)
    # The network is never sure of a thin profile, so clear basins without a seed get one too.
    basins, basin_of = _regions_below(border, _BASIN_THRESHOLD)
    unseeded = np.bincount(basin_of.reshape(-1), minlength=basins) >= _MIN_BASIN_PX
    unseeded[basin_of[seeds > 0]] = unseeded[0] = False
    seeds += ((np.cumsum(unseeded) + count - 1) * unseeded).astype(np.int32).take(basin_of)
    # Where a border is wide its top is flat, and unsmoothed, noise would decide where floods meet.
    height = cv2.GaussianBlur(border, (0, 0), smoothing_px)
    if from_every_hollow:
        hollows = (height <= cv2.erode(height, _HOLLOW)) & (height < _MAX_HOLLOW_HEIGHT)
        seeds = cv2.connectedComponents((hollows | (seeds > 0)).view(np.uint8), connectivity=4)[1]
    if not seeds.any():
        return np.ones(border.shape, np.uint32)
    # The flood keeps a queue for each height, and with few of them it takes half the time.
    height = np.rint(height * _HEIGHTS)
    return np.asarray(bic.segmentation.watershed(height, seeds.view(np.uint32)))


def join_margin(mean_border: np.ndarray, smaller_px: np.ndarray, settings: Watershed) -> np.ndarray:
    """Positive where two fragments should join. Two large ones need a weaker border to do so."""
    caution = _CAUTION * np.log(smaller_px / _TYPICAL_FRAGMENT_PX)
    return np.asarray(settings.merge_threshold - mean_border - caution)


def segment(
    border: np.ndarray, settings: Watershed, tissue: np.ndarray | None = None
) -> np.ndarray:
    """Fragments, joined where the mean border between them is weak.

    A mean over the whole contact survives a gap in a membrane, which a threshold alone does not.
    """
    return _joined(fragments(border, settings.seed_threshold), border, settings, tissue)


def supervoxels(
    border: np.ndarray, settings: Watershed, tissue: np.ndarray | None = None
) -> np.ndarray:
    """Finer than `segment`. Doubtful joins are left to the agglomeration, which sees in 3D.

    An obliquely cut membrane shows as the faintest border, and nothing later can cut a supervoxel.
    """
    if tissue is not None and not tissue.any():
        return np.zeros(border.shape, np.uint32)
    seed_threshold = _SURE_SEED_SHARE * settings.seed_threshold
    labels = fragments(border, seed_threshold, _FINE_SMOOTHING_PX, from_every_hollow=True)
    cautious = {"merge_threshold": _SURE_JOIN_SHARE * settings.merge_threshold}
    return _joined(labels, border, settings.model_copy(update=cautious), tissue)


def _joined(
    labels: np.ndarray, border: np.ndarray, settings: Watershed, tissue: np.ndarray | None
) -> np.ndarray:
    """Outside `tissue` the label is 0, and nothing joins across that."""
    count = int(labels.max())
    if tissue is not None:
        labels = labels * tissue
    contacts = find_contacts(labels, border)
    contacts = Contacts(*(column[contacts.pairs[:, 0] > 0] for column in contacts))
    smaller_px = np.bincount(labels.reshape(-1))[contacts.pairs].min(axis=1)
    attraction = join_margin(contacts.mean_border, smaller_px, settings)
    joined = cluster(count, contacts.pairs - 1, attraction, contacts.length_px)
    return np.asarray(np.r_[0, joined + 1].astype(np.uint32).take(labels))
