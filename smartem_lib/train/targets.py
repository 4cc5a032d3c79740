"""Training targets made from label images."""

import cc3d
import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smartem_lib.metrics.vi import near_edges
from smartem_lib.nets.foreign import DEPTH_SCALE_PX
from smartem_lib.store.tiles import to_bytes
from smartem_lib.train.patterns import filled

_LARGE_PROFILE_PX = 10_000
_STAKE_POWER = 0.2
_SHAPE_STEP_PX = 4
_THIN_PROFILE_PX = 800


def border_targets(labels: np.ndarray) -> np.ndarray:
    """Border and depth below the nearest border, as (2, y, x) uint8.

    A gap in a membrane costs few border pixels but much depth, so learning depth closes gaps.
    """
    inside = ~near_edges(labels) & (labels != 0)
    distance = cv2.distanceTransform(inside.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    planes = np.stack([~inside, np.tanh(distance / DEPTH_SCALE_PX)])
    return np.rint(255 * planes).astype(np.uint8)


def affinity_targets(labels: np.ndarray) -> np.ndarray:
    """Whether the last of three sections shares its neuron with each of the two before it,
    and whether the pixels above and below, and left and right, share theirs.
    """
    around = np.pad(labels[2], 1, "edge")
    pairs = [
        (labels[2], labels[1]),
        (labels[2], labels[0]),
        (around[:-2, 1:-1], around[2:, 1:-1]),
        (around[1:-1, :-2], around[1:-1, 2:]),
    ]
    return np.array([(a == b) & (a != 0) for a, b in pairs], np.float32)


def thinness_weights(labels: np.ndarray) -> np.ndarray:
    """How much each pixel counts. A spine's neck has few, yet a synapse hangs on them."""
    profiles = cc3d.connected_components(labels.astype(np.uint16), connectivity=4)
    area_px = np.bincount(profiles.reshape(-1)).astype(np.float32).take(profiles)
    return np.where(labels > 0, np.sqrt(_THIN_PROFILE_PX / area_px).clip(1, 4), 1)[None]


def shape_descriptors(labels: np.ndarray) -> np.ndarray:
    """Local shape descriptors (Sheridan et al., Nat. Methods 20:295, 2023), scaled to 0 to 1.

    For every other pixel of the middle of five sections: the size, centre and covariance of
    its own neuron within a Gaussian window, as (10, y / 2, x / 2).
    """
    reach, step = 3 * _SHAPE_STEP_PX, _SHAPE_STEP_PX
    padded = np.pad(labels, [(0, 0), (reach, reach), (reach, reach)], "edge")
    windows = sliding_window_view(padded, labels.shape[1:], (1, 2))[:, ::step, ::step, ::2, ::2]
    same = (windows == labels[2, ::2, ::2]).reshape(5 * 7 * 7, -1).astype(np.float32)
    z, y, x = (axis.ravel() / 2 for axis in np.mgrid[-2:3, -3:4, -3:4])
    weight = np.exp(-(z * z + y * y + x * x) / 2)
    moments = np.array([z**0, z, y, x, z * z, y * y, x * x, z * y, z * x, y * x]) * weight
    sums = (moments / weight.sum()).astype(np.float32) @ same
    size, centre, second = sums[:1], sums[1:4] / sums[0], sums[4:] / sums[0]
    covariance = second - centre[[0, 1, 2, 0, 0, 1]] * centre[[0, 1, 2, 1, 2, 2]]
    descriptors = np.concatenate([size, centre / 2 + 0.5, covariance[:3], covariance[3:] + 0.5])
    return np.asarray(descriptors.clip(0, 1).reshape(10, *labels[2, ::2, ::2].shape))


def stake_weights(labels: np.ndarray) -> np.ndarray:
    """How much a mistake at each pixel counts, as (y, x) uint8.

    A gap in a membrane costs more VI the larger the smaller of the two profiles that it parts.
    """
    profiles = filled(cc3d.connected_components(labels, connectivity=4))
    area_px = np.bincount(profiles.reshape(-1)).astype(np.float32).take(profiles)
    smaller_px = cv2.erode(area_px, np.ones((9, 9), np.uint8))
    return to_bytes(np.clip(smaller_px / _LARGE_PROFILE_PX, 0.01, 1) ** _STAKE_POWER)


def weighted_border_targets(labels: np.ndarray) -> np.ndarray:
    """Border, depth and weight, as (3, y, x) uint8."""
    return np.concatenate([border_targets(labels), stake_weights(labels)[None]])


def parted(labels: np.ndarray) -> np.ndarray:
    """With a thin gap between profiles that touch, as most labelled tissue has."""
    edges = cv2.morphologyEx(
        labels.astype(np.float32), cv2.MORPH_GRADIENT, np.ones((2, 2), np.uint8)
    )
    return np.where(edges > 0, 0, labels)
