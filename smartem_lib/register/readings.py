"""Checking a tile layout against the pixels, because names and headers can be wrong.

Some neighbours' true displacements are measured. One linear map from the stated ones to those
covers flipped axes, swapped axes and a wrong overlap. Serpentine numbering is a reading of its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from smartem_lib.config.analysis import Stitch
from smartem_lib.core.blank import find_blank, shows_structure
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box, neighbouring_pairs
from smartem_lib.core.progress import log
from smartem_lib.readers.images import Page
from smartem_lib.readers.layouts.source import Layout, Sections, SourceTile
from smartem_lib.register.displacement import binning_for, displacement, texture
from smartem_lib.register.seams import match_seam

_SECTIONS_TRIED = 3
_ENOUGH_PAIRS = 6
_MOST_PAIRS = 16
_MOST_SIDEWAYS = 0.35
_STAGE_ERROR = 0.2
_HARMLESS_ERROR = 0.04
_SURE_SHARE = 0.8
_CLEARLY_BETTER = 1.15
_AXES = ("rows", "columns")


class _Pair(NamedTuple):
    stated: np.ndarray
    found: np.ndarray | None
    has_tissue: bool


@dataclass(frozen=True)
class _Verdict:
    name: str
    sections: Sections
    shape: tuple[int, int]
    correction: np.ndarray
    """The matrix that turns stated places into true ones."""
    seams: tuple[int, ...]
    """Like the counts below, between rows and then between columns."""
    tried: tuple[int, ...]
    agreeing: tuple[int, ...]
    contradicting: tuple[int, ...]
    steps: tuple[np.ndarray | None, ...]
    """A usual stated one."""

    @property
    def matching_seams(self) -> float:
        return sum(
            n * a / t for n, a, t in zip(self.seams, self.agreeing, self.tried, strict=True) if t
        )

    @property
    def doubtful_axes(self) -> list[int]:
        return [
            axis
            for axis, tried in enumerate(self.tried)
            if tried
            and (
                self.agreeing[axis] < min(2, tried - 1)
                or self.agreeing[axis] <= 2 * self.contradicting[axis]
            )
        ]

    @property
    def error_px(self) -> float:
        """How far a neighbour lies from its stated place."""
        steps = (step for step in self.steps if step is not None)
        return max((float(np.abs(self.correction @ s - s).max()) for s in steps), default=0)

    @property
    def is_sure(self) -> bool:
        return all(a >= _SURE_SHARE * t for a, t in zip(self.agreeing, self.tried, strict=True))


@dataclass
class _Survey:
    pixel_nm: float
    found: dict[tuple[Page, Page], tuple[np.ndarray | None, bool]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._image = lru_cache(2)(self._tissue)

    def _tissue(self, page: Page) -> np.ndarray:
        image = page.read()
        return find_blank(image, self.pixel_nm).only_tissue(image.astype(np.float32))

    def pair(self, first: SourceTile, second: SourceTile) -> _Pair:
        if (key := (first.page, second.page)) not in self.found:
            self.found[key] = self._measure(self._image(first.page), self._image(second.page))
        return _Pair(second.box.origin - first.box.origin, *self.found[key])

    def _measure(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray | None, bool]:
        binning = binning_for(first.shape)
        rough = displacement(texture(first, binning), texture(second, binning))
        if rough is None:
            # Only tissue right up to the edges is sure to have been in an overlap.
            is_full = not np.isnan(first.min() + second.min())
            return None, is_full and all(shows_structure(i, self.pixel_nm) for i in (first, second))
        if binning == 1:
            return rough, True
        boxes = [Box.of(first.shape), Box.of(second.shape).shift(*rough * binning)]
        seam = match_seam([first, second], boxes, Stitch())
        return np.median(seam.first - seam.second, axis=0) if len(
            seam.first
        ) else rough * binning, True


def checked_sections(
    source: Path, layout: Layout, names: Sequence[str], pixel_nm: float
) -> Sections:
    """The named sections, with their tiles where the overlaps show them to be."""
    readings = {key: {name: own[name] for name in names} for key, own in layout.readings.items()}
    survey, verdicts = _Survey(pixel_nm), []
    for name, sections in _candidates(readings):
        verdicts.append(verdict := _judge(name, sections, survey))
        is_whole = all(verdict.seams) or len(readings) == 1
        if verdict.is_sure and is_whole and (np.diag(verdict.correction) > 0.5).all():
            break
    most = max(verdict.matching_seams for verdict in verdicts)
    near_best = [v for v in verdicts if v.matching_seams * _CLEARLY_BETTER >= most]
    fewest = min(sum(v.contradicting) for v in near_best)
    best = min(
        (v for v in near_best if sum(v.contradicting) == fewest),
        key=lambda v: (v.name not in readings, not (np.diag(v.correction) > 0.5).all()),
    )
    if not any(any(verdict.seams) for verdict in verdicts):
        return best.sections
    if best.doubtful_axes or (len(readings) > 1 and not most):
        raise _doubt(source, best, list(readings))
    if not most:
        log.warning("The overlaps show no tissue, so the layout could not be checked.")
        return best.sections
    is_off = best.error_px > _HARMLESS_ERROR * min(best.shape)
    is_corrected = is_off or layout.is_overlap_guessed
    _tell(best, best.name not in readings or len(readings) > 1, is_off, layout.is_overlap_guessed)
    return _moved(best.sections, best.correction) if is_corrected else best.sections


def _candidates(readings: dict[str, Sections]) -> Iterator[tuple[str, Sections]]:
    yield from readings.items()
    for (name, sections), axis in product(readings.items(), (0, 1)):
        if turned := _serpentine(sections, axis):
            yield f"{name} with every other one of the {_AXES[axis]} reversed".strip(), turned


def _serpentine(sections: Sections, axis: int) -> Sections | None:
    """Only for tiles that stand in exact rows and columns."""
    lines, places = (
        sorted({tile.box[n] for tiles in sections.values() for tile in tiles})
        for n in (axis, 1 - axis)
    )
    if min(len(lines), len(places)) < 2 or len(lines) * len(places) > 4 * max(
        map(len, sections.values())
    ):
        return None
    odd = set(lines[1::2])

    def turned(tile: SourceTile) -> SourceTile:
        corner = list(tile.box[:2])
        if corner[axis] in odd:
            corner[1 - axis] = places[0] + places[-1] - corner[1 - axis]
        return tile.moved_to(*corner)

    return {name: list(map(turned, tiles)) for name, tiles in sections.items()}


def _neighbours(sections: Sections) -> list[list[tuple[SourceTile, SourceTile]]]:
    """Between rows and between columns, in a few of the fullest sections, in a mixed order."""
    most = max(map(len, sections.values()))
    fullest = [tiles for tiles in sections.values() if len(tiles) == most]
    by_axis: list[list[tuple[SourceTile, SourceTile]]] = [[], []]
    for tiles in fullest[:: -(-len(fullest) // _SECTIONS_TRIED)]:
        for a, b in neighbouring_pairs([tile.box for tile in tiles]):
            shares = np.abs(tiles[b].box.origin - tiles[a].box.origin) / tiles[a].box.shape
            is_abutting = min(tiles[a].box.intersect(tiles[b].box).shape) == 0
            if shares.min() < _MOST_SIDEWAYS < shares.max() and not is_abutting:
                by_axis[int(shares.argmax())].append((tiles[a], tiles[b]))
    rng = np.random.default_rng(0)
    return [[pairs[n] for n in rng.permutation(len(pairs))] for pairs in by_axis]


def _judge(name: str, sections: Sections, survey: _Survey) -> _Verdict:
    shape, neighbours = next(iter(sections.values()))[0].box.shape, _neighbours(sections)
    tried: list[list[_Pair]] = [[], []]
    for own, candidates in zip(tried, neighbours, strict=True):
        for tiles in candidates[:_MOST_PAIRS]:
            if (
                sum(pair.found is not None for pair in own) < _ENOUGH_PAIRS
                and (pair := survey.pair(*tiles)).has_tissue
            ):
                own.append(pair)
    measured = [[pair for pair in own if pair.found is not None] for own in tried]

    def agreeing(correction: np.ndarray) -> list[list[_Pair]]:
        limit = _STAGE_ERROR * min(shape)
        return [
            [p for p in own if np.abs(correction @ p.stated - p.found).max() <= limit]
            for own in measured
        ]

    guesses = (_linear_map(pairs) for pairs in product(*filter(None, measured)))
    correction = max(guesses, key=lambda guess: sum(map(len, agreeing(guess))))
    inliers = agreeing(correction)
    return _Verdict(
        name,
        sections,
        shape,
        _linear_map([pair for own in inliers for pair in own]),
        tuple(map(len, neighbours)),
        tuple(map(len, tried)),
        tuple(map(len, inliers)),
        tuple(len(own) - len(kept) for own, kept in zip(measured, inliers, strict=True)),
        tuple(own[0].stated if own else None for own in inliers),
    )


def _linear_map(pairs: Sequence[_Pair]) -> np.ndarray:
    """A direction in which no pair lies stays as it is, unless the other one has been swapped."""
    if not pairs:
        return np.eye(2)
    stated, found = np.array([(pair.stated, pair.found) for pair in pairs], float).swapaxes(0, 1)
    linear = np.eye(2) + np.linalg.lstsq(stated, found - stated, rcond=0.15)[0].T
    return (
        linear
        if abs(np.linalg.det(linear)) > 0.1
        else np.linalg.lstsq(stated, found, rcond=0.15)[0].T
    )


def _moved(sections: Sections, correction: np.ndarray) -> Sections:
    return {
        name: [tile.moved_to(*correction @ tile.box.origin) for tile in tiles]
        for name, tiles in sections.items()
    }


def _tell(verdict: _Verdict, is_chosen: bool, is_off: bool, is_guessed: bool) -> None:
    findings = [f"the tiles are read as {verdict.name}".replace("as with", "with")] * is_chosen
    overlaps = []
    for axis, step in enumerate(verdict.steps):
        if step is not None:
            true = verdict.correction @ step * np.sign(step[axis])
            along = int(np.argmax(np.abs(true) / verdict.shape))
            overlaps.append(1 - abs(true[along]) / verdict.shape[along])
            if along != axis or true[along] < 0:
                ends = (("top", "bottom"), ("left", "right"))[along][
                    :: 1 if true[along] > 0 else -1
                ]
                findings.append(f"the {_AXES[axis]} count from {ends[0]} to {ends[1]}")
    if is_off or is_guessed:
        findings.append(
            f"the overlap is {' and '.join(dict.fromkeys(f'{o:.2f}' for o in overlaps))}"
        )
    counts = f"{sum(verdict.agreeing)} of {sum(verdict.tried)} overlaps"
    if findings:
        tell = log.warning if is_off and not is_guessed else log.info
        tell("As %s show, %s. The tiles are placed so.", counts, ", ".join(findings))
    else:
        log.info("The layout agrees with the pixels, in %s.", counts)


def _doubt(source: Path, verdict: _Verdict, readings: Sequence[str]) -> SmartEMError:
    if len(readings) > 1:
        return SmartEMError(
            f"{source}: the overlaps do not show which is right: {' or '.join(readings)}. "
            "Say which, check --overlap, or give positions in FEABAS coordinate files."
        )
    axis = verdict.doubtful_axes[0]
    return SmartEMError(
        f"{source}: of {verdict.tried[axis]} overlaps between {_AXES[axis]}, only "
        f"{verdict.agreeing[axis]} fit one layout, whichever way the rows and columns run and "
        "whatever the overlap. If the names mean something else, give --pattern, or --layout stack "
        "for whole sections. If the tiles only touch, give --overlap 0. To place them as stated "
        "all the same, give --trust-layout. --dry-run draws them."
    )
