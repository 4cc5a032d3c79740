"""Linking each section to one nearer the root."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montage, Montages
from smartem_lib.register.pair import Matches, PairMatcher, pooled
from smartem_lib.register.thumbnail import Thumbnail, read_mask
from smartem_lib.store.arrays import SUFFIX, Folders, save_arrays
from smartem_lib.store.inventory import building

_MIN_SPACING_PX = 24


@dataclass(frozen=True)
class SectionMatcher:
    mesh_nm: float
    min_confidence: float
    workers: Workers

    def link_all(
        self,
        montages: Montages,
        partners: Mapping[str, Sequence[str]],
        thumbnails: Folders,
        folds: Path | None,
        out: Path,
    ) -> None:
        """Store each one's matches with the first of its `partners` that has any."""
        with building(out, self.workers) as folder:
            for montage in montages:
                others = map(montages.__getitem__, partners[name := montage.mosaic.name])
                linked, matches = self._link(montage, others, thumbnails, folds)
                save_arrays(folder / f"{name}{SUFFIX}", partner=linked, **matches._asdict())

    def _link(
        self, montage: Montage, partners: Iterable[Montage], thumbnails: Folders, folds: Path | None
    ) -> tuple[str, Matches]:
        name, linked, matches = montage.mosaic.name, "", pooled([])
        for partner in partners:
            pieces, to_section = [], []
            for side in (partner, montage):
                thumbnail, warp = side.thumbnail(thumbnails)
                pieces.append(list(thumbnail.pieces(read_mask(folds, side.mosaic.name, side.box))))
                to_section.append(warp)
            found = self.match(pieces[0], pieces[1], f"match {name}")
            if len(found.first):
                linked = partner.mosaic.name
                matches = Matches(
                    to_section[0](found.first), to_section[1](found.second), found.confidence
                )
                break
            log.warning("%s: no match with %s.", name, partner.mosaic.name)
        return linked, matches

    def match(self, first: Sequence[Thumbnail], second: Sequence[Thumbnail], label: str) -> Matches:
        """Between the pieces of two thumbnails, in their pixels."""
        if not second:
            return pooled([])
        spacing_px = max(round(self.mesh_nm / second[0].volume.voxel_nm[1]), _MIN_SPACING_PX)
        matchers = (
            PairMatcher(*pair, spacing_px, self.min_confidence) for pair in product(first, second)
        )
        return pooled([matcher.match(self.workers, label) for matcher in matchers])
