"""26-connected components of a sparse mask that is too large to label at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import cc3d
import numpy as np
import pandas as pd

from smartem_lib.segment.graph import connect


@dataclass(frozen=True)
class Pieces:
    """What a block tells its neighbours: how many pieces it has, and where they meet its faces."""

    count: int
    faces: pd.DataFrame


def label_block(mask: np.ndarray, origin: Sequence[int]) -> tuple[np.ndarray, Pieces]:
    """`mask` covers a block and one more voxel at the high end of each axis.

    Any two neighbouring voxels then lie together in some block. The labels cover the block alone.
    """
    labels, count = cc3d.connected_components(mask, connectivity=26, return_N=True)
    where = np.column_stack(np.unravel_index(np.flatnonzero(mask), mask.shape))
    on_face = (where == 0) | (where == np.array(mask.shape) - 1)
    # One voxel stands for a whole run along x. Both blocks that see the run pick the same one.
    starts_run = on_face[:, 2] | ~mask[*(where - [0, 0, 1]).T]
    where = where[on_face.any(axis=1) & starts_run]
    faces = pd.DataFrame(where + origin, columns=["z", "y", "x"]).assign(piece=labels[*where.T])
    return labels[:-1, :-1, :-1], Pieces(count, faces)


def join_blocks(blocks: Sequence[Pieces]) -> list[np.ndarray]:
    """For each block, a table from its own labels to components, in no particular order."""
    starts = np.cumsum([0, *(block.count + 1 for block in blocks)])
    faces = pd.concat(
        block.faces.assign(piece=block.faces.piece.astype(np.int64) + start)
        for block, start in zip(blocks, starts, strict=False)
    )
    twins = faces.groupby(["z", "y", "x"]).piece.transform("first")
    components = connect(starts[-1], np.column_stack([faces.piece, twins]))
    return np.split(components, starts[1:-1])
