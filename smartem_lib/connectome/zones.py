"""Predicting where the active zones of synapses lie."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.segment.slabs import SlabNetwork
from smartem_lib.store.filling import fill_by_pieces, filling
from smartem_lib.store.volume import Volume

_NEGLIGIBLE = 0.05
_TISSUE_LEVEL = 2


def predict_zones(
    network: SlabNetwork,
    tissue: Volume | None,
    planes: Sequence[int],
    inventory: Path,
    workers: Workers,
) -> None:
    """`tissue` is 0 on resin and padding, of which the network is spared the most."""
    tissue = tissue or network.volumes[0]
    with filling([inventory], planes, workers) as (zones,):
        blocks = [(z, box) for z in planes for box in tissue.filled_blocks([z])]
        fill_by_pieces(zones, partial(_zones_in, network, tissue), blocks, workers, "active zones")


def _zones_in(network: SlabNetwork, tissue: Volume, z: int, piece: Box) -> np.ndarray:
    zones = np.zeros(piece.shape, np.uint8)
    if (box := _around_tissue(tissue, z, piece)).area:
        probability = network(z, box, outputs=1)[0]
        # Zeros take no space, and nearly all of the volume is no synapse.
        kept = (probability > 255 * _NEGLIGIBLE) & (network.volumes[0].read(z, box) > 0)
        if network.spoiled:
            kept &= network.spoiled.read(z, box) == 0
        zones[box.within(piece)] = probability * kept
    return zones


def _around_tissue(tissue: Volume, z: int, piece: Box) -> Box:
    """A coarser level is read much faster, and tells it to within a cell or two."""
    level = tissue.level_up_to(z, _TISSUE_LEVEL)
    cells = Box(*(edge >> level for edge in piece)).with_next()
    if not (found := Box.around_mask(tissue.read(z, cells, level))).area:
        return found
    return Box(*(edge << level for edge in found.shift(*cells.origin).grow(2))).intersect(piece)
