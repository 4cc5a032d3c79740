"""Train the starter affinities on all the public tissue with 3D labels, and on the phantom."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import options, report
from benchmarks.tissues import cortex, cremi, medulla_stacks, painted_over
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.simulate.bodies import BodyPart
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.train.run import TrainingRun, train
from smartem_lib.train.stack_recipes import affinity_recipe, scanned_stacks
from smartem_lib.train.stacks import TrainingStack, phantom_tissue
from smartem_lib.train.volume_models import PIXEL_NM

BORDERS_NM = 6
CREDIT = (
    "AC3 mouse cortex, sections 0-79 (Kasthuri et al. 2015, Lichtman lab; no licence stated); fly "
    "medulla (Janelia FlyEM; Creative Commons attribution); CREMI sample B (images by Zheng et al. "
    "2018, labels by the CREMI challenge; no licence stated for the data); the phantom; and "
    "painted cell bodies. Short scans were simulated"
)


def stacks(data, phantoms, rng):
    mouse, fly = cortex(data, "train", "validate"), cremi(data)
    yield (real := TrainingStack.of(mouse.images, mouse.labels))
    yield from medulla_stacks(data, BORDERS_NM)
    yield TrainingStack.of(fly.images, fly.labels).scaled(fly.pixel_nm / BORDERS_NM)
    for tissue in map(phantom_tissue, range(phantoms)):
        stack = TrainingStack.of([t.image for t in tissue], [t.labels for t in tissue])
        yield stack.scaled(Phantom.pixel_nm / BORDERS_NM)
    for number in range(2 * phantoms):
        painted = painted_over(real, (8, 640, 640), number, rng)
        # The network parts at every membrane. It is the joiner that knows a nucleus.
        apart = np.where(
            painted.parts == BodyPart.NUCLEUS, painted.labels.max() + 1, painted.labels
        )
        yield TrainingStack([painted.images], apart)


if __name__ == "__main__":
    chosen = options(
        __doc__,
        out="affinities.safetensors",
        start_from="",
        steps=7000,
        learning_rate=1e-3,
        seed=0,
        phantoms=3,
    )
    model_nm = PIXEL_NM["affinities"]
    labelled = list(stacks(chosen.data, chosen.phantoms, np.random.default_rng(chosen.seed)))
    scanned = []
    # The strong network knows these sections. The weak one errs as it would on new tissue.
    for number, name in enumerate(("borders", "decision")):
        borders = load_model(starter_path(name), "borders")
        scanned += scanned_stacks(labelled, borders, 2 * chosen.seed + number)
    recipe = affinity_recipe([stack.scaled(BORDERS_NM / model_nm) for stack in scanned])
    start = Path(chosen.start_from) if chosen.start_from else None
    run = TrainingRun(
        Path(chosen.out),
        chosen.steps,
        model_nm,
        CREDIT,
        CREDIT,
        start,
        seed=chosen.seed,
        learning_rate=chosen.learning_rate,
    )
    train(replace(recipe, averaged=True), run)
    report({"model": chosen.out})
