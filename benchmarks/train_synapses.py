"""Train the starter's active zones on real, phantom and painted tissue.

The cortex has marked points but no masks, so its zones are model-labelled.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import options, read_stack, report
from benchmarks.cortex_labels import active_zones, teacher_clefts
from benchmarks.tissues import cortex
from smartem_lib.core.resample import resize, resize_labels
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.train.painting import FIELD_PX, painted_synapses
from smartem_lib.train.patterns import random_cells, wobbled
from smartem_lib.train.run import TrainingRun, train
from smartem_lib.train.stack_recipes import synapse_recipe
from smartem_lib.train.stacks import TrainingStack, phantom_tissue
from smartem_lib.train.volume_models import PIXEL_NM

MODEL_NM, PAINTED_NM = PIXEL_NM["synapses"], 6
SHARES = {"cortex": 0.55, "hippocampus": 0.08, "phantom": 0.1, "painted": 0.27}
PAINTED_SECTIONS = 7
CREDIT = (
    "EPFL hippocampus (images by Lucchi, Li and Fua, masks by N. Sokolov and co-authors; "
    "repository under MIT); AC3 mouse cortex, sections 0-79 (Kasthuri et al. 2015, Lichtman lab; "
    "no licence stated) with synapses that are model-labelled, from their marked points and the "
    "Seung lab's cleft network (MIT); the phantom; and painted tissue. Short scans were simulated"
)


def model_labelled_cortex(data, cache):
    mouse = cortex(data, "train", "validate")
    stack = TrainingStack.of(mouse.images, mouse.labels).scaled(mouse.pixel_nm / MODEL_NM)
    clefts = teacher_clefts(data, mouse.images, cache)
    return TrainingStack(stack.layers, active_zones(data, clefts, stack.labels, MODEL_NM))


def hippocampus(data):
    folder = data / "hippocampus-fibsem" / "train"
    for image, mask in zip(
        read_stack(folder / "images"), read_stack(folder / "synapses"), strict=True
    ):
        yield TrainingStack.of([image], [mask > 0]).scaled(5 / MODEL_NM)


def phantom(number):
    tissue = phantom_tissue(number)
    stack = TrainingStack.of([t.image for t in tissue], [t.presynaptic > 0 for t in tissue])
    return stack.scaled(Phantom.pixel_nm / MODEL_NM)


def painted(rng):
    """One picture, warped anew for each section."""
    image, zones = painted_synapses(random_cells(FIELD_PX, rng), rng)
    shape = (round(FIELD_PX * PAINTED_NM / MODEL_NM),) * 2
    planes = resize(image, shape), resize_labels(zones, shape).view(np.uint8)
    strength = rng.uniform(0.05, 0.25)
    sections = [wobbled(np.dstack(planes), (14, 4), strength, rng) for _ in range(PAINTED_SECTIONS)]
    return TrainingStack.of([s[..., 0] for s in sections], [s[..., 1] for s in sections])


if __name__ == "__main__":
    chosen = options(
        __doc__,
        out="synapses.safetensors",
        start_from="",
        clefts=Path("clefts.npy"),
        steps=6000,
        seed=0,
        phantoms=6,
        paintings=300,
    )
    rng = np.random.default_rng(chosen.seed)
    sources = {
        "cortex": [model_labelled_cortex(chosen.data, chosen.clefts)],
        "hippocampus": list(hippocampus(chosen.data)),
        "phantom": [phantom(number) for number in range(chosen.phantoms)],
        "painted": [painted(rng) for _ in range(chosen.paintings)],
    }
    stacks = [stack for own in sources.values() for stack in own]
    shares = [SHARES[name] / len(own) for name, own in sources.items() for _ in own]
    start = Path(chosen.start_from) if chosen.start_from else None
    run = TrainingRun(
        Path(chosen.out), chosen.steps, MODEL_NM, CREDIT, CREDIT, start, seed=chosen.seed
    )
    train(replace(synapse_recipe("synapses", stacks, shares), averaged=True), run)
    report({"model": chosen.out})
