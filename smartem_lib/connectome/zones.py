"""Predicting where the active zones of synapses lie."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.core.workers import Workers
from smartem_lib.segment.slabs import SlabNetwork, piece_px
from smartem_lib.store.filling import filling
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
        groups = network.groups(planes)
        blocks = [(group, box) for group in groups for box in tissue.filled_blocks(group)]
        workers.finish(partial(_fill_block, network, tissue, zones), blocks, "active zones")


def _fill_block(
    network: SlabNetwork, tissue: Volume, zones: Volume, block: tuple[Sequence[int], Box]
) -> list[Path]:
    group, box = block
    with ExitStack() as stack:
        puts = [stack.enter_context(zones.writing(z, box)) for z in group]
        for piece in box.blocks(piece_px(group)):
            if (wanted := _around_tissue(tissue, group, piece)).area:
                maps = network.of_group(group, wanted, outputs=1)
                for z, put, (probability,) in zip(group, puts, maps, strict=True):
                    put(wanted, _kept(network, z, wanted, probability))
    return [file for z in group for file in zones.files_of(z, box)]


def _kept(network: SlabNetwork, z: int, box: Box, probability: np.ndarray) -> np.ndarray:
    """Zeros take no space, and nearly all of the volume is no synapse."""
    kept = (probability > 255 * _NEGLIGIBLE) & (network.volumes[0].read(z, box) > 0)
    if network.spoiled:
        kept &= network.spoiled.read(z, box) == 0
    return np.asarray(probability * kept)


def _around_tissue(tissue: Volume, planes: Sequence[int], piece: Box) -> Box:
    """A coarser level is read much faster, and tells it to within a cell or two."""
    level = min(tissue.level_up_to(z, _TISSUE_LEVEL) for z in planes)
    cells = Box(*(edge >> level for edge in piece)).with_next()
    if not (found := Box.around_mask(tissue.read_planes(planes, cells, level).max(axis=0))).area:
        return found
    return Box(*(edge << level for edge in found.shift(*cells.origin).grow(2))).intersect(piece)
