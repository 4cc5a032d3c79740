"""Letting a sample of the images say how a brought stack lies on them."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from itertools import compress, product

import numpy as np

from smartem_lib.core.blank import find_blank
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.core.progress import log, note
from smartem_lib.importing.brought import Arrangement, Brought
from smartem_lib.nets.borders import Polarity, membranes_in
from smartem_lib.readers.images import Page

Place = tuple[int, Box]
Fit = Callable[[Arrangement, Place], float]
"""A correlation with what the images show there, or NaN if they cannot tell."""

LEAST_FIT = 0.2
_FIELD_NM = 2000
_LEAST_FIELD_PX = 128
_FIELDS_ACROSS = 4
_NEARLY = 0.94
_NUDGE_NM = 24
_MOST_MISFITS = 1 / 4


class Images:
    def __init__(self, pages: Sequence[Page], voxel_nm: tuple[float, float]) -> None:
        self._pages, self.header, self.pixel_nm = pages, pages[0].header(), voxel_nm[1]
        self.shape = len(pages), *pages[0].shape()
        # The user may have overruled the files' unit, and then it is off in both.
        own = self.header
        self.voxel_nm = (own.section_nm or voxel_nm[0], *[own.pixel_nm or voxel_nm[1]] * 2)
        self.tissue, self.membranes = cache(self._tissue), cache(self._membranes)

    def places(self, planes: range, box: Box) -> list[Place]:
        """Fields that are spread evenly through this part."""
        field_px = max(round(_FIELD_NM / self.pixel_nm), _LEAST_FIELD_PX)
        sides = np.minimum(box.shape, field_px)
        corners = [
            start + np.linspace(0, length - side, min(-(-length // side), _FIELDS_ACROSS))
            for start, length, side in zip(box.origin, box.shape, sides, strict=True)
        ]
        boxes = [Box.of(sides.tolist()).shift(*corner) for corner in product(*corners)]
        ranks = np.linspace(0, len(planes) - 1, _FIELDS_ACROSS**2).round().astype(int)
        places = ((planes[rank], boxes[n % len(boxes)]) for n, rank in enumerate(ranks))
        return list(dict.fromkeys(places))

    def _tissue(self, place: Place) -> np.ndarray:
        """NaN on padding and resin."""
        image = next(self._pages[place[0]].read_parts([place[1]]))
        return find_blank(image, self.pixel_nm).only_tissue(image.astype(np.float32))

    @cached_property
    def _sign(self) -> int:
        fields = map(self.tissue, self.places(range(self.shape[0]), Box.of(self.shape[1:])))
        whole = (field for field in fields if np.isfinite(field).all())
        return -1 if Polarity().survey(whole, self.pixel_nm).bright else 1

    def _membranes(self, place: Place) -> np.ndarray:
        """The probability of a border, and NaN where there is no tissue."""
        if (is_blank := np.isnan(image := self.tissue(place))).all():
            return image
        return np.where(is_blank, np.nan, membranes_in(self._sign * image, self.pixel_nm))


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Where both are known. NaN if either is all but even there."""
    is_known = np.isfinite(first) & np.isfinite(second)
    first, second = first[is_known], second[is_known]
    if len(first) < 100 or min(first.std(), second.std()) < 0.02:
        return np.nan
    return float(np.mean((first - first.mean()) * second) / (first.std() * second.std()))


class Inquiry:
    """Into one brought stack."""

    def __init__(self, brought: Brought, images: Images, option: str) -> None:
        self.brought, self.images, self._option = brought, images, option
        origin_nm = images.header.offset_nm
        self.candidates = brought.arrangements(images.shape, images.voxel_nm, origin_nm)
        if odd := brought.odd_page:
            raise self.error(f"has another shape in {odd.name}, {odd.shape()}. Give them all one.")
        if not self.candidates:
            channels, *shape, _ = brought.shape
            more = f" in each of {channels} channels, of which FILE/NAME picks one," * (
                channels > 1
            )
            raise self.error(
                f"has the shape {tuple(shape)}{more} and the images have {images.shape}, as (z, y, "
                "x). No offset or pixel size in its file places it on them. Export both from the "
                "same box, or store its `offset` and `resolution`."
            )

    def error(self, problem: str) -> SmartEMError:
        return SmartEMError(f"{self.brought.source}: --{self._option} {problem}")

    def misfit(self, problem: str) -> SmartEMError:
        return self.error(f"{problem} If it is right as it stands, pass --trust-layout.")

    def places(self, how: Arrangement) -> list[Place]:
        return self.images.places(*self.brought.covered(how, self.images.shape))

    def read(self, how: Arrangement, place: Place, channel: int = 0) -> np.ndarray:
        z, box = place
        return np.asarray(
            self.brought.read(how, self.images.shape, range(z, z + 1), box, channel)[0]
        )

    def plainest(self, candidates: Sequence[Arrangement]) -> Arrangement:
        """The one that departs least from what the file says."""
        fewest = min(len(how.departures) for how in candidates)
        first, *others = (how for how in candidates if len(how.departures) == fewest)
        if others:
            raise self.error(
                f"does not fit as it stands, and could be read {_words(first)}, or "
                f"{_words(others[0])}. Export it in the images' order of the axes."
            )
        return first

    def fits(self, fit: Fit, candidates: Sequence[Arrangement]) -> dict[Arrangement, np.ndarray]:
        """At each place that can tell. They go by sections, which may be slow to read."""
        found: dict[Arrangement, list[float]] = {how: [] for how in candidates}
        trials = [(place, how) for how in candidates for place in self.places(how)]
        for place, how in sorted(trials, key=lambda trial: trial[0][0]):
            if not np.isnan(own := fit(how, place)):
                found[how].append(own)
        return {how: np.array(own) for how, own in found.items() if own}

    def on_membranes(self, fit: Fit) -> Arrangement:
        """The plainest arrangement that fits about as well as any."""
        fits = self.fits(fit, self.candidates)
        if not fits:
            log.warning("%s: the images show nothing to check it against.", self.brought.source)
            return self.plainest(self.candidates)
        best = max(own.mean() for own in fits.values())
        as_said = max((own.mean() for how, own in fits.items() if not how.departures), default=0)
        # Among many ways of turning it, one may fit a little by chance.
        if as_said < LEAST_FIT and best < 2 * LEAST_FIT:
            raise self.misfit(
                "does not fit the images: it follows their membranes in no order of its axes, "
                "flipped or not. Check that it is of these images, with the same offset."
            )
        how = self.plainest([how for how, own in fits.items() if own.mean() >= _NEARLY * best])
        self._require_its_place(how, fit)
        return how

    def _require_its_place(self, how: Arrangement, fit: Fit) -> None:
        """What lies a section or a few pixels off fits somewhat, but better if it is moved."""
        places, nudge_px = self.places(how), max(round(_NUDGE_NM / self.images.pixel_nm), 1)
        own = np.array([fit(how, place) for place in places])
        places, own = list(compress(places, ~np.isnan(own))), own[~np.isnan(own)]
        most = max(_MOST_MISFITS * len(own), min(len(own) / 2, 1))

        def improved(steps: Sequence[Sequence[float]]) -> int:
            offsets = np.add(how.offset, steps).tolist()
            moved = [how._replace(offset=(z, y, x)) for z, y, x in offsets]
            fits = [[self._fit_within(fit, each, place) for each in moved] for place in places]
            return int(np.sum(_NEARLY * np.fmax.reduce(fits, axis=1) > np.maximum(own, LEAST_FIT)))

        if improved([(0, *step) for step in np.r_[np.eye(2), -np.eye(2)] * nudge_px]) > 2 * most:
            raise self.misfit(
                "does not fit the images where it lies, but better with an offset along y or x. "
                "Export both from the same box, or store its `offset`."
            )
        if improved([(-1, 0, 0), (1, 0, 0)]) > most or np.sum(own < own.max() / 3) > 2 * most:
            raise self.misfit(
                "does not fit the images section by section. Check the order of its sections, and "
                "whether it has an offset along z, as when one counts from 0 and the other from 1."
            )

    def _fit_within(self, fit: Fit, how: Arrangement, place: Place) -> float:
        planes, box = self.brought.covered(how, self.images.shape)
        box = box.intersect(place[1])
        return fit(how, (place[0], box)) if place[0] in planes and box.area else np.nan

    def announce(self, how: Arrangement) -> None:
        source = self.brought.source
        if how.departures:
            note("%s: is read %s, because only so does it fit the images.", source, _words(how))
        if any(how.offset) or how.scale != (1, 1, 1):
            corner, size = (", ".join(f"{n:g}" for n in own) for own in (how.offset, how.scale))
            note(
                "%s: starts at the voxel (%s), and each of its own spans (%s).",
                source,
                corner,
                size,
            )


def _words(how: Arrangement) -> str:
    return " and ".join(how.departures)
