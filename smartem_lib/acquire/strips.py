"""A tile's strips, which are decided and rescanned one after another."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.store.scans import Rescan


def strips_of(shape: Sequence[int], count: int) -> list[Box]:
    edges = np.linspace(0, shape[0], count + 1).astype(int).tolist()
    return [Box(top, 0, bottom, shape[1]) for top, bottom in pairwise(edges)]


def in_tile(mask: np.ndarray, strip: Box, shape: tuple[int, ...]) -> np.ndarray:
    """A strip's mask in the whole frame, less the rows that touch another strip.

    Each call's outline has an edge artefact. Masks that met would hide it once they are joined.
    """
    whole = np.zeros(shape, bool)
    top, bottom = strip.top + (strip.top > 0), strip.bottom - (strip.bottom < shape[0])
    whole[top:bottom] = mask[top - strip.top : bottom - strip.top]
    return whole


def joined(by_strip: Mapping[Box, Sequence[Rescan]], shape: tuple[int, ...]) -> list[Rescan]:
    """One rescan of the whole frame for each round, unless its strips have landed differently."""
    wholes: dict[tuple[object, ...], Rescan] = {}
    for strip, rescans in by_strip.items():
        for turn, part in enumerate(rescans):
            key = turn, part.dwell_ns, part.offset_px, part.has_edge_artefact
            if key not in wholes:
                values, mask = np.zeros(shape, part.values.dtype), np.zeros(shape, bool)
                wholes[key] = replace(part, values=values, mask=mask)
            wholes[key].values[strip.slices] = part.values
            wholes[key].mask[strip.slices] = part.mask
    return [wholes[key] for key in sorted(wholes)]
