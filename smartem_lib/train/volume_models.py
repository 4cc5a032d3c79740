"""Training the models that work on the aligned volume, from labelled sections and the phantom."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.nets.slabs import predict_stack
from smartem_lib.readers.images import list_pages
from smartem_lib.readers.points import is_table, read_points
from smartem_lib.simulate.phantom import Phantom, Tissue
from smartem_lib.train.corpus import from_images, held_back_from
from smartem_lib.train.points import zones_at_points
from smartem_lib.train.restoration import inpainter_recipe, upsampler_recipe
from smartem_lib.train.run import Recipe, TrainingRun, train
from smartem_lib.train.stack_recipes import affinity_recipe, scanned_stacks, synapse_recipe
from smartem_lib.train.stacks import TrainingStack, phantom_tissue

PIXEL_NM = {"affinities": 12.0, "synapses": 10.0, "partners": 10.0, "kinds": 18.0}
SELF_SUPERVISED = ("isotropic", "inpainting")
_RESTORER_SCALES = (1, 0.7, 0.5)
_FACTORS = (2, 12)
_SITE_REACH_PX = 12
_USUAL_SECTION_NM = 40
# A lab marks a few dozen synapses. At the usual rate, the network learns just those by heart.
_GENTLE_RATE = 2e-4


@dataclass(frozen=True)
class StackFiles:
    images: Path
    labels: Path | None
    pixel_nm: float
    scattered: bool = False


@dataclass(frozen=True)
class VolumeOrder:
    kind: str
    out: Path
    steps: int
    start_from: Path | None = None
    teacher: Path = field(default=starter_path("borders"))
    """The border model whose maps the affinity network will be given."""
    phantoms: int = 0
    seed: int = 0


def train_volume_model(order: VolumeOrder, sections: StackFiles | None) -> None:
    if sections and order.kind in SELF_SUPERVISED:
        return _train_restorer(order, sections)
    model_nm = read_card(order.start_from).pixel_nm if order.start_from else PIXEL_NM[order.kind]
    teacher = load_model(order.teacher, "borders")
    loaded_nm = teacher.card.pixel_nm if order.kind == "affinities" else model_nm
    stacks, sources, digest = [], [], ""
    if sections and sections.labels and is_table(sections.labels):
        stack, digest = _clicked(sections, sections.labels, model_nm)
        stacks.append(stack)
        sources.append(f"{len(stack.labels)} sections with zones model-labelled at clicked points")
    elif sections:
        corpus = from_images(sections.images, sections.labels, sections.pixel_nm, loaded_nm)
        labelled = [(p.slowest, p.annotation) for p in corpus.places if p.annotation is not None]
        stacks, digest = _as_stacks(order.kind, sections, labelled), corpus.digest
        sources.append(f"{len(labelled)} labelled sections")
    for number in range(order.phantoms):
        tissue = phantom_tissue(number)
        stack = TrainingStack.of([t.image for t in tissue], [_marks(order.kind, t) for t in tissue])
        stacks.append(stack.scaled(Phantom.pixel_nm / loaded_nm))
    sources += [f"{order.phantoms} phantom stacks"] * bool(order.phantoms)
    if order.kind == "affinities":
        scanned = scanned_stacks(stacks, teacher, order.seed)
        recipe_of: Callable[[Sequence[TrainingStack]], Recipe] = affinity_recipe
        stacks = [stack.scaled(loaded_nm / model_nm) for stack in scanned]
    else:
        seen = read_card(order.start_from).sections if order.start_from else None
        recipe_of = partial(synapse_recipe, order.kind, sections=seen)
    description = f"{' and '.join(sources)}, with simulated dwell times"
    digest = value_digest([digest, len(stacks), file_digest(order.teacher)])
    run = TrainingRun(order.out, order.steps, model_nm, description, digest, order.start_from)
    is_gentle = order.kind == "synapses" and order.start_from
    run = replace(run, seed=order.seed, learning_rate=_GENTLE_RATE if is_gentle else None)
    _train_on(stacks, recipe_of, run)


def _train_on(
    stacks: Sequence[TrainingStack],
    recipe_of: Callable[[Sequence[TrainingStack]], Recipe],
    run: TrainingRun,
) -> None:
    """A strip of each stack is held back, if it is wide enough."""
    cuts = [(stack, held_back_from(stack.labels.shape[1])) for stack in stacks]
    held_back = [stack.rows(slice(top, None)) for stack, top in cuts if top < stack.labels.shape[1]]
    learning = recipe_of([stack.rows(slice(top)) for stack, top in cuts])
    train(learning, run, recipe_of(held_back) if held_back else None)


def _clicked(sections: StackFiles, table: Path, model_nm: float) -> tuple[TrainingStack, str]:
    """The starter outlines a zone at each point. Returns the stack, and a digest of its sources."""
    if sections.scattered:
        raise SmartEMError(
            f"{table}: points need consecutive sections. With --scattered, give masks."
        )
    pages = list_pages(sections.images)
    points = read_points(table, (len(pages), *pages[0].shape()))
    corpus = from_images(sections.images, None, sections.pixel_nm, model_nm)
    stack = _consecutive(sections, [(p.slowest, np.zeros_like(p.slowest)) for p in corpus.places])
    scale = np.divide(stack.labels.shape, (len(pages), *pages[0].shape()))
    chances = predict_stack(load_model(starter_path("synapses"), "synapses"), stack.layers[0])[:, 0]
    zones = zones_at_points(chances, (points + 0.5) * scale - 0.5, (_USUAL_SECTION_NM, model_nm))
    digest = value_digest([corpus.digest, file_digest(table)])
    return TrainingStack(stack.layers, zones.astype(np.uint16)), digest


def _train_restorer(order: VolumeOrder, sections: StackFiles) -> None:
    corpus = from_images(sections.images, None, sections.pixel_nm, sections.pixel_nm)
    stack = _consecutive(sections, [(p.slowest, np.zeros_like(p.slowest)) for p in corpus.places])

    def recipe_of(stacks: Sequence[TrainingStack]) -> Recipe:
        # At several scales, so that the model suits other pixel sizes.
        scaled = (stacks[0].scaled(factor).layers[0] for factor in _RESTORER_SCALES)
        samples = [(own - own.mean(dtype=np.float32)) / own.std(dtype=np.float32) for own in scaled]
        is_upsampler = order.kind == "isotropic"
        return upsampler_recipe(samples, _FACTORS) if is_upsampler else inpainter_recipe(samples)

    about = f"{len(corpus.places)} sections, self-supervised"
    run = TrainingRun(
        order.out, order.steps, sections.pixel_nm, about, corpus.digest, order.start_from
    )
    _train_on([stack], recipe_of, replace(run, seed=order.seed))


def _as_stacks(
    kind: str, sections: StackFiles, labelled: Sequence[tuple[np.ndarray, np.ndarray]]
) -> list[TrainingStack]:
    marks = {int(mark) for _, labels in labelled for mark in np.unique(labels)} - {0}
    if not marks:
        raise SmartEMError(f"{sections.labels}: is 0 everywhere. Give images with labels in them.")
    if kind == "partners" and marks != {1, 2}:
        raise SmartEMError(
            f"{sections.labels}: must be 1 on presynaptic sites, 2 on postsynaptic ones, else 0."
        )
    if sections.scattered:
        return [TrainingStack.of([image], [labels]) for image, labels in labelled]
    return [_consecutive(sections, labelled)]


def _consecutive(
    sections: StackFiles, labelled: Sequence[tuple[np.ndarray, np.ndarray]]
) -> TrainingStack:
    if len(labelled) < 3 or len({image.shape for image, _ in labelled}) > 1:
        raise SmartEMError(
            f"{sections.images}: needs three or more consecutive, aligned sections of one size. "
            "Synapses and partners can learn from other images too, with --scattered."
        )
    return TrainingStack.of(*zip(*labelled, strict=True))


def _marks(kind: str, tissue: Tissue) -> np.ndarray:
    zones = tissue.presynaptic > 0
    if kind != "partners":
        return tissue.labels if kind == "affinities" else zones
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * _SITE_REACH_PX + 1,) * 2)
    sites = np.zeros(zones.shape, np.uint8)
    for mark, partners in enumerate((tissue.presynaptic, tissue.postsynaptic), 1):
        for neuron in np.unique(partners[zones]):
            near = cv2.dilate((partners == neuron).view(np.uint8), disc) > 0
            sites[near & (tissue.labels == neuron)] = mark
    return sites
