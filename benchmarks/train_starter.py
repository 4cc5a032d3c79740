"""Train a starter model for tiles on all the public tissue that it may use.

Each source is drawn from as often as SHARES says, whatever its size. `--leave-out` drops sources,
so that `benchmarks.borders --networks FILE` can compare variants on tissue that they never saw.
`gain` and `errors` learn from the mistakes of `--teacher`, which should be a border model that has
not learned these sections by heart.
"""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from benchmarks.common import options, read_stack, report
from benchmarks.tissues import TRAINING_FRAMES, cortex, cremi, detector_frames, medulla
from smartem_lib.config.analysis import Watershed
from smartem_lib.core.geometry import Box
from smartem_lib.core.resample import resize, resize_labels
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.segment.segmenter import Segmenter
from smartem_lib.segment.watershed import segment
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.train.decision_recipes import Mistakes, errnet_recipe, gain_recipe
from smartem_lib.train.fields import SimulatedField
from smartem_lib.train.image_recipes import FAST, STRONG, homogenizer_recipe, pixel_recipe
from smartem_lib.train.painting import FIELD_PX, overpainted, painted, painted_tissue, random_box
from smartem_lib.train.patterns import random_cells
from smartem_lib.train.run import TrainingRun, train
from smartem_lib.train.targets import parted, weighted_border_targets

PIXEL_NM = 6
SHARES = {
    "cortex": 0.5,
    "cortex_overpainted": 0.14,
    "medulla": 0.06,
    "medulla_overpainted": 0.02,
    "cremi": 0.025,
    "hippocampus": 0.04,
    "phantom": 0.015,
    "painted": 0.2,
}
CREDIT = (
    "AC3 mouse cortex, sections 0-79 (Kasthuri et al. 2015, Lichtman lab; no licence stated); "
    "fly medulla (Janelia FlyEM; Creative Commons attribution); CREMI sample B (images by Zheng "
    "et al. 2018, labels by the CREMI challenge; no licence stated for the data); EPFL hippocampus "
    "(images by Lucchi, Li and Fua, masks by N. Sokolov and co-authors; repository under MIT) with "
    "model-labelled borders; the phantom; and painted tissue. Short scans were simulated, some "
    "with a real detector's noise (Lane et al., doi 10.4121/12907205; CC BY 4.0)"
)


def hippocampus(data):
    """Model-labelled, with no border allowed inside the published mitochondria."""
    model = load_model(starter_path("borders"), "borders")
    folder = data / "hippocampus-fibsem" / "train"
    for image, mask in zip(
        read_stack(folder / "images"), read_stack(folder / "mitochondria"), strict=True
    ):
        border = predict_borders(model, image, None, 5, views=8)[0]
        inside = (resize_labels(mask, border.shape) > 0).view(np.uint8)
        border *= 1 - cv2.dilate(inside, np.ones((3, 3), np.uint8))
        yield resize(image, border.shape), parted(segment(border, Watershed()))


def phantoms():
    for seed in range(1000, 1008):
        tissue = Phantom(seed, 30).tissue(0, Box.of((768, 768)))
        yield tissue.image.clip(0, 255).astype(np.uint8), tissue.labels


def overpainted_pieces(pairs, count, rng):
    for number in rng.integers(len(pairs), size=count):
        box = random_box(pairs[number][0].shape, FIELD_PX, rng)
        yield overpainted(*(plane[box.slices] for plane in pairs[number]), rng)


def sources(data, rng):
    mouse = cortex(data, "train", "validate").at(PIXEL_NM)
    fly, tem = (
        [(image, parted(labels)) for image, labels in tissue.at(PIXEL_NM)]
        for tissue in (medulla(data), cremi(data))
    )
    label_maps = [labels for _, labels in mouse * 4 + fly]
    return {
        "cortex": mouse,
        "cortex_overpainted": overpainted_pieces(mouse, 300, rng),
        "medulla": fly,
        "medulla_overpainted": overpainted_pieces(fly, 80, rng),
        "cremi": tem,
        "hippocampus": hippocampus(data),
        "phantom": phantoms(),
        "painted": (painted_tissue(label_maps, rng) for _ in range(500)),
    }


def fields_and_shares(chosen, rng):
    fields, shares, noise = [], [], detector_frames(chosen.data, TRAINING_FRAMES)
    for name, pairs in sources(chosen.data, rng).items():
        if name.partition("_")[0] not in chosen.leave_out:
            own = [
                SimulatedField(image, weighted_border_targets(labels), recorded_noise=noise)
                for image, labels in pairs
            ]
            fields += own
            shares += [SHARES[name] / len(own)] * len(own)
    return fields, shares


def border_recipe(chosen, rng):
    fields, shares = fields_and_shares(chosen, rng)
    size = {"borders": STRONG, "decision": FAST}[chosen.kind]
    recipe = pixel_recipe("borders", fields, "mixed", size, shares=shares)
    return replace(recipe, batch=8, averaged=True)


def mistakes(chosen, rng):
    """Two thirds are of cortex, with the section before. The rest are of other tissue."""

    def field(image, before=None):
        return SimulatedField(image, np.zeros((0, *image.shape), np.uint8), before)

    mouse = [
        field(image, before)
        for before, image in pairwise(cortex(chosen.data, "train", "validate").images)
    ]
    tem = [image for image, _ in cremi(chosen.data).at(PIXEL_NM)]
    fib = read_stack(chosen.data / "hippocampus-fibsem" / "train" / "images")
    others = [
        field(np.pad(image, 218, "symmetric"), np.pad(before, 218, "symmetric"))
        for before, image in pairwise(tem)
    ]
    others += [field(image) for image in fib]
    others += [field(painted(random_cells(768, rng), rng)[0]) for _ in range(22)]
    fields = [(mouse + others)[number] for number in rng.permutation(len(mouse + others))]
    teacher, decision = (
        load_model(Path(path), "borders") for path in (chosen.teacher, chosen.decision)
    )
    return Mistakes(fields, decision, Segmenter(teacher, PIXEL_NM), chosen.examples, chosen.seed)


if __name__ == "__main__":
    chosen = options(
        __doc__,
        kind="borders",
        out="",
        start_from="",
        steps=11_000,
        leave_out=[""],
        teacher=str(starter_path("borders")),
        decision=str(starter_path("decision")),
        examples=300,
        seed=0,
        learning_rate=2e-3,
    )
    rng = np.random.default_rng(chosen.seed)
    start = Path(chosen.start_from) if chosen.start_from else None
    if chosen.kind in ("borders", "decision"):
        recipe, credit = border_recipe(chosen, rng), CREDIT
    elif chosen.kind == "homogenizer":
        recipe = replace(homogenizer_recipe(*fields_and_shares(chosen, rng)), averaged=True)
        credit = CREDIT
    else:
        found, credit = mistakes(chosen, rng), f"The mistakes of border models on: {CREDIT}"
        if chosen.kind == "gain":
            recipe = gain_recipe(found.collect(found.gain_examples), start)
        else:
            recipe = errnet_recipe(found.collect(found.errnet_examples))
    credit += "".join(f". Left out: {name}" for name in chosen.leave_out if name)
    out = Path(chosen.out or f"{chosen.kind}.safetensors")
    train(
        recipe,
        TrainingRun(
            out,
            chosen.steps,
            PIXEL_NM,
            credit,
            credit,
            start,
            seed=chosen.seed,
            learning_rate=chosen.learning_rate,
        ),
    )
    report({"model": str(out)})
