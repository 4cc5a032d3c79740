"""Train the starter that tells axons, shafts, spines, glia and cell bodies apart.

Its labels are model-labelled. Insect tissue teaches it to say that it does not know.
"""

from pathlib import Path

import numpy as np

from benchmarks.common import options, report
from benchmarks.cortex_labels import AXON, SHAFT, SPINE, tissues_of
from benchmarks.tissues import cortex, cremi, medulla_stacks, painted_over
from smartem_lib.core.kinds import TISSUES
from smartem_lib.core.resample import resize_labels
from smartem_lib.simulate.bodies import BodyPart
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.train.run import TrainingRun, train
from smartem_lib.train.stack_recipes import UNKNOWN_TISSUE, kind_recipe
from smartem_lib.train.stacks import TrainingStack, phantom_tissue
from smartem_lib.train.volume_models import PIXEL_NM

MODEL_NM = PIXEL_NM["kinds"]
SOMA = TISSUES.index("soma") + 1
SHARES = {"cortex": 0.7, "bodies": 0.1, "insect": 0.1, "phantom": 0.1}
LEAST_SHAFT_PX = 7000
CREDIT = (
    "AC3 mouse cortex, sections 0-79 (Kasthuri et al. 2015, Lichtman lab; no licence stated) with "
    "model-labelled kinds; fly medulla (Janelia FlyEM; Creative Commons attribution); CREMI sample "
    "B (Zheng et al. 2018; no licence stated); the phantom; and painted cell bodies. Short scans "
    "were simulated"
)


def with_painted_bodies(real, number, rng):
    painted = painted_over(real, (7, 900, 900), number, rng)
    of_part = np.zeros(len(BodyPart), np.uint16)
    of_part[[BodyPart.CYTOPLASM, BodyPart.NUCLEUS]] = SOMA
    of_part[[BodyPart.MYELINATED_AXON, BodyPart.VESSEL]] = AXON, UNKNOWN_TISSUE
    tissues = np.where(painted.parts > 0, of_part[painted.parts], painted.labels)
    return TrainingStack([painted.images], tissues)


def phantom(number):
    """A fibre without a synapse could be either, so it has no label."""
    tissue = phantom_tissue(number)
    images, labels, senders, receivers = map(np.array, zip(*tissue, strict=True))
    ids, places, voxels = np.unique(labels, return_inverse=True, return_counts=True)
    is_thick = voxels > LEAST_SHAFT_PX * len(labels)
    cases = [ids == 0, np.isin(ids, senders), is_thick, np.isin(ids, receivers)]
    tissues = np.select(cases, [0, AXON, SHAFT, SPINE], 0)[places]
    return TrainingStack.of(images, tissues).scaled(Phantom.pixel_nm / MODEL_NM)


def unknown(stack):
    return TrainingStack(stack.layers, np.full_like(stack.labels, UNKNOWN_TISSUE))


if __name__ == "__main__":
    chosen = options(
        __doc__, out="kinds.safetensors", start_from="", steps=9000, seed=0, phantoms=8, bodies=24
    )
    rng, mouse = np.random.default_rng(chosen.seed), cortex(chosen.data, "train", "validate")
    real, fly = TrainingStack.of(mouse.images, mouse.labels), cremi(chosen.data)
    coarse = real.scaled(mouse.pixel_nm / MODEL_NM)
    tissues = tissues_of(coarse.labels, MODEL_NM)
    real = TrainingStack(
        real.layers, np.array([resize_labels(t, real.labels.shape[1:]) for t in tissues])
    )
    sources = {
        "cortex": [TrainingStack(coarse.layers, tissues)],
        "bodies": [
            with_painted_bodies(real, number, rng).scaled(mouse.pixel_nm / MODEL_NM)
            for number in range(chosen.bodies)
        ],
        "insect": [
            *map(unknown, medulla_stacks(chosen.data, MODEL_NM)),
            unknown(TrainingStack.of(fly.images, fly.labels).scaled(fly.pixel_nm / MODEL_NM)),
        ],
        "phantom": [phantom(number) for number in range(chosen.phantoms)],
    }
    stacks = [stack for own in sources.values() for stack in own]
    shares = [SHARES[name] / len(own) for name, own in sources.items() for _ in own]
    start = Path(chosen.start_from) if chosen.start_from else None
    run = TrainingRun(
        Path(chosen.out), chosen.steps, MODEL_NM, CREDIT, CREDIT, start, seed=chosen.seed
    )
    train(kind_recipe(stacks, shares), run)
    report({"model": chosen.out})
