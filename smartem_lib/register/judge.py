"""Judging each section from its pixels. The outcome is a mask of its sound tissue."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smartem_lib.config.series import Series
from smartem_lib.core.geometry import Box
from smartem_lib.core.text import quoted
from smartem_lib.core.workers import Workers
from smartem_lib.register import findings
from smartem_lib.register.likeness import Look, spread_of, warp_through
from smartem_lib.register.links import Link, load_links
from smartem_lib.register.masks import SpoiledMask
from smartem_lib.register.match import CHANCE_LIKENESS, Picture, Pictures
from smartem_lib.register.montage import Montage, Montages
from smartem_lib.register.pair import Matches
from smartem_lib.register.spoilage import CELL_PX, Neighbour, measure, spoiled_parts
from smartem_lib.store.arrays import Folders
from smartem_lib.store.inventory import building

_SPACING_PX = 64
_MOST_SPOILED_SHARE = 0.8
_LISTED_TILES = 4
_ALL = np.ones((1, 1), bool)


@dataclass(frozen=True)
class SectionJudge:
    montages: Montages
    thumbnails: Folders
    matches: Folders
    sides: Mapping[str, Sequence[Sequence[str]]]
    """For each section that is judged, those before it and those after it."""
    series: Series
    painted: Path | None
    can_retake: bool
    workers: Workers
    unstitched: Collection[str] = ()
    """Those whose tiles lie at their stage positions."""

    def judge_all(self, out: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Store the masks. Returns what was measured of each section, and what was found."""
        rows, found = [], []
        with building(out, self.workers) as folder:
            for montage in self.montages:
                name = montage.mosaic.name
                parts, mask = {}, SpoiledMask.painted(self.painted, montage)
                if not mask:
                    parts = self._parts(montage) if self.series.applies("spoiled", name) else {}
                    mask = SpoiledMask(reduce(np.logical_or, parts.values(), ~_ALL), montage.box)
                mask.save(folder, name)
                rows.append(self._measures(montage) | {"sound_share": 1 - mask.share})
                found += [
                    findings.spoiled(name, cause, part.mean(), self._tiles(montage, mask))
                    for cause, part in parts.items()
                    if part.mean() > findings.NOTABLE_SHARE
                ]
                if not mask.is_whole and self._is_inverted(montage):
                    found.append(findings.inverted(name))
        return pd.DataFrame(rows), findings.as_table(found)

    @cached_property
    def _pictures(self) -> Pictures:
        return Pictures(self.montages, self.thumbnails)

    def _looks(self, name: str) -> list[Look]:
        """Of the section and of its neighbours, unless they are empty."""
        looks = (self._pictures[each].look for each in (name, *self._around(name)))
        return [look for look in looks if not look.is_empty]

    def _links(self, name: str) -> tuple[list[Link], list[Link]]:
        """Its own, which lead from it to each partner, and those that pass over it."""
        own = [
            link._replace(matches=link.matches.reversed())
            for link in load_links(self.matches, name)
        ]
        across, before, after = [], *self.sides[name]
        for side, beyond in ((before, after), (after, before)):
            for other in side:
                links = load_links(self.matches, other)
                own += [link._replace(partner=other) for link in links if link.partner == name]
                across += [link for link in links if link.partner in beyond]
        return own, across

    def _around(self, name: str) -> list[str]:
        return [other for side in self.sides[name] for other in side]

    def _parts(self, montage: Montage) -> dict[str, np.ndarray]:
        """Masks over the montage, by cause."""
        picture = self._pictures[name := montage.mosaic.name]
        if name in self.unstitched:
            return {"unstitched": _ALL}
        links, across = self._links(name)
        if picture.look.is_empty and not any(link.likeness >= CHANCE_LIKENESS for link in links):
            return {"empty": _ALL}
        if not picture.look.is_empty and _is_blurred(picture.look, self._looks(name)):
            return {"blur": _ALL}
        if _is_stranger(links, across):
            return {"damage": _ALL}
        maps = measure(
            picture.whole, [self._neighbour(picture, link) for link in links], self.workers
        )
        parts = spoiled_parts(maps, _tile_cells(montage, picture))
        if np.logical_or.reduce(list(parts.values())).mean() > _MOST_SPOILED_SHARE:
            return {max(parts, key=lambda cause: parts[cause].mean()): _ALL}
        return parts

    def _neighbour(self, own: Picture, link: Link) -> Neighbour:
        other, (first, second, confidence) = self._pictures[link.partner], link.matches
        matches = Matches(
            own.to_section.inverse(first), other.to_section.inverse(second), confidence
        )
        return Neighbour(other.whole, warp_through(matches, own.whole.box, _SPACING_PX))

    def _measures(self, montage: Montage) -> dict[str, Any]:
        """Each is relative to the median of the sections around it."""
        name = montage.mosaic.name
        look = self._pictures[name].look
        usual = Look(*np.median(self._looks(name) or [Look(*[np.nan] * 4)], 0))
        gains = [
            np.median([tile.gain for tile in self.montages[each].tiles])
            for each in (name, *self._around(name))
        ]
        return {
            "section": name,
            "focus": np.nan if look.is_empty else look.focus / usual.focus,
            "noise": look.noise / usual.noise,
            "contrast": np.median(gains) / gains[0],
        }

    def _is_inverted(self, montage: Montage) -> bool:
        around = [self.montages.mosaics[name] for name in self._around(montage.mosaic.name)]
        differ = [other.bright_membranes != montage.mosaic.bright_membranes for other in around]
        return sum(differ) > (len(differ) + 1) / 2

    def _tiles(self, montage: Montage, mask: SpoiledMask) -> str | None:
        if not self.can_retake:
            return None
        spoiled = [tile.ref.name for tile in montage.tiles if mask.over(tile).mean() > 0.1]
        spoiled = spoiled or [max(montage.tiles, key=lambda tile: mask.over(tile).mean()).ref.name]
        names = [quoted(Path(montage.mosaic.name, tile)) for tile in spoiled]
        return " ".join(names[:_LISTED_TILES]) + " ..." * (len(names) > _LISTED_TILES)


def _is_blurred(own: Look, looks: Sequence[Look]) -> bool:
    """Against the sharper ones, since several in a row may be blurred."""
    ranked = sorted(looks, key=lambda look: look.softness / look.focus)
    sharper = ranked[: -(-2 * len(ranked) // 3)]
    return own.is_blurred(ranked[len(ranked) // 3], spread_of(np.log([s.focus for s in sharper])))


def _is_stranger(own: Sequence[Link], across: Sequence[Link]) -> bool:
    """Its neighbours match each other across it, and it matches none but by chance."""
    is_bridged = any(not link.likeness < CHANCE_LIKENESS for link in across)
    return is_bridged and all(link.likeness < CHANCE_LIKENESS for link in own)


def _tile_cells(montage: Montage, picture: Picture) -> list[Box]:
    cells = Box.of([side // CELL_PX for side in picture.whole.box.shape])
    corners = (picture.to_section.inverse(t.to_section.mapped_lattice()) for t in montage.tiles)
    tiles = [Box.around(each / CELL_PX).intersect(cells) for each in corners]
    return tiles if len(tiles) > 1 else []
