"""Recipes for the networks that decide rescans, which learn the border networks' mistakes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from smartem_lib.acquire.gain import FEATURE_COUNT, GainScorer
from smartem_lib.acquire.policy import Scanned
from smartem_lib.acquire.ranking import best_cells
from smartem_lib.core.progress import progress
from smartem_lib.core.resample import resize, resize_labels
from smartem_lib.metrics.error_maps import error_density
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import Model
from smartem_lib.nets.model_file import read_card
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.train.fields import Field, View, random_square
from smartem_lib.train.image_recipes import crop_side
from smartem_lib.train.objectives import AmountRegression, PixelClassification
from smartem_lib.train.run import Recipe

_EXAMPLE_PX = 768
_FIRST_SCAN_NS = (35, 90)
_ERROR_RADIUS_PX = 3
_ERRNET = {"inputs": 1, "outputs": 1, "widths": (24, 32, 48), "stride": 4, "blocks": 0}
_GAIN = {"inputs": FEATURE_COUNT, "outputs": 1, "widths": (32, 48, 48), "stride": 2, "blocks": 0}
_STATES_PER_VIEW = 4
_GUIDED_SHARE = 0.75


@dataclass(frozen=True)
class Mistakes:
    """Makes examples: what `decision` sees in a short scan, and what `segmenter` gets wrong."""

    fields: Sequence[Field]
    decision: Model
    segmenter: Segmenter
    views: int
    seed: int = 0

    def collect(
        self, examples: Callable[[View, np.ndarray, np.random.Generator], Iterator[np.ndarray]]
    ) -> list[np.ndarray]:
        collected = []
        for number in progress(range(self.views), "examples of errors", self.views):
            rng = np.random.default_rng([self.seed, number])
            view = self.fields[number % len(self.fields)].view(
                crop_side(self.fields, _EXAMPLE_PX), rng
            )
            collected += [
                e.astype(np.float16) for e in examples(view, self.segmenter(view.reference), rng)
            ]
        return collected

    def errnet_examples(
        self, view: View, reference: np.ndarray, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        image = view.scan(_first_dwell(view, rng))
        wrong = error_density(reference, self.segmenter(image)) > 0
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * _ERROR_RADIUS_PX + 1,) * 2)
        border = predict_borders(self.decision, image, None, self.segmenter.pixel_nm)[0]
        yield np.stack(
            [border, resize_labels(cv2.dilate(wrong.view(np.uint8), disc), border.shape)]
        )

    def gain_examples(
        self, view: View, reference: np.ndarray, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """One example for each round of an acquisition like those that the model will steer."""
        first_ns = _first_dwell(view, rng)
        image = view.scan(first_ns)
        scanned = Scanned(image, np.full_like(image, first_ns), self.segmenter.pixel_nm)
        if view.before is not None and rng.random() < _GUIDED_SHARE:
            scanned = replace(
                scanned,
                previous=replace(
                    scanned, image=view.before, dwell_ns=np.ones_like(image), scratch={}
                ),
            )
        first_rescan_ns, rate = rng.uniform(80, 200), rng.uniform(0.15, 0.4)
        dwells_ns = [first_rescan_ns * 2**turn for turn in range(_STATES_PER_VIEW)]
        scorer = GainScorer(
            self.decision, self.segmenter.model, None, dwells_ns, rng.uniform(25, 60)
        )
        levels = np.array(view.dwells_ns)
        for turn, rescan_ns in enumerate(dwells_ns):
            scanned = replace(scanned, rescans=turn)
            features = scorer.features(scanned)
            density = error_density(
                reference, self.segmenter(image, scanned.dwell_ns), with_slivers=True
            )
            yield np.concatenate(
                [features, np.minimum(resize(density, features.shape[1:]), 6e4)[None]]
            )
            worth = scorer.worth(features, scanned)
            chosen = resize_labels(best_cells(worth, int(rate / 2**turn * worth.size)), image.shape)
            # A field has only certain dwells, so the nearest one stands in for scan plus rescan.
            before = scanned.dwell_ns.copy()
            for dwell_ns in np.unique(before[chosen]):
                longer = float(levels[np.abs(levels - dwell_ns - rescan_ns).argmin()])
                patch = chosen & (before == dwell_ns)
                np.copyto(image, view.scan(longer), where=patch)
                scanned.dwell_ns[patch] = longer


def _first_dwell(view: View, rng: np.random.Generator) -> float:
    short = [t for t in view.dwells_ns if _FIRST_SCAN_NS[0] <= t <= _FIRST_SCAN_NS[1]]
    return float(rng.choice(short or view.dwells_ns[:1]))


def _sampler(
    examples: Sequence[np.ndarray], side_px: int
) -> Callable[[np.random.Generator], Sequence[np.ndarray]]:
    """The last plane of an example is its target."""
    side_px = min(side_px, min(min(example.shape[1:]) for example in examples) // 16 * 16)

    def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        example = examples[int(rng.integers(len(examples)))]
        planes = random_square(example.shape, side_px, rng)(example)
        return planes[:-1], planes[-1:]

    return sample


def errnet_recipe(examples: Sequence[np.ndarray]) -> Recipe:
    return Recipe("errors", _ERRNET, PixelClassification, _sampler(examples, 224))


def gain_recipe(examples: Sequence[np.ndarray], start_from: Path | None) -> Recipe:
    """A model from an earlier release is fine-tuned on the features that it knows."""
    if start_from:
        known = read_card(start_from, "expected VI").architecture["inputs"]
        examples = [np.delete(example, np.s_[known:-1], axis=0) for example in examples]
    return Recipe("expected VI", _GAIN, AmountRegression, _sampler(examples, 96), batch=8)
