"""Stitching and alignment of arrays in memory."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smartem_lib.config.analysis import MATCH_DEPTH, Align, Stitch
from smartem_lib.core.arguments import check_pixel_nm, check_same_shape, checked_image
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, Warp, neighbouring_pairs
from smartem_lib.core.levels import binned, measure_levels, standardised
from smartem_lib.core.resample import interpolate, pixel_map
from smartem_lib.core.workers import Workers
from smartem_lib.register.align import inverse_warp
from smartem_lib.register.brightness import equalise
from smartem_lib.register.match import SectionMatcher
from smartem_lib.register.pair import Matches, pooled
from smartem_lib.register.relax import Sheet, align_stack
from smartem_lib.register.render import plan_blocks, render_block
from smartem_lib.register.seams import match_seam
from smartem_lib.register.stitch import place_tiles
from smartem_lib.register.thumbnail import Thumbnail
from smartem_lib.store.volume import Volume

_BLOCK_PX = 1024


class Stitched(NamedTuple):
    image: np.ndarray
    positions_px: np.ndarray
    unmatched: list[tuple[int, int]]


class Aligned(NamedTuple):
    stack: np.ndarray
    unmatched: list[int]


class _Tile(NamedTuple):
    pixels: np.ndarray
    to_section: Warp
    flaws: None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], self.pixels.shape[1]


def stitch_tiles(
    tiles: Sequence[np.ndarray], positions_px: Sequence[Sequence[float]], pixel_nm: float
) -> Stitched:
    """Join overlapping (y, x) tiles, given the rough (y, x) of each one's first pixel.

    The result has `image`, (y, x) uint8 with even brightness and 0 where no tile lies;
    `positions_px`, the (n, 2) place of each tile's first pixel in it; and `unmatched`, the pairs of
    overlapping tiles that could not be matched. `pixel_nm` is the pixel size in nm.

    >>> stitched = stitch_tiles([image[:, :300], image[:, 220:]], [(0, 0), (5, 210)], pixel_nm=6)
    >>> np.rint(stitched.positions_px[1] - stitched.positions_px[0]).astype(int).tolist()
    [0, 220]
    """
    check_pixel_nm(pixel_nm, 1000)
    images = [checked_image(f"tiles[{number}]", tile) for number, tile in enumerate(tiles)]
    corners = np.asarray(positions_px, float)
    check_same_shape("positions_px", corners, (max(len(images), 1), 2))
    boxes = [Box.of(im.shape, *map(round, at)) for im, at in zip(images, corners, strict=True)]
    seams = {
        (a, b): match_seam([images[a], images[b]], [boxes[a], boxes[b]], Stitch())
        for a, b in neighbouring_pairs(boxes)
    }
    warps, matched = place_tiles(boxes, seams, pixel_nm)
    overlaps = {pair: seam.levels for pair, seam in seams.items() if seam.levels}
    brightness = equalise(list(map(measure_levels, images)), overlaps, matched).tolist()
    placed = [
        _Tile(np.clip(image * np.float32(gain) + np.float32(offset), 1, 255), warp)
        for image, warp, (gain, offset) in zip(images, warps, brightness, strict=True)
    ]
    frame = Box.around(np.array([warp.mapped_lattice() for warp in warps]).round(3))
    stitched = np.zeros(frame.shape, np.uint8)
    unmoved = Warp.from_affine(np.eye(2, 3), frame)
    for block in plan_blocks(0, list(frame.blocks(_BLOCK_PX)), [(unmoved, placed)]):
        layers = render_block(block, lambda tile: {"image": tile.pixels})
        stitched[block.box.within(frame)] = layers.get("image", 0)
    origins = np.array([warp(np.zeros((1, 2)))[0] for warp in warps]) - frame.origin
    return Stitched(stitched, origins, sorted(seams.keys() - matched))


def align_sections(sections: Sequence[np.ndarray] | np.ndarray, pixel_nm: float) -> Aligned:
    """Align consecutive (y, x) sections elastically to the first, which stays as it is.

    The result has `stack`, (z, y, x) of the first section's shape and type, with 0 where a section
    has no pixels; and `unmatched`, the z of each section that matched none before it and so keeps
    its place. `pixel_nm` is the pixel size in nm.

    >>> aligned = align_sections([image, np.roll(image, 12, axis=1)], pixel_nm=6)
    >>> aligned.unmatched, bool(np.abs(np.diff(aligned.stack, axis=0))[0, :, :480].mean() < 6)
    ([], True)
    """
    check_pixel_nm(pixel_nm, 1000)
    images = [checked_image(f"sections[{z}]", section) for z, section in enumerate(sections)]
    if not images:
        raise SmartEMError("sections: is empty. Give at least one image.")
    settings = Align()
    sheets = list(_matched_sheets(images, pixel_nm, settings))
    poses, frame = align_stack(sheets, pixel_nm, settings, hold_first=True), sheets[0].box
    stack = np.zeros((len(images), *frame.shape), np.asarray(sections[0]).dtype)
    stack[0] = sections[0]
    for z, image in list(enumerate(images))[1:]:
        positions, source = pixel_map(
            inverse_warp(poses[z], frame, settings.mesh_nm / pixel_nm), frame
        )
        positions += source.origin
        inside = ((positions > -0.5) & (positions < np.subtract(image.shape, 0.5))).all(axis=-1)
        moved = interpolate(image, positions).clip(image.min(), image.max()) * inside
        stack[z] = moved if stack.dtype.kind == "f" else np.rint(moved)
    return Aligned(stack, [sheet.z for sheet in sheets[1:] if sheet.partner_z is None])


def _matched_sheets(
    images: Sequence[np.ndarray], pixel_nm: float, settings: Align
) -> Iterator[Sheet]:
    binning, workers = max(round(settings.pixel_nm / pixel_nm), 1), Workers()
    matcher, thumbnails = SectionMatcher(settings.mesh_nm, settings.min_confidence, workers), []
    with tempfile.TemporaryDirectory() as scratch:
        for z, image in enumerate(images):
            small = np.maximum(standardised(binned(image, binning)), 1)
            shape, voxel_nm = (1, small.shape[0], small.shape[1]), (1, pixel_nm * binning)
            volume = Volume.create(Path(scratch, str(z)), shape, "uint8", voxel_nm, _BLOCK_PX)
            volume.write_plane(0, small)
            volume.build_pyramid([0], workers)
            thumbnails.append([Thumbnail(volume)])
            partner_z, found = None, pooled([])
            for other in range(z)[::-1][:MATCH_DEPTH]:
                if len((found := matcher.match(thumbnails[other], thumbnails[z], "match")).first):
                    partner_z = other
                    break
            first, second = (points * binning + (binning - 1) / 2 for points in found[:2])
            yield Sheet(
                z, Box.of(image.shape), None, partner_z, Matches(first, second, found.confidence)
            )
