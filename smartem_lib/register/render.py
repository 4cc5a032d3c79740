"""Rendering tiles into a block of a larger frame. Every layer goes through the same transforms."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import cv2
import numpy as np

from smartem_lib.core.flaws import Flaws
from smartem_lib.core.geometry import Box, Warp
from smartem_lib.core.resample import NODE_SPACING_PX, densify, movable, nodes_over, resize
from smartem_lib.core.workers import Workers
from smartem_lib.store.volume import SECTION_SHIFT, Volume, pieces_of

TASK_PX = 8192
_MOST_BLOCKS_ACROSS = 4
_BLEND_SHARPNESS = 6
# Its square, raised to the sharpness, is still a normal float32.
_LEAST_NEARNESS = 0.003
_INTERPOLATION = {np.dtype(np.float32): cv2.INTER_CUBIC, np.dtype(np.uint8): cv2.INTER_LINEAR}


class Placed(Protocol):
    """A tile, as far as rendering cares."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def to_section(self) -> Warp: ...

    @property
    def flaws(self) -> Flaws | None: ...


LayerReader = Callable[[Any], Mapping[str, np.ndarray]]
"""A tile's layers by name, at any resolution. The type says how to resample: floats are images,
bytes are smooth maps, and wider integers are ids or counts that must never be mixed."""

_IMAGED = "imaged"


def imaged_layer(left_out: np.ndarray | None, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Among a tile's layers, it keeps part of the tile out of them all."""
    if left_out is None:
        return {}
    return {_IMAGED: (resize(left_out.view(np.uint8) * np.uint8(255), shape) == 0).view(np.uint8)}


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
        edges = np.array(bounds)
        for box in boxes:
            # The whole warp of a large section would outweigh the task that carries it.
            local = to_section.cropped(box.grow(3 * NODE_SPACING_PX))
            reach = Box.around(local(box.lattice(17, 17))).grow(2 * NODE_SPACING_PX)
            meets = ((edges[:, :2] < reach[2:]) & (edges[:, 2:] > reach[:2])).all(axis=1)
            if near := [tiles[number] for number in np.flatnonzero(meets).tolist()]:
                reaching.setdefault(box, []).append((local, near))
    return [Block(z, box, parts) for box, parts in reaching.items()]


def _footprints(box: Box, to_section: Warp, tiles: Sequence[Placed]) -> Iterator["_Footprint"]:
    nodes, covered = nodes_over(box)
    in_section = to_section(nodes)
    margin = 2 * np.abs(in_section[1, 1] - in_section[0, 0]).max()
    for tile in tiles:
        bounds = tile.to_section.bounds()
        reach = np.array(bounds.shape) / 2 + margin
        near = cv2.inRange(in_section, bounds.centre - reach, bounds.centre + reach)
        if near.any():
            cells = Box.around_mask(near).grow(1).intersect(Box.of(near.shape))
            dense = Box(*(NODE_SPACING_PX * edge for edge in cells)).shift(*covered.origin)
            window = dense.grow(-NODE_SPACING_PX // 2).intersect(box)
            if window.area:
                places = tile.to_section.inverse(in_section[cells.slices], 2)
                yield _Footprint(tile, window.within(box), places, window.within(dense))


@dataclass(frozen=True)
class _Footprint:
    """The part of a block that a tile may cover."""

    tile: Placed
    window: tuple[slice, slice]
    places: np.ndarray
    """In the tile, of the nodes around the window."""
    among_nodes: tuple[slice, slice]

    def positions(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's (x, y) in a layer of the tile that has this shape."""
        if (flaws := self.tile.flaws) and flaws.distortion:
            # A drag changes too fast to be interpolated between the nodes.
            true = densify(self.places)[self.among_nodes]
            scanned = flaws.distortion.scanned(true, self.tile.shape, flaws.frame)
            y, x = cv2.split(
                ((scanned + 0.5) * np.divide(shape, self.tile.shape) - 0.5).astype(np.float32)
            )
            return x, y
        places = (self.places + 0.5) * np.divide(shape, self.tile.shape) - 0.5
        return densify(places[..., 1])[self.among_nodes], densify(places[..., 0])[self.among_nodes]

    def weight(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """1 in the middle of the tile, falling steeply toward its edges, and 0 beyond them."""
        sides = np.array(self.tile.shape)
        nearness = np.maximum(
            1 - np.abs(self.places - (sides - 1) / 2) * 2 / sides, _LEAST_NEARNESS
        )
        weight = cv2.pow(densify(nearness.prod(axis=-1))[self.among_nodes], _BLEND_SHARPNESS)
        rows, columns = self.tile.shape  # NumPy's own integers would make this double precision.
        inside = (y > -0.5) & (y < rows - 0.5) & (x > -0.5) & (x < columns - 0.5)
        return np.asarray(np.multiply(weight, inside, out=weight))


def render_block(block: Block, read: LayerReader) -> dict[str, np.ndarray]:
    """Layers that no tile reaches are left out."""
    best, total = np.zeros((2, *block.box.shape), np.float32)
    layers: dict[str, np.ndarray] = {}
    for part in (f for placement in block.placements for f in _footprints(block.box, *placement)):
        window, positions = part.window, {part.tile.shape: part.positions(part.tile.shape)}
        weight = part.weight(*positions[part.tile.shape])
        if not weight.any():
            continue
        own_layers = dict(read(part.tile))
        if (imaged := own_layers.pop(_IMAGED, None)) is not None:
            at = positions.setdefault(imaged.shape, part.positions(imaged.shape))
            weight *= cv2.remap(imaged, *at, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)
        owned = (weight > best[window]).view(np.uint8)
        np.maximum(best[window], weight, out=best[window])
        total[window] += weight
        for name, image in own_layers.items():
            if image.shape not in positions:
                positions[image.shape] = part.positions(image.shape)
            method = _INTERPOLATION.get(image.dtype, cv2.INTER_NEAREST)
            is_mixed = method != cv2.INTER_NEAREST
            if name not in layers:
                layers[name] = np.zeros(block.box.shape, np.float32 if is_mixed else image.dtype)
            source = image if is_mixed else movable(image)
            sampled = cv2.remap(
                source, *positions[image.shape], method, borderMode=cv2.BORDER_REPLICATE
            )
            if is_mixed:
                cv2.accumulateProduct(
                    sampled.astype(np.float32, copy=False), weight, layers[name][window]
                )
            else:
                cv2.copyTo(sampled, owned, movable(layers[name])[window])
    imaged = (total > 0).view(np.uint8)
    np.maximum(total, np.finfo(np.float32).tiny, out=total)
    for name, layer in layers.items():
        if layer.dtype == np.float32:
            layers[name] = np.maximum(
                cv2.convertScaleAbs(np.maximum(layer, 0, out=layer) / total), imaged
            )
    return layers


def _write_blocks(
    volumes: Mapping[str, Volume], read: LayerReader, mask: Volume | None, blocks: Sequence[Block]
) -> list[Path]:
    """Each tile is read once, and kept until the last piece that it reaches."""
    pieces = [plan_blocks(b.z, pieces_of([b.box]), b.placements) for b in blocks]
    last_piece = {
        id(tile): piece
        for own in pieces
        for piece in own
        for _, tiles in piece.placements
        for tile in tiles
    }
    kept: dict[int, Mapping[str, np.ndarray]] = {}

    def read_once(tile: Placed) -> Mapping[str, np.ndarray]:
        if id(tile) not in kept:
            kept[id(tile)] = read(tile)
        return kept[id(tile)]

    shards = []
    for block, own in zip(blocks, pieces, strict=True):
        with ExitStack() as unfinished:
            put = {
                name: unfinished.enter_context(volume.writing(block.z, block.box))
                for name, volume in volumes.items()
            }
            for piece in own:
                layers = render_block(piece, read_once)
                is_tissue = mask.read(piece.z, piece.box) > 0 if mask else None
                for name, layer in layers.items():
                    if is_tissue is not None:
                        layer *= is_tissue
                    put[name](piece.box, _widened(layer, volumes[name].dtype, piece.z))
                for finished in [tile for tile in kept if last_piece[tile] is piece]:
                    del kept[finished]
        shards += [file for each in volumes.values() for file in each.files_of(block.z, block.box)]
    return shards


def _widened(layer: np.ndarray, dtype: np.dtype, z: int) -> np.ndarray:
    """A layer of ids that is narrower than its volume gets its plane's z in the upper bits."""
    if layer.itemsize >= dtype.itemsize:
        return layer
    wide = layer.astype(dtype)
    return np.asarray(np.add(wide, np.uint64(z << SECTION_SHIFT), wide, where=layer > 0))


def render_blocks(
    volumes: Mapping[str, Volume],
    blocks: Iterable[Block],
    read: LayerReader,
    workers: Workers,
    label: str,
    mask: Volume | None = None,
    task_px: float = TASK_PX,
) -> None:
    """The blocks in a square of `task_px` make a task, because they read mostly the same tiles."""
    block_px = next(iter(volumes.values())).block_px
    side = block_px * np.clip(task_px // block_px, 1, _MOST_BLOCKS_ACROSS)
    squares: dict[tuple[int, ...], list[Block]] = {}
    for block in blocks:
        squares.setdefault((block.z, *(block.box.origin // side)), []).append(block)
    workers.finish(partial(_write_blocks, volumes, read, mask), list(squares.values()), label)
