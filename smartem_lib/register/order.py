"""Finding sections that are out of order or were imaged twice, from how alike they are."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cache, cached_property
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from smartem_lib.core.errors import Restart
from smartem_lib.register import findings
from smartem_lib.register.likeness import spread_of
from smartem_lib.register.links import load_links
from smartem_lib.register.match import Pictures, SectionMatcher
from smartem_lib.store.arrays import Folders
from smartem_lib.store.ledger import LedgerFolder

_LEAST_PAIRS = 3
_AROUND = 12
_NEAR_BREAKS = 6
# These count sections apart. Neighbours in real series range up to about 1.4.
_REPEAT = 0.35
_NEIGHBOURS = 1.4
_CLEAR_GAIN = 0.5
_FAR = 5
_SPREADS = 5
_BREAK_SPREADS = 2.5
_LONG_SERIES = 40


@dataclass(frozen=True)
class Sorter:
    planes: Mapping[str, int]
    """The sections that show tissue, in their present order."""
    linked: Mapping[frozenset[str], float]
    """The likeness of the pairs that were matched."""
    measure: Callable[[str, str], float]
    """That of any other pair, or 0 if they do not match. It takes a search."""

    @cached_property
    def _steps(self) -> dict[int, float]:
        pairs = (pair for pair in pairwise(self.planes) if self._is_unbroken(*pair))
        return {
            self.planes[a]: own for a, b in pairs if (own := self.linked.get(frozenset((a, b))))
        }

    def _is_unbroken(self, first: str, second: str) -> bool:
        """No section is missing between them."""
        return abs(self._ranks[first] - self._ranks[second]) == abs(
            self.planes[first] - self.planes[second]
        )

    @cached_property
    def _ranks(self) -> dict[str, int]:
        return {name: rank for rank, name in enumerate(self.planes)}

    def apart(self, first: str, second: str) -> float:
        """In sections, for likeness falls by about the same factor with each."""
        likeness = self.linked.get(frozenset((first, second))) or self.measure(
            *sorted((first, second))
        )
        z = self.planes[first]
        near = [self._steps[at] for at in range(z - _AROUND, z + _AROUND) if at in self._steps]
        usual = np.median(near or list(self._steps.values()))
        logs = np.log(np.clip([likeness, usual], 1e-3, 0.995))
        return float(min(logs[0] / logs[1], _FAR))

    def _is_repeat(self, first: str, second: str) -> bool:
        """Where sections vary much in thickness, as slices of a beam do, it takes more."""
        return self.apart(first, second) < min(_REPEAT, np.exp(-_SPREADS * self._spread))

    @cached_property
    def _spread(self) -> float:
        return spread_of(np.log(-np.log(np.clip(list(self._steps.values()), 1e-3, 0.995))))

    def sort_out(self) -> tuple[dict[str, str], list[str]]:
        """The repeats, each with its original, and the others in the order that is clearly best."""
        order = list(self.planes)
        if len(self._steps) < _LEAST_PAIRS:
            return {}, order
        repeats = {
            b: a
            for a, b in pairwise(order)
            if self.planes[a] in self._steps and self._is_repeat(a, b)
        }
        order = [name for name in order if name not in repeats]
        cuts = self._cuts(order)
        for stray in [order[start] for start, stop in pairwise(cuts) if stop - start == 1]:
            at = order.index(stray)
            near = [name for name in order[max(at - _AROUND, 0) : at + _AROUND] if name != stray]
            twin = min(near, key=lambda name: self.apart(stray, name), default=None)
            if twin and self._is_repeat(stray, twin):
                repeats[stray] = twin
                order.remove(stray)
        while better := self._improved(order):
            order = better
        return repeats, order

    def _cuts(self, order: Sequence[str]) -> list[int]:
        """The two ends, and wherever neighbours are too unlike without a gap that explains it."""
        # Each break costs many searches, and a long series that varies much has many by chance.
        is_long = len(self._steps) >= _LONG_SERIES
        least = max(_NEIGHBOURS, np.exp(_BREAK_SPREADS * self._spread) if is_long else 0)
        breaks = [
            at
            for at, pair in enumerate(pairwise(order), 1)
            if self._is_unbroken(*pair) and self.apart(*pair) > least
        ]
        return [0, *breaks, len(order)]

    def _improved(self, order: list[str]) -> list[str] | None:
        """Only a change after which every new pair is as alike as neighbours are."""
        now, best, most = _pairs(order), None, _CLEAR_GAIN
        for other in _rearranged(order, self._cuts(order)):
            made, lost = (
                sorted(map(sorted, own)) for own in (_pairs(other) - now, now - _pairs(other))
            )
            if made and all(self.apart(*pair) < _NEIGHBOURS for pair in made):
                gain = np.mean([self.apart(*p) for p in lost]) - np.mean(
                    [self.apart(*p) for p in made]
                )
                if gain > most:
                    best, most = other, float(gain)
        is_backward = (
            best and np.corrcoef([self._ranks[n] for n in best], range(len(best)))[0, 1] < 0
        )
        return best[::-1] if best and is_backward else best


def _pairs(order: Sequence[str]) -> set[frozenset[str]]:
    return set(map(frozenset, pairwise(order)))


def _rearranged(order: list[str], cuts: Sequence[int]) -> Iterator[list[str]]:
    """With a part between cuts reversed, moved, or exchanged for another."""
    for number, a in enumerate(cuts):
        later = cuts[number + 1 : number + _NEAR_BREAKS]
        for b in later:
            yield order[:a] + order[a:b][::-1] + order[b:]
        for b, c, d in [(b, b, d) for b, d in combinations(later, 2)] + list(
            combinations(later, 3)
        ):
            yield order[:a] + order[c:d] + order[b:c] + order[a:b] + order[d:]


def check_order(
    planes: Mapping[str, int],
    spoiled: pd.DataFrame,
    pictures: Pictures,
    matches: Folders,
    matcher: SectionMatcher,
) -> tuple[pd.DataFrame, list[str]]:
    """The findings, and the right order. Sections that are spoiled all over keep their planes."""
    hidden = set(spoiled.section[(spoiled.share == 1) & (spoiled.cause != "damage")])
    shown, series = {name: z for name, z in planes.items() if name not in hidden}, matcher.series
    linked = {
        frozenset((name, link.partner)): link.likeness
        for name in shown
        for link in load_links(matches, name)
        if not np.isnan(link.likeness)
    }

    @cache
    def measure(first: str, second: str) -> float:
        pair = pictures[first], pictures[second]
        found = matcher.between(*pair)
        return float(np.nan_to_num(matcher.link(*pair, found).likeness)) if len(found.first) else 0

    repeats, order = Sorter(shown, linked, measure).sort_out()
    found = [findings.repeated(*pair, [*series.repeats, *repeats]) for pair in repeats.items()]
    present = [name for name in shown if name not in repeats]
    moved = {*series.order, *(a for a, b in zip(order, present, strict=True) if a != b)}
    remedy = [name for name in order if name in moved]
    found += [findings.out_of_order(*each, remedy) for each in _misplaced(present, order)]
    in_plane_of = dict(zip(present, order, strict=True))
    return findings.as_table(found), [in_plane_of.get(name, name) for name in planes]


def _misplaced(present: Sequence[str], order: Sequence[str]) -> Iterator[tuple[str, str]]:
    """The fewest sections that have to move, each with its right place."""
    blocks = SequenceMatcher(None, present, order, autojunk=False).get_matching_blocks()
    staying = {name for start, _, size in blocks for name in present[start : start + size]}
    for at, name in enumerate(order):
        if name not in staying:
            yield name, f"after {order[at - 1]}" if at else f"before {order[1]}"


def put_in_order(
    found: pd.DataFrame, order: Sequence[str], as_imaged: Sequence[str], ledger: LedgerFolder
) -> pd.DataFrame:
    """Returns the findings, once the sections lie in that order.

    The order decides which jobs there are, so a new one takes a new start of the workflow.
    """
    moved = [name for name, before in zip(order, as_imaged, strict=True) if name != before]
    if len(wrong := found.section[found.cause == findings.OUT_OF_ORDER]):
        ledger.write_order(moved)
        raise Restart(f"These sections are out of order: {', '.join(wrong)}.")
    own_order = [name for name in as_imaged if name in moved]
    put_right = [findings.put_right(*each, own_order) for each in _misplaced(as_imaged, order)]
    return pd.concat([found, findings.as_table(put_right)])
