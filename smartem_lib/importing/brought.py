"""A stack that a user has brought beside the images, and the ways in which it may lie on them."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import permutations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smartem_lib.core.geometry import Box
from smartem_lib.readers.containers.formats import stacks_in
from smartem_lib.readers.images import Page, as_ids, list_pages, locate, pages_of

Triple = tuple[float, ...]
"""Along z, y and x."""

_AS_READ = (1, 2, 3)
_KEPT_PLANES = 4
_MOST_KEPT_VOXELS = 2**26
_SAME_SIZE = 0.03
_TURNS = ("with its sections in reverse", "upside down", "mirrored from left to right")


class Arrangement(NamedTuple):
    axes: tuple[int, ...] = _AS_READ
    """The stack's axes that run along z, y and x."""
    scale: Triple = (1, 1, 1)
    """Its voxel, in those of the images."""
    offset: Triple = (0, 0, 0)
    """Its corner, in voxels of the images."""
    is_turned: tuple[bool, ...] = (False, False, False)
    departures: tuple[str, ...] = ()
    """From what the file says, in words."""


class Brought:
    """Its axes are as the reader sees them: channel, section, row, column and colour."""

    def __init__(self, source: Path, holds_ids: bool) -> None:
        self.source, self._holds_ids = source, holds_ids
        self._channels = _channels_of(source, holds_ids)
        first = self._channels[0][0]
        self.header, corner = first.header(), self._decoded(first, Box.of((1, 1)))
        self.shape = len(self._channels), len(self._channels[0]), *first.shape(), corner.shape[2]
        # In another order of the axes, each plane takes a little of every page.
        self._is_kept_whole = math.prod(self.shape) <= _MOST_KEPT_VOXELS
        kept = lru_cache(None if self._is_kept_whole else _KEPT_PLANES)
        self._whole = kept(lambda page: self._decoded(page, Box.of(page.shape())))
        self.odd_page = next((p for p in self._channels[0] if p.shape() != first.shape()), None)

    def channel_count(self, how: Arrangement) -> int:
        return math.prod(side for axis, side in enumerate(self.shape) if axis not in how.axes)

    def covered(self, how: Arrangement, images: Sequence[int]) -> tuple[range, Box]:
        """The images' planes and box that it reaches."""
        inside = (np.flatnonzero(self._indices(how, n, images) >= 0) for n in range(3))
        z, y, x = (range(at[0], at[-1] + 1) if len(at) else range(0) for at in inside)
        return z, Box(y.start, x.start, y.stop, x.stop)

    def read(
        self, how: Arrangement, images: Sequence[int], planes: range, box: Box, channel: int = 0
    ) -> np.ndarray:
        """A part of the images' frame that it covers, as (z, y, x)."""
        others = [axis for axis in range(5) if axis not in how.axes]
        fixed = np.unravel_index(channel, [self.shape[axis] for axis in others])
        wanted = {axis: np.array([at]) for axis, at in zip(others, fixed, strict=True)}
        for n, span in enumerate((slice(planes.start, planes.stop), *box.slices)):
            wanted[how.axes[n]] = self._indices(how, n, images)[span]
        channels, pages, rows, columns, colours = (wanted[axis] for axis in range(5))
        stored = Box(rows.min(), columns.min(), rows.max() + 1, columns.max() + 1)
        within = np.ix_(rows - stored.top, columns - stored.left, colours)
        parts = [
            [self._read(self._channels[c][p], stored)[within] for p in pages] for c in channels
        ]
        return np.array(parts).transpose(*how.axes, *others)[..., 0, 0]

    def _indices(self, how: Arrangement, axis: int, images: Sequence[int]) -> np.ndarray:
        """For each of the images' voxels along an axis, its own index. -1 if it has none."""
        own = np.floor((np.arange(images[axis]) + 0.5 - how.offset[axis]) / how.scale[axis])
        own = np.where((own >= 0) & (own < self.shape[how.axes[axis]]), own, -1).astype(int)
        return own[::-1] if how.is_turned[axis] else own

    def _read(self, page: Page, box: Box) -> np.ndarray:
        if page.reads_parts and not self._is_kept_whole:
            return self._decoded(page, box)
        return self._whole(page)[box.slices]

    def _decoded(self, page: Page, box: Box) -> np.ndarray:
        stored = page.read_stored(Box(*map(int, box)))
        return np.atleast_3d(
            as_ids(stored, page.path) if self._holds_ids else np.nan_to_num(stored)
        )

    def arrangements(
        self, images: Sequence[int], voxel_nm: Triple, origin_nm: Triple | None
    ) -> list[Arrangement]:
        """All that its shape allows. The images have this shape, voxel and stated corner."""
        found: dict[object, Arrangement] = {}
        for axes in permutations(range(5), 3):
            sides = [self.shape[axis] for axis in axes]
            if min(sides[1:]) == 1 or (sides[0] == 1 and axes[0] != 1):
                continue
            order = () if axes == _AS_READ else (_order_in_words(axes),)
            for scale, offset, words in self._placings(axes, images, voxel_nm, origin_nm):
                for turns in product(*([False, True][:side] for side in images)):
                    turned = (
                        own for own, is_turned in zip(_TURNS, turns, strict=True) if is_turned
                    )
                    how = Arrangement(axes, scale, offset, turns, (*order, *words, *turned))
                    planes, box = self.covered(how, images)
                    if (
                        planes
                        and box.area
                        and not (self._holds_ids and self.channel_count(how) > 1)
                    ):
                        found.setdefault(how[:-1], how)
        return list(found.values())

    def _placings(
        self, axes: Sequence[int], images: Sequence[int], voxel_nm: Triple, origin_nm: Triple | None
    ) -> Iterator[tuple[Triple, Triple, tuple[str, ...]]]:
        """Scales and offsets, those that the file states first."""
        own, sides = self.header, np.take(self.shape, axes)
        sizes_nm = own.section_nm, own.row_nm or own.pixel_nm, own.pixel_nm
        scale = np.array([(a or b) / b for a, b in zip(sizes_nm, voxel_nm, strict=True)])
        scale[np.abs(scale - 1) < _SAME_SIZE] = 1
        fills = bool((np.abs(sides * scale - images) < np.maximum(scale, 1)).all())
        # A box of any shape would fit in any order, so only the usual orders are tried for it.
        is_usual = sorted(axes) == list(_AS_READ) and axes[1] != 1
        stated: list[tuple[np.ndarray, tuple[str, ...]]] = []
        if own.offset_nm and (fills or is_usual):
            given, origin = np.array(own.offset_nm), np.array(origin_nm or (0, 0, 0))
            stated = [
                ((given - origin) / voxel_nm, ()),
                ((given - origin)[::-1] / voxel_nm, ("with its offset in the reverse order",)),
                (given * scale - origin / voxel_nm, ("with its offset in voxels",)),
            ]
        elif fills:
            stated = [(np.zeros(3), ())]
        for offset, words in stated:
            # OME places a voxel by its centre, which shifts a coarser one by a fraction.
            offset = np.where(np.isclose(offset, offset.round()), offset, offset - (scale - 1) / 2)
            yield tuple(scale.tolist()), tuple(offset.round().tolist()), words
        ratios = np.divide(images, sides)
        whole = np.where(ratios >= 1, ratios.round(), 1 / np.maximum(1 / ratios, 1).round())
        if whole[1] == whole[2] and (np.abs(sides * whole - images) < np.maximum(whole, 1)).all():
            words = ("without its stated offset or voxel size",) * bool(stated)
            words += (f"at {whole[1]:g} times the pixel size",) * bool((whole != 1).any())
            if (whole == 1).all() or (is_usual and whole[0] <= whole[1]):
                yield tuple(whole.tolist()), (0, 0, 0), words


def _order_in_words(axes: Sequence[int]) -> str:
    if tuple(axes) == (1, 3, 2):
        return "with x and y swapped"
    order = sorted(zip(axes, "zyx", strict=True))
    return f"with its axes in the order {', '.join(name for _, name in order)}"


def _channels_of(source: Path, holds_ids: bool) -> list[list[Page]]:
    """A file that also holds the images needs no name for its only labels."""
    files, inside = locate(source)
    stacks = stacks_in(files[0])
    labelled = [name for name, stack in stacks.items() if stack.holds_labels]
    if holds_ids and not inside and len(labelled) == 1 == len(files) and labelled[0]:
        return [pages_of(files, labelled[0])]
    names = [name for name in stacks if name.rpartition("/")[0] == inside]
    if not inside and len({name.rpartition("/")[0] for name in stacks}) == 1:
        names = list(stacks)
    are_numbered = len(names) > 1 and all(name.rpartition("/")[2].isdecimal() for name in names)
    return [pages_of(files, name) for name in names] if are_numbered else [list_pages(source)]
