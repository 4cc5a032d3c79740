"""Copying the segmentation, border maps and mask of an aligned stack into raw/, block by block."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import progress
from smartem_lib.core.workers import Workers
from smartem_lib.importing.brought import Arrangement, Brought
from smartem_lib.importing.evidence import LEAST_FIT, Images, Inquiry
from smartem_lib.importing.meanings import MEANINGS, Meaning, label_fit
from smartem_lib.readers.images import list_pages
from smartem_lib.store.given import GIVEN, given_inventory
from smartem_lib.store.inventory import write_inventory
from smartem_lib.store.volume import Volume

_BLOCK_PX = 1024
# A stack whose sections lie across its pages is read this many at a time.
_SLAB_PLANES = 32


@dataclass(frozen=True)
class Given:
    name: str
    brought: Brought
    shape: tuple[int, int, int]
    """That of the images."""
    meaning: Meaning

    def blocks(self) -> Iterator[tuple[int, Box, np.ndarray]]:
        """Those that it reaches. Beyond it is no neuron or tissue, and all is border."""
        how, convert, channels = self.meaning
        planes, covered = self.brought.covered(how, self.shape)
        step, frame = 1 if how.axes[0] == 1 else _SLAB_PLANES, Box.of(self.shape[1:])
        starts = range(0, self.shape[0], step)
        for start in progress(starts, self.name, len(starts)):
            slab = range(start, min(start + step, self.shape[0]))
            own = range(max(slab.start, planes.start), min(slab.stop, planes.stop))
            for box in frame.blocks(_BLOCK_PX):
                values = np.full(
                    (len(slab), *box.shape), 255 * (self.name == "borders"), GIVEN[self.name]
                )
                if own and (part := box.intersect(covered)).area:
                    read = part.grow(1).intersect(covered)  # An outline depends on its neighbours.
                    stored = [self.brought.read(how, self.shape, own, read, c) for c in channels]
                    within = slice(own.start - start, own.stop - start), *part.within(box)
                    values[within] = convert(np.array(stored))[:, *part.within(read)]
                yield from ((z, box, plane) for z, plane in zip(slab, values, strict=True))


def survey_given(name: str, source: Path, images: Images, is_trusted: bool) -> Given:
    """Work out how it is to be read. Nothing is written."""
    inquiry = Inquiry(Brought(source, holds_ids=name != "borders"), images, name)
    meaning = MEANINGS[name](inquiry, is_trusted)
    inquiry.announce(meaning.how)
    return Given(name, inquiry.brought, images.shape, meaning)


def copy_given(given: Given, raw: Path, voxel_nm: tuple[float, float]) -> None:
    inventory = given_inventory(raw, given.name)
    path, dtype = Volume.of(inventory).path, GIVEN[given.name]
    volume = Volume.create(path, given.shape, dtype, voxel_nm, _BLOCK_PX)
    if not (shards := [shard for block in given.blocks() for shard in volume.write(*block)]):
        raise SmartEMError(
            f"{given.brought.source}: --{given.name} holds nothing but 0. Check the path."
        )
    write_inventory(inventory, shards, Workers())


def refuse_turned_labels(images: Path, labels: Path, pixel_nm: float) -> None:
    """For commands that read labels as they stand. Scribbles fit in no way, and so pass."""
    pages, brought = list_pages(images), Brought(labels, holds_ids=True)
    if brought.shape[1:4] != (len(pages), *pages[0].shape()) or brought.odd_page:
        return  # They are paired by name, or refused for their shapes.
    inquiry = Inquiry(brought, Images(pages, (pixel_nm, pixel_nm)), "labels")
    whole = [how for how in inquiry.candidates if how[1:3] == ((1, 1, 1), (0, 0, 0))]
    fits = {
        how: own.mean() for how, own in inquiry.fits(partial(label_fit, inquiry), whole).items()
    }
    as_read = next((fit for how, fit in fits.items() if how[:4] == Arrangement()[:4]), 1)
    best = max(fits, key=fits.__getitem__, default=None)
    if best and fits[best] > max(1.5 * as_read, 2 * LEAST_FIT):
        raise inquiry.error(
            f"does not fit the images as it stands, but {' and '.join(best.departures)}. Export it "
            "so."
        )
