"""Tuning the border, decision and ranking networks to a lab's tissue, with or without labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.geometry import Box
from smartem_lib.nets.model import Model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.planning.adaptation import HeldBack, objection, score, simulated_scans
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.train.corpus import Corpus, Place
from smartem_lib.train.decision_recipes import Mistakes, gain_recipe
from smartem_lib.train.fields import Field, SimulatedField
from smartem_lib.train.image_recipes import FAST, STRONG, pixel_recipe
from smartem_lib.train.painting import painted_tissue
from smartem_lib.train.run import Recipe, Run, train
from smartem_lib.train.self_labels import is_dense, label_places
from smartem_lib.train.targets import weighted_border_targets

_HELD_BACK_EVERY = 4
_MAX_PIXELS = 8_000_000
_PIECE_PX = 1024
_MIN_HALF_PX = 96
# Painted tissue keeps the networks from forgetting what a lab's few fields do not show.
_PAINTED_SHARE = 0.25
_PAINTED_PER_MINUTE = 10
_LEARNING_RATE = 5e-4
_EXAMPLES_PER_MINUTE = 4
_TIME_SHARES = {"borders": 0.42, "decision": 0.13, "gain": 0.05}
_ENDLESS = 10**7


@dataclass(frozen=True)
class Adaptation:
    taken: dict[str, Path]
    """The adapted models that are better than their starters, by the starter's name."""
    scores: pd.DataFrame
    has_labels: bool
    scan: np.ndarray
    """A short scan that was held back."""
    segments: dict[str, np.ndarray]
    """Of that scan, by the starter and by the adapted border model."""


def adapt(
    corpus: Corpus, folder: Path, minutes: float, settings: Watershed, threads: int
) -> Adaptation:
    """Writes its models to `folder`. A killed run resumes from their checkpoints."""
    torch.set_num_threads(threads)
    starter = Model(starter_path("borders"), "borders", threads)
    learning, held = _divided(corpus.places)
    fields = [
        place.field(labels.targets())
        for place, labels in zip(learning, label_places(starter, learning, settings), strict=True)
    ]
    tests = [
        HeldBack(_scans(place), labels.labels)
        for place, labels in zip(held, label_places(starter, held, settings), strict=True)
    ]
    has_labels = any(place.annotation is not None for place in corpus.places)
    source = f"{corpus.description}, {'partly labelled' if has_labels else 'model-labelled'}"

    def tuned(name: str, recipe: Recipe) -> Path:
        out, seconds = folder / f"{name}.safetensors", 60 * minutes * _TIME_SHARES[name]
        run = Run(out, _ENDLESS, corpus.pixel_nm, source, corpus.digest, starter_path(name))
        train(recipe, replace(run, seconds=seconds, learning_rate=_LEARNING_RATE))
        return out

    def segmenter(path: Path) -> Segmenter:
        return Segmenter(Model(path, "borders", threads), corpus.pixel_nm, settings)

    taken, rows, (mixed, shares) = {}, [], _with_painted(fields, minutes)
    for name, size in (("borders", STRONG), ("decision", FAST)):
        path = tuned(name, pixel_recipe("borders", mixed, "mixed", size, shares=shares))
        before, after = (score(segmenter(model), tests) for model in (starter_path(name), path))
        if not (reason := objection(before, after)):
            taken[name] = path
        rows.append((name, before.vi, after.vi, before.merge, after.merge, reason or "taken"))
    if taken:
        decision, borders = (
            taken.get(name, starter_path(name)) for name in ("decision", "borders")
        )
        views = math.ceil(_EXAMPLES_PER_MINUTE * minutes)
        mistakes = Mistakes(fields, Model(decision, "borders", threads), segmenter(borders), views)
        taken["gain"] = tuned(
            "gain", gain_recipe(mistakes.collect(mistakes.gain_examples), starter_path("gain"))
        )
    columns = ["network", "starter_vi", "adapted_vi", "starter_merge", "adapted_merge", "outcome"]
    scan, compared = (
        tests[0].scans[0],
        {"Starter": starter_path("borders"), "Adapted": folder / "borders.safetensors"},
    )
    segments = {title: segmenter(path)(scan) for title, path in compared.items()}
    is_scored_by_labels = all(is_dense(place.annotation) for place in held)
    return Adaptation(
        taken, pd.DataFrame(rows, columns=columns), is_scored_by_labels, scan, segments
    )


def _divided(places: Sequence[Place]) -> tuple[list[Place], list[Place]]:
    """Those to learn from, and those to hold back. A single place is cut in two."""
    if len(places) == 1:
        frame = Box.of(places[0].slowest.shape)
        if frame.bottom < 2 * _MIN_HALF_PX:
            raise SmartEMError(
                "One image this small leaves nothing to hold back. Give more images."
            )
        cut = max(frame.bottom // _HELD_BACK_EVERY, _MIN_HALF_PX)
        return [places[0].cut(frame._replace(top=cut))], [places[0].cut(frame._replace(bottom=cut))]
    # Labelled places are used first, and the order is kept because neighbours vote.
    ranked = sorted(range(len(places)), key=lambda number: places[number].annotation is None)
    pieces = {number: _middle(places[number], len(places)) for number in ranked}
    within = np.cumsum([piece.slowest.size for piece in pieces.values()]) <= _MAX_PIXELS
    used = [pieces[number] for number in sorted(ranked[: max(int(within.sum()), 2)])]
    count = max(len(used) // _HELD_BACK_EVERY, 1)
    return used[:-count], used[-count:]


def _middle(place: Place, among: int) -> Place:
    frame = Box.of(place.slowest.shape)
    side_px = max(_PIECE_PX, math.isqrt(_MAX_PIXELS // among))
    top, left = ((size - side_px) // 2 for size in frame.shape)
    return place.cut(Box.of((side_px, side_px), top, left).intersect(frame))


def _scans(place: Place) -> list[np.ndarray]:
    if not place.scans:
        return simulated_scans(place.slowest)
    dwells_ns = sorted(place.scans)
    return [place.scans[dwells_ns[round(n)]] for n in np.linspace(0, len(dwells_ns) - 1, 4)]


def _with_painted(fields: Sequence[Field], minutes: float) -> tuple[list[Field], list[float]]:
    """All fields, and how often each is drawn."""
    rng, count = np.random.default_rng(0), min(math.ceil(_PAINTED_PER_MINUTE * minutes), 500)
    pictures = (painted_tissue([], rng) for _ in range(count))
    extra = [SimulatedField(image, weighted_border_targets(labels)) for image, labels in pictures]
    shares = [(1 - _PAINTED_SHARE) / len(fields)] * len(fields) + [_PAINTED_SHARE / count] * count
    return [*fields, *extra], shares
