"""Copying the segmentation, border maps and mask of an aligned stack into raw/, block by block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers
from smartem_lib.readers.containers.formats import stacks_in
from smartem_lib.readers.images import Page, list_pages, locate, pages_of
from smartem_lib.store.given import GIVEN, given_inventory
from smartem_lib.store.inventory import write_inventory
from smartem_lib.store.tiles import to_bytes
from smartem_lib.store.volume import Volume

_BLOCK_PX = 1024
_SAMPLED_PLANES = 3


@dataclass(frozen=True)
class Given:
    name: str
    channels: Sequence[Sequence[Page]]
    """The planes of each. Only affinities have two, which are those along y and x."""
    full_scale: float = 1
    is_inverse: bool = False

    def read(self, z: int, boxes: Sequence[Box]) -> Iterator[np.ndarray]:
        if self.name == "segmentation":
            return self.channels[0][z].read_label_parts(boxes)
        if self.name == "mask":
            return (part != 0 for part in self.channels[0][z].read_parts(boxes, 0))
        parts = zip(*(pages[z].read_parts(boxes, 0) for pages in self.channels), strict=True)
        return (self._borders(np.min(part, axis=0)) for part in parts)

    def _borders(self, values: np.ndarray) -> np.ndarray:
        share = np.clip(values / np.float32(self.full_scale), 0, 1)
        return to_bytes(1 - share if self.is_inverse else share)


def survey_given(name: str, source: Path, shape: tuple[int, int, int]) -> Given:
    """`shape` is that of the images."""
    channels = _channels(source) if name == "borders" else [_planes(name, source)]
    for pages in channels:
        for page in pages:
            if (own := (len(pages), *page.shape())) != shape:
                raise SmartEMError(
                    f"{page.path}: --{name} has the shape {own}, but the images have {shape}, as "
                    "(z, y, x). Export both from the same box, at the same pixel size."
                )
    return _as_borders(source, channels) if name == "borders" else Given(name, channels)


def _planes(name: str, source: Path) -> list[Page]:
    """A file that also holds the images needs no name for its only labels."""
    files, inside = locate(source)
    labelled = [key for key, stack in stacks_in(files[0]).items() if stack.holds_labels]
    is_clear = name == "segmentation" and not inside and len(labelled) == 1 == len(files)
    return pages_of(files, labelled[0]) if is_clear and labelled[0] else list_pages(source)


def _channels(source: Path) -> list[list[Page]]:
    files, inside = locate(source)
    names = [name for name in stacks_in(files[0]) if name.rpartition("/")[0] == inside]
    if not inside and len({name.rpartition("/")[0] for name in stacks_in(files[0])}) == 1:
        names = list(stacks_in(files[0]))
    are_numbered = len(names) > 1 and all(name.rpartition("/")[2].isdecimal() for name in names)
    return [pages_of(files, name) for name in names[:3]] if are_numbered else [list_pages(source)]


def _as_borders(source: Path, channels: list[list[Page]]) -> Given:
    samples = [_sample(pages) for pages in channels]
    if len(channels) == 3:
        # Programs put z first or last. The two along y and x are the more alike.
        alike = [np.abs(samples[1] - samples[end]).mean() for end in (0, 2)]
        kept = slice(0, 2) if alike[0] < alike[1] else slice(1, 3)
        channels, samples = channels[kept], samples[kept]
    low, high = np.min(samples), np.max(samples)
    if low < 0 or high > 65_535 or low == high:
        raise SmartEMError(
            f"{source}: has values from {low:g} to {high:g}. Give probabilities, from 0 to 1 or "
            "over the range of their type."
        )
    full_scale = next(top for top in (1, 255, 65_535) if high <= top * 1.01)
    is_inverse = len(channels) > 1 or np.mean(samples) > full_scale / 2
    kind = "affinities" if len(channels) > 1 else "cell interiors" if is_inverse else "borders"
    log.info("%s: is read as %s, from 0 to %d.", source, kind, full_scale)
    return Given("borders", channels, full_scale, bool(is_inverse))


def _sample(pages: Sequence[Page]) -> np.ndarray:
    frame = Box.of(pages[0].shape())
    middle = Box.of((_BLOCK_PX,) * 2).shift(*frame.centre - _BLOCK_PX / 2).intersect(frame)
    chosen = np.linspace(0, len(pages) - 1, _SAMPLED_PLANES + 2)[1:-1].round().astype(int)
    return np.array([next(pages[z].read_parts([middle], 0)) for z in chosen], np.float32)


def copy_given(given: Given, raw: Path, voxel_nm: tuple[float, float], workers: Workers) -> None:
    inventory, pages = given_inventory(raw, given.name), given.channels[0]
    shape = len(pages), *pages[0].shape()
    volume = Volume.create(Volume.of(inventory).path, shape, GIVEN[given.name], voxel_nm, _BLOCK_PX)
    written = workers.map(partial(_copy_plane, given, volume), range(len(pages)), given.name)
    if not (shards := [shard for own in written for shard in own]):
        raise SmartEMError(f"{pages[0].path}: --{given.name} holds nothing but 0. Check the path.")
    write_inventory(inventory, shards, workers)


def _copy_plane(given: Given, volume: Volume, z: int) -> list[Path]:
    parts = zip(volume.blocks(), given.read(z, volume.blocks()), strict=True)
    return [
        shard for box, part in parts for shard in volume.write(z, box, part.astype(volume.dtype))
    ]
