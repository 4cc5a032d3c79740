"""Linking each section to those nearer the root."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, product
from pathlib import Path

import numpy as np

from smartem_lib.config.series import NO_CORRECTIONS, Series
from smartem_lib.core.geometry import Warp, fit_affine
from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers
from smartem_lib.register.likeness import Look, likeness, warp_through
from smartem_lib.register.links import Link, save_links
from smartem_lib.register.montage import Montages
from smartem_lib.register.pair import Matches, PairMatcher, pooled
from smartem_lib.register.search import Leeway
from smartem_lib.register.thumbnail import Thumbnail, read_mask
from smartem_lib.store.arrays import Folders
from smartem_lib.store.inventory import building

_MIN_SPACING_PX = 24
_KEPT_PICTURES = 16
CHANCE_LIKENESS = 0.15
"""Unrelated tissue can seem this alike, once it has been bent to fit."""


@dataclass(frozen=True)
class Picture:
    """A section's thumbnail, as the matching sees it."""

    name: str
    whole: Thumbnail
    pieces: Sequence[Thumbnail]
    """What its folds cut it into."""
    to_section: Warp
    look: Look


class Pictures:
    """By name. The last few stay open."""

    def __init__(self, montages: Montages, thumbnails: Folders, folds: Path | None = None) -> None:
        self._montages, self._thumbnails, self._folds = montages, thumbnails, folds
        self._open = lru_cache(_KEPT_PICTURES)(self._opened)

    def __getitem__(self, name: str) -> Picture:
        return self._open(name)

    def _opened(self, name: str) -> Picture:
        montage = self._montages[name]
        whole, to_section = montage.thumbnail(self._thumbnails)
        pieces = list(whole.pieces(read_mask(self._folds, name, montage.box)))
        return Picture(name, whole, pieces, to_section, Look.of(whole))


@dataclass(frozen=True)
class SectionMatcher:
    mesh_nm: float
    min_confidence: float
    workers: Workers
    series: Series = NO_CORRECTIONS

    def link_all(
        self,
        montages: Montages,
        partners: Mapping[str, Sequence[str]],
        thumbnails: Folders,
        folds: Path | None,
        out: Path,
    ) -> None:
        """Store each one's links to the first of its `partners` that matches, and to the next."""
        pictures = Pictures(montages, thumbnails, folds)
        with building(out, self.workers) as folder:
            for name in montages.mosaics.z:
                others = (pictures[other] for other in partners[name])
                save_links(folder, name, list(self._links(pictures[name], others)))

    def _links(self, own: Picture, partners: Iterator[Picture]) -> Iterator[Link]:
        is_wary, doubtful = self.series.applies("spoiled"), list[Link]()
        if is_wary:
            partners = (each for each in partners if not self._is_spoiled(each, own))
            partners = islice(partners, 2) if own.look.is_empty else partners
        for partner in partners:
            if not len((found := self.between(partner, own)).first):
                (log.info if is_wary else log.warning)(
                    "%s: no match with %s.", own.name, partner.name
                )
            elif (link := self.link(partner, own, found)).likeness < CHANCE_LIKENESS and is_wary:
                doubtful.append(link)
            else:
                yield link
                if is_wary or self.series.applies("wander"):
                    yield from self._far_link(own, partner, found, partners)
                return
        yield from sorted(doubtful, key=lambda link: -link.likeness)[:1]

    def _is_spoiled(self, partner: Picture, own: Picture) -> bool:
        return self.series.applies("spoiled", partner.name) and partner.look.is_spoiled(own.look)

    def _far_link(
        self, own: Picture, partner: Picture, found: Matches, further: Iterator[Picture]
    ) -> Iterator[Link]:
        """The way through the partner saves a search. Two sections apart, less detail is shared."""
        to_own = fit_affine(found.first, found.second)
        for far in further:
            if len(far.pieces) > 1 or len(own.pieces) > 1:
                return
            guess = next(
                self._pair(far.whole, partner.whole, self._leeway(far, partner)).guesses(), None
            )
            if guess:
                affine = to_own @ np.vstack([guess[0], [0, 0, 1]])
                pair = self._pair(far.whole, own.whole)
                label, finest = f"match {own.name}", min(guess[1], 1)
                if matches := pair.refine(affine, guess[1], pair.top, self.workers, label, finest):
                    yield self.link(far, own, matches)
                return

    def link(self, partner: Picture, own: Picture, found: Matches) -> Link:
        """From matches between their thumbnails."""
        warp = warp_through(found, partner.whole.box, self.spacing_px(own.whole))
        first, second = partner.to_section(found.first), own.to_section(found.second)
        alike = likeness(partner.whole, own.whole, warp)
        return Link(partner.name, Matches(first, second, found.confidence), alike)

    def between(self, first: Picture, second: Picture) -> Matches:
        label = f"match {second.name}"
        return self.match(first.pieces, second.pieces, label, self._leeway(first, second))

    def match(
        self,
        first: Sequence[Thumbnail],
        second: Sequence[Thumbnail],
        label: str,
        leeway: Leeway | None = None,
    ) -> Matches:
        """Between the pieces of two thumbnails, in their pixels."""
        matchers = (self._pair(*pair, leeway) for pair in product(first, second))
        return pooled([matcher.match(self.workers, label) for matcher in matchers])

    def spacing_px(self, thumbnail: Thumbnail) -> int:
        return max(round(self.mesh_nm / thumbnail.volume.voxel_nm[1]), _MIN_SPACING_PX)

    def _pair(
        self, first: Thumbnail, second: Thumbnail, leeway: Leeway | None = None
    ) -> PairMatcher:
        spacing_px = self.spacing_px(second)
        return PairMatcher(first, second, spacing_px, self.min_confidence, leeway or Leeway())

    def _leeway(self, first: Picture, second: Picture) -> Leeway:
        return Leeway(
            self.series.applies("mirror", first.name, second.name),
            self.series.applies("stretch"),
        )
