"""Joining the 2D segments of neighbouring tiles, so that supervoxels show no seams."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from smartem_lib.core.geometry import Box, neighbouring_pairs
from smartem_lib.core.resample import nearest
from smartem_lib.core.workers import Workers
from smartem_lib.segment.graph import cluster, find_contact_pixels
from smartem_lib.store.tiles import PlacedTile

_BAND_PX = 6
_STEP_PX = 2
_MIN_SHARE = 0.5
_VETO_WEIGHT = 1e9

Edges = tuple[np.ndarray, np.ndarray, np.ndarray]


def join_tiles(
    tiles: Sequence[PlacedTile], segments: Path, workers: Workers, label: str
) -> list[np.ndarray]:
    """For each tile, a table from its own labels to ids, from 1, that hold across the section."""
    partners: list[list[int]] = [[] for _ in tiles]
    # A stage error can turn planned neighbours into strangers, so real places decide.
    for first, second in neighbouring_pairs([tile.to_section.bounds() for tile in tiles]):
        partners[first].append(second)
    work = [
        (tile, [tiles[other] for other in others])
        for tile, others in zip(tiles, partners, strict=True)
    ]
    found = workers.map(partial(_compare_with_partners, segments), work, label)
    starts = np.cumsum([0, *(count for count, _, _ in found)])
    pairs, attraction, sizes = [np.empty((0, 2), np.int64)], [np.empty(0)], [np.empty(0)]
    for first, (_, touching, seams) in enumerate(found):
        # Segments that one tile has parted stay apart, even if its neighbour missed the border.
        pairs.append(touching - 1 + starts[first])
        attraction.append(np.full(len(touching), -1.0))
        sizes.append(np.full(len(touching), _VETO_WEIGHT))
        for second, (same, share, pixels) in zip(partners[first], seams, strict=True):
            pairs.append(same - 1 + starts[[first, second]])
            attraction.append(share)
            sizes.append(pixels)
    ids = cluster(int(starts[-1]), *(np.concatenate(c) for c in (pairs, attraction, sizes))) + 1
    return [np.r_[0, ids[start:end]] for start, end in pairwise(starts)]


def _compare_with_partners(
    segments: Path, work: tuple[PlacedTile, list[PlacedTile]]
) -> tuple[int, np.ndarray, list[Edges]]:
    tile, partners = work
    labels = tile.segments_in(segments)
    seams = [_same_segments(tile, labels, other, other.segments_in(segments)) for other in partners]
    touching = find_contact_pixels(labels).pairs
    return int(labels.max()), touching[touching[:, 0] > 0], seams


def _same_segments(
    tile: PlacedTile, labels: np.ndarray, other: PlacedTile, other_labels: np.ndarray
) -> Edges:
    """Compare the tiles along the middle of their overlap, where the render changes over."""
    shared = tile.to_section.bounds().intersect(other.to_section.bounds())
    half = (np.array([shared.bottom - shared.top, shared.right - shared.left]) - 1) / 2
    half[np.argmin(half)] = _BAND_PX
    band = Box.around(np.array([shared.centre - half, shared.centre + half]))
    points = band.lattice(*(np.array(band.shape) // _STEP_PX + 1))

    def sample(placed: PlacedTile, image: np.ndarray) -> np.ndarray:
        scale = np.divide(image.shape, placed.ref.box.shape)
        return nearest(image, (placed.in_tile(points) + 0.5) * scale - 0.5)

    a, b = (sample(*each).astype(np.int64) for each in ((tile, labels), (other, other_labels)))
    pairs, pixels = np.unique((a << 32 | b)[(a > 0) & (b > 0)], return_counts=True)
    a, b = np.divmod(pairs, 2**32)
    sizes = np.bincount(a, pixels)[a], np.bincount(b, pixels)[b]
    same = pixels > _MIN_SHARE * np.minimum(*sizes)
    return (
        np.column_stack([a, b])[same],
        (pixels / np.maximum(*sizes))[same],
        pixels[same],
    )
