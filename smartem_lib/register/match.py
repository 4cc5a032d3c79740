"""Linking each section to one nearer the root."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from smartem_lib.core.progress import log
from smartem_lib.core.workers import Workers
from smartem_lib.register.montage import Montage
from smartem_lib.register.pair import Matches, PairMatcher, pooled
from smartem_lib.register.thumbnail import Thumbnail, read_mask
from smartem_lib.store.arrays import save_arrays
from smartem_lib.store.results import Results

_MIN_SPACING_PX = 24


@dataclass(frozen=True)
class SectionMatcher:
    mesh_nm: float
    min_confidence: float
    workers: Workers

    def link(
        self, results: Results, montage: Montage, partners: Iterable[Montage], folds: Path | None
    ) -> None:
        """Store the matches with the first of `partners` that has any. `folds` holds masks."""
        name, linked, matches = montage.mosaic.name, "", pooled([])
        for partner in partners:
            pieces, to_section = [], []
            for side in (partner, montage):
                thumbnail, warp = side.thumbnail(results)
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
        save_arrays(
            results.work(name, "match.npz.zst"), partner=np.array(linked), **matches._asdict()
        )

    def match(self, first: Sequence[Thumbnail], second: Sequence[Thumbnail], label: str) -> Matches:
        """Between the pieces of two thumbnails, in their pixels."""
        if not second:
            return pooled([])
        spacing_px = max(round(self.mesh_nm / second[0].volume.voxel_nm[1]), _MIN_SPACING_PX)
        matchers = (
            PairMatcher(*pair, spacing_px, self.min_confidence) for pair in product(first, second)
        )
        return pooled([matcher.match(self.workers, label) for matcher in matchers])
