"""Rendering tiles into a block of a larger frame. Every layer goes through the same transforms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import cv2
import numpy as np

from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.resample import NODE_SPACING_PX, densify, interpolate, nodes_over
from smartem_lib.core.workers import Workers
from smartem_lib.store.volume import Volume

_BLEND_SHARPNESS = 6
_INTERPOLATION = {np.dtype(np.float32): cv2.INTER_CUBIC, np.dtype(np.uint8): cv2.INTER_LINEAR}


class Placed(Protocol):
    """A tile, as far as rendering cares."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def to_section(self) -> Warp: ...


LayerReader = Callable[[Any], Mapping[str, np.ndarray]]
"""A tile's layers by name, at any resolution. The type says how to resample: floats are images,
bytes are smooth maps, and wider integers are ids or counts that must never be mixed."""


Placement = tuple[Warp, Sequence[Placed]]
"""The map from the frame that is rendered to a section's frame, and the tiles in that frame."""


@dataclass(frozen=True)
class Block:
    z: int
    box: Box
    placements: Sequence[Placement]


def plan_blocks(z: int, boxes: Sequence[Box], placements: Sequence[Placement]) -> list[Block]:
    """Boxes that no tile reaches are left out."""
    reaching: dict[Box, list[Placement]] = {}
    for to_section, tiles in placements:
        bounds = [tile.to_section.bounds() for tile in tiles]
        for box in boxes:
            # The whole warp of a large section would outweigh the task that carries it.
            local = to_section.cropped(box.grow(3 * NODE_SPACING_PX))
            reach = Box.around(local(box.lattice(17, 17))).grow(2 * NODE_SPACING_PX)
            if near := [
                t for t, bound in zip(tiles, bounds, strict=True) if bound.intersect(reach).area
            ]:
                reaching.setdefault(box, []).append((local, near))
    return [Block(z, box, parts) for box, parts in reaching.items()]


def _footprints(
    box: Box, to_section: Warp, tiles: Sequence[Placed]
) -> Iterator[tuple[Placed, tuple[slice, slice], np.ndarray]]:
    """For each tile, the part of the block that it may cover, and those pixels' places in it."""
    nodes, covered = nodes_over(box)
    in_section = to_section(nodes)
    margin = 2 * np.abs(in_section[1, 1] - in_section[0, 0]).max()
    for tile in tiles:
        bounds = tile.to_section.bounds()
        near = (np.abs(in_section - bounds.centre) < np.array(bounds.shape) / 2 + margin).all(
            axis=-1
        )
        if near.any():
            cells = Box.around(np.argwhere(near)).grow(1).intersect(Box.of(near.shape))
            dense = Box(*(NODE_SPACING_PX * edge for edge in cells)).shift(*covered.origin)
            window = dense.grow(-NODE_SPACING_PX // 2).intersect(box)
            if window.area:
                positions = densify(tile.to_section.inverse(in_section[cells.slices]))
                yield tile, window.within(box), positions[window.within(dense)]


def _centrality(positions: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """1 in the middle of a tile, falling to 0 just past its edges."""
    y, x = (
        np.maximum(1 - np.abs(axis - (side - 1) / 2) * (2 / side), 0)
        for axis, side in zip(cv2.split(positions), shape, strict=True)
    )
    return np.asarray(y * x)


def _as_words(ids: np.ndarray) -> np.ndarray:
    """OpenCV has no wide unsigned types, but it can move their parts as channels."""
    return ids.view(np.uint16).reshape(*ids.shape, -1) if ids.itemsize > 2 else ids


def render_block(block: Block, read: LayerReader) -> dict[str, np.ndarray]:
    """Layers that no tile reaches are left out."""
    footprints = [
        (tile, window, positions, _centrality(positions, tile.shape))
        for placement in block.placements
        for tile, window, positions in _footprints(block.box, *placement)
    ]
    best, total = np.zeros((2, *block.box.shape), np.float32)
    for _, window, _, centrality in footprints:
        np.maximum(best[window], centrality, out=best[window])
    layers: dict[str, np.ndarray] = {}
    for tile, window, positions, centrality in footprints:
        if not centrality.any():
            continue
        relative = centrality / np.maximum(best[window], 1e-30)
        weight, owned = cv2.pow(relative, _BLEND_SHARPNESS), relative == 1
        total[window] += weight
        scaled = {tile.shape: positions}
        for name, image in read(tile).items():
            if image.shape not in scaled:
                scale_y, scale_x = np.divide(image.shape, tile.shape)
                matrix = np.array(
                    [[scale_y, 0, (scale_y - 1) / 2], [0, scale_x, (scale_x - 1) / 2]]
                )
                scaled[image.shape] = cv2.transform(positions, matrix)
            if image.dtype in _INTERPOLATION:
                layer = layers.setdefault(name, np.zeros(block.box.shape, np.float32))
                layer[window] += weight * interpolate(
                    image, scaled[image.shape], _INTERPOLATION[image.dtype]
                )
            else:
                layer = layers.setdefault(name, np.zeros(block.box.shape, image.dtype))
                sampled = interpolate(_as_words(image), scaled[image.shape], cv2.INTER_NEAREST)
                cv2.copyTo(sampled, owned.view(np.uint8), _as_words(layer)[window])
    imaged, divisor = (total > 0).view(np.uint8), np.maximum(total, 1)
    for name, layer in layers.items():
        if layer.dtype == np.float32:
            layers[name] = np.maximum(cv2.divide(layer, divisor, dtype=cv2.CV_8U), imaged)
    return layers


def render_volumes(
    volumes: Mapping[str, Volume],
    blocks: Sequence[Block],
    read: LayerReader,
    workers: Workers,
    label: str,
) -> None:
    workers.map(partial(_write_block, volumes, read), blocks, label)
    for volume in volumes.values():
        volume.build_pyramid(sorted({block.z for block in blocks}), workers)


def _write_block(volumes: Mapping[str, Volume], read: LayerReader, block: Block) -> None:
    for name, layer in render_block(block, read).items():
        volumes[name].write(block.z, block.box, layer)
