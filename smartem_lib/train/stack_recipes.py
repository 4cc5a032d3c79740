"""Recipes for the networks that work on the aligned volume: affinities, kinds and synapses."""

from collections.abc import Sequence
from functools import partial

import cv2
import numpy as np
from skimage.segmentation import expand_labels

from smartem_lib.core.kinds import TISSUES
from smartem_lib.core.levels import STANDARD
from smartem_lib.core.progress import progress
from smartem_lib.core.resample import resize
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import Model
from smartem_lib.nets.slabs import slab_input
from smartem_lib.simulate.noise import add_noise
from smartem_lib.store.tiles import to_bytes
from smartem_lib.train.objectives import (
    AffinitiesWithShapes,
    SparseClassification,
    WeightedClassification,
)
from smartem_lib.train.run import Recipe
from smartem_lib.train.stacks import TrainingStack, choose
from smartem_lib.train.targets import affinity_targets, shape_descriptors, thinness_weights

_AFFINITY_NET = {"outputs": 14, "widths": (40, 64, 96, 112), "stride": 2, "blocks": 1}
_AFFINITY_SECTIONS = (-2, -1, 0, 1)
_SYNAPSE_NET = {"outputs": 1, "widths": (24, 40, 64, 80), "stride": 2, "blocks": 1}
_PARTNER_NET = {"outputs": 2, "widths": (16, 32, 48), "stride": 2, "blocks": 0}
_KIND_NET = {"outputs": len(TISSUES), "widths": (32, 48, 64, 96), "stride": 2, "blocks": 1}
SECTIONS = {"synapses": (-2, -1, 0, 1, 2), "partners": (-1, 0, 1), "kinds": (-2, -1, 0, 1, 2)}
UNKNOWN_TISSUE = len(TISSUES) + 1
_SCANS_OF_EACH_STACK = 2
_DAMAGED_SHARE = 0.03
_EDGE_SHARE = 0.12
_GAP_PX = 3
_SHAFT_WEIGHT = 0.4


def scanned_stacks(stacks: Sequence[TrainingStack], model: Model, seed: int) -> list[TrainingStack]:
    """Simulated scans with the borders that `model` finds in them, at its pixel size."""
    rng, scanned = np.random.default_rng(seed), []
    for stack in stacks:
        # Supervoxels leave no gaps between them, so the labels should not either.
        labels = np.array([expand_labels(plane, _GAP_PX) for plane in stack.labels])
        for _ in range(_SCANS_OF_EACH_STACK):
            scans, borders = [], []
            for image in progress(stack.layers[0], "border maps", len(labels)):
                scan = add_noise(image.astype(np.float32), 40 * 15 ** rng.random() ** 2, rng)
                border = predict_borders(model, scan, None, model.card.pixel_nm)[0]
                scans.append(scan.clip(1, 255).astype(np.uint8))
                borders.append(to_bytes(resize(border, scan.shape)))
            scanned.append(TrainingStack([np.array(scans), np.array(borders)], labels))
    return scanned


def _vary_looks(images: np.ndarray, rng: np.random.Generator, dwell_ns: float) -> None:
    """Change the contrast, focus and noise of each section that is present."""
    contrast, gamma, focus = np.exp(rng.normal(0, [0.12, 0.15, 0.5]))
    for image in (image for image in images if image.any()):
        varied = STANDARD.mean * (image / STANDARD.mean) ** gamma
        varied = cv2.GaussianBlur(varied.astype(np.float32), (0, 0), 0.3 * focus)
        varied = (varied - STANDARD.mean) * contrast * np.exp(rng.normal(0, 0.06))
        varied = add_noise(varied + STANDARD.mean + rng.normal(0, 5), dwell_ns, rng)
        image[:] = varied.clip(1, 255)


def _cut_off(images: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> None:
    """Sections end, each at a slightly different place. Their edge is no structure."""
    if rng.random() < _EDGE_SHARE:
        heading, side = rng.uniform(0, 2 * np.pi), images.shape[1]
        y, x = np.indices(images.shape[1:]) - side / 2
        reach = rng.uniform(0, side / 2) + rng.normal(0, 8, (len(images), 1, 1))
        beyond = y * np.sin(heading) + x * np.cos(heading) > reach
        images[beyond] = labels[beyond] = 0


def affinity_recipe(stacks: Sequence[TrainingStack]) -> Recipe:
    """`stacks` hold scans and their border maps."""
    with_context = (*_AFFINITY_SECTIONS, 2)

    def sample(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        (images, borders), labels = choose(stacks, rng).slab(with_context, 112, rng)
        shapes = shape_descriptors(labels)
        _vary_looks(images, rng, 1000 * 10 ** rng.random())
        # Nothing should link to a damaged section, and links should pass over it.
        for z in np.flatnonzero(rng.random(len(images)) < _DAMAGED_SHARE):
            blurred = cv2.GaussianBlur(images[z], (0, 0), rng.uniform(5, 30))
            images[z] = add_noise(blurred, rng.uniform(200, 3000), rng).clip(1, 255)
            borders[z] = cv2.resize(rng.random((6, 6)) ** 2 * 255, borders[z].shape)
            labels[z] = 0
        targets, weights = affinity_targets(labels[:3]), thinness_weights(labels[2])
        return slab_input(images[:-1], borders[:-1]), targets, weights, shapes

    architecture = {"inputs": 2 * len(_AFFINITY_SECTIONS), **_AFFINITY_NET}
    return Recipe(
        "affinities",
        architecture,
        AffinitiesWithShapes,
        sample,
        sections=_AFFINITY_SECTIONS,
        int8=True,
    )


def synapse_recipe(
    kind: str,
    stacks: Sequence[TrainingStack],
    shares: Sequence[float] | None = None,
    sections: tuple[int, ...] | None = None,
) -> Recipe:
    """For `synapses`, labels mark active zones. For `partners`, 1 is sending and 2 receiving.

    `shares` says how often each stack is drawn, and by default that goes by their sizes.
    `sections` are those of the model that it starts from.
    """
    offsets = sections or SECTIONS[kind]

    def sample(rng: np.random.Generator, focus: bool = True) -> tuple[np.ndarray, np.ndarray]:
        (images,), labels = choose(stacks, rng, shares).slab(offsets, 80, rng, focus)
        # These pixels are means of several scanned ones, so they are as if scanned for longer.
        _vary_looks(images, rng, 200 * 30 ** rng.random())
        _cut_off(images, labels, rng)
        own = labels[offsets.index(0)]
        marks = [own > 0] if kind == "synapses" else [own == 1, own == 2]
        return slab_input(images), np.array(marks, np.float32)

    network = _SYNAPSE_NET if kind == "synapses" else _PARTNER_NET
    return Recipe(
        kind,
        {"inputs": len(offsets), **network},
        SparseClassification,
        sample,
        8,
        offsets,
        int8=kind == "synapses",
        fair_sample=partial(sample, focus=False) if kind == "synapses" else None,
    )


def kind_recipe(stacks: Sequence[TrainingStack], shares: Sequence[float]) -> Recipe:
    """Labels are places in `TISSUES` from 1, or `UNKNOWN_TISSUE`, or 0 for no label."""
    offsets, tissues = SECTIONS["kinds"], np.arange(1, UNKNOWN_TISSUE)[:, None, None]

    def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        (images,), labels = choose(stacks, rng, shares).slab(offsets, 96, rng)
        _vary_looks(images, rng, 600 * 30 ** rng.random())
        _cut_off(images, labels, rng)
        own = labels[offsets.index(0)]
        # Shafts fill half of the volume, and are the easiest to tell.
        weights = np.where(own == TISSUES.index("shaft") + 1, _SHAFT_WEIGHT, own > 0)
        return slab_input(images), np.array([*(own == tissues), weights], np.float32)

    architecture = {"inputs": len(offsets), **_KIND_NET}
    return Recipe("kinds", architecture, WeightedClassification, sample, 6, offsets, averaged=True)
