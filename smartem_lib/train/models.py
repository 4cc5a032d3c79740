"""Training any of the models from a corpus. The command line and the workflow both come here."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from smartem_lib.config.analysis import Watershed
from smartem_lib.core.files import file_digest, value_digest
from smartem_lib.core.resample import resize, resize_labels, scaled_shape
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import read_card, starter_path
from smartem_lib.readers.multidwell import read_hdf5_set
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.store.tiles import to_bytes
from smartem_lib.train.corpus import Corpus, ImagedPlace
from smartem_lib.train.decision_recipes import Mistakes, errnet_recipe, gain_recipe
from smartem_lib.train.image_recipes import FAST, STRONG, Dwells, homogenizer_recipe, pixel_recipe
from smartem_lib.train.run import Recipe, TrainingRun, train
from smartem_lib.train.targets import weighted_border_targets

_INTERIOR_DEPTH = 0.85


@dataclass(frozen=True)
class Order:
    """One model to be trained."""

    kind: str
    """The name of a starter model, `structure` or `interiors`."""
    out: Path
    steps: int
    start_from: Path | None = None
    teacher: Path = field(default=starter_path("borders"))
    """The border model that stands in for labels, and whose mistakes the policies learn."""
    decision: Path = field(default=starter_path("decision"))
    dwells: Dwells = "mixed"
    clahe: bool = False
    examples: int = 200
    error_examples: tuple[Path, float] | None = None
    """The reference's HDF5 set, and its pixel size."""
    watershed: Watershed = field(default_factory=Watershed)
    seed: int = 0


def model_pixel_nm(order: Order, native_nm: float) -> float:
    """The homogenizer works on pixels as scanned. The others keep the scale they build on."""
    if order.kind == "homogenizer":
        return native_nm
    if order.kind in ("errors", "gain"):
        return read_card(order.decision, "borders").pixel_nm
    return read_card(order.start_from or starter_path("borders")).pixel_nm


def train_model(order: Order, corpus: Corpus) -> None:
    labelled = corpus.places[0].annotation is not None
    source = "labelled " if labelled else "model-labelled " if order.kind != "homogenizer" else ""
    description = corpus.description.replace(" ", f" {source}", 1)
    digest = value_digest(
        [
            corpus.digest,
            file_digest(order.teacher),
            file_digest(order.decision),
            order.dwells,
            order.examples,
        ]
    )
    learning, held_back = corpus.divided()
    scored = replace(order, examples=max(order.examples // 5, 1), error_examples=None)
    train(
        _recipe(order, learning),
        TrainingRun(
            order.out,
            order.steps,
            corpus.pixel_nm,
            description,
            digest,
            order.start_from,
            order.clahe,
            order.seed,
        ),
        _recipe(scored, held_back) if held_back else None,
    )


def _recipe(order: Order, corpus: Corpus) -> Recipe:
    def taught(place: ImagedPlace) -> np.ndarray:
        if place.annotation is not None:
            return weighted_border_targets(place.annotation)
        maps = predict_borders(
            load_model(order.teacher, "borders"), place.slowest, None, corpus.pixel_nm
        )
        planes = [resize(plane, place.slowest.shape) for plane in maps]
        return to_bytes(np.array([*planes, np.ones_like(planes[0])]))

    def structure(place: ImagedPlace) -> np.ndarray:
        if order.kind == "structure" and place.annotation is not None:
            mask = place.annotation != 0
        else:
            mask = taught(place)[1] > 255 * _INTERIOR_DEPTH
        return np.asarray(mask[None] * np.uint8(255))

    if order.kind in ("borders", "decision"):
        size = STRONG if order.kind == "borders" else FAST
        return pixel_recipe("borders", corpus.fields(taught), order.dwells, size, order.clahe)
    if order.kind in ("structure", "interiors"):
        return pixel_recipe("structure", corpus.fields(structure), order.dwells, FAST, order.clahe)
    fields = corpus.fields(lambda place: np.empty((0, *place.slowest.shape), np.uint8))
    if order.kind == "homogenizer":
        return homogenizer_recipe(fields)
    segmenter = Segmenter(load_model(order.teacher, "borders"), corpus.pixel_nm, order.watershed)
    mistakes = Mistakes(
        fields, load_model(order.decision, "borders"), segmenter, order.examples, order.seed
    )
    if order.kind == "gain":
        return gain_recipe(mistakes.collect(mistakes.gain_examples), order.start_from)
    return errnet_recipe(
        mistakes.collect(mistakes.errnet_examples) + _stored_examples(order, corpus.pixel_nm)
    )


def _stored_examples(order: Order, model_nm: float) -> list[np.ndarray]:
    if not order.error_examples:
        return []
    path, pixel_nm = order.error_examples
    examples = []
    for frames, errors in read_hdf5_set(path):
        shape = scaled_shape(errors.shape, pixel_nm / model_nm)
        examples.append(
            np.stack([resize(frames[0][1], shape) / 255, resize_labels(errors, shape)]).astype(
                np.float16
            )
        )
    return examples
