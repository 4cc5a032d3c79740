"""Where a segmentation's errors lie, from the decomposition of VI by object."""

import fastremap
import numpy as np

from smartem_lib.metrics.vi import near_edges
from smartem_lib.segment.graph import find_contact_pixels, vi_at_stake

_MIN_PIECE_PX = 30
_MIN_PIECE_SHARE = 0.3


def error_density(
    reference: np.ndarray, test: np.ndarray, with_slivers: bool = False
) -> np.ndarray:
    """VI, in nats times pixels, placed on the borders that one segmentation has and one lacks.

    The two cut each other into pieces. A border counts if the pieces on its sides are one object
    in one segmentation and two in the other. Slivers, left by a border that only moved, count only
    if asked for.
    """
    joint = reference.astype(np.int64) << 32 | test
    pieces, numbers = fastremap.renumber(joint, start=0, preserve_zero=False)
    keys = np.empty(len(numbers), np.int64)
    keys[np.array(list(numbers.values()), int)] = list(numbers)
    parents = np.column_stack([keys >> 32, keys & 0xFFFFFFFF])
    scored = ~near_edges(reference)
    size_px = np.bincount(pieces[scored], minlength=len(keys))
    parent_px = np.array([np.bincount(ids, size_px)[ids] for ids in parents.T])
    substantial = size_px >= np.maximum(_MIN_PIECE_PX, _MIN_PIECE_SHARE * parent_px.min(axis=0))

    contacts = find_contact_pixels(pieces)
    a, b = contacts.pairs.T
    disputed = (parents[a] == parents[b]).any(axis=1) & substantial[a] & substantial[b]
    density = contacts.spread(disputed * vi_at_stake(size_px[a], size_px[b]))
    if with_slivers:
        stake = vi_at_stake(size_px, parent_px - size_px).sum(axis=0)
        density += (~substantial * stake / np.maximum(size_px, 1)).astype(np.float32)[
            pieces
        ] * scored
    return density
