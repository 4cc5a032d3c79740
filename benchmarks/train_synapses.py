"""Train the starter's active zones on real, phantom and painted tissue.

The cortex has no public synapse labels, so it is model-labelled. Of what the present starter finds
there, the zones that last over sections and lie between two labelled neurons count as synapses.
All its other finds thereby become hard negatives.
"""

from dataclasses import replace
from pathlib import Path

import cc3d
import cv2
import numpy as np

from benchmarks.common import options, read_stack, report
from benchmarks.tissues import cortex
from smartem_lib.core.resample import resize, resize_labels
from smartem_lib.nets.model import load_model, sigmoid
from smartem_lib.nets.model_file import starter_path
from smartem_lib.nets.slabs import slab_input
from smartem_lib.simulate.phantom import Phantom
from smartem_lib.train.painting import FIELD_PX, painted_synapses
from smartem_lib.train.patterns import random_cells, wobbled
from smartem_lib.train.run import Run, train
from smartem_lib.train.stack_recipes import synapse_recipe
from smartem_lib.train.stacks import Stack, phantom_tissue
from smartem_lib.train.volume_models import PIXEL_NM

MODEL_NM, PAINTED_NM = PIXEL_NM["synapses"], 6
SHARES = {"cortex": 0.33, "hippocampus": 0.12, "phantom": 0.15, "painted": 0.4}
MIN_SECTIONS, MIN_VOXELS, MIN_SECOND_NEURON_SHARE = 3, 250, 0.1
PAINTED_SECTIONS = 7
CREDIT = (
    "EPFL hippocampus (images by Lucchi, Li and Fua, masks by N. Sokolov and co-authors; "
    "repository under MIT); AC3 mouse cortex, sections 0-79 (Kasthuri et al. 2015, Lichtman lab; "
    "no licence stated) with model-labelled synapses; the phantom; and painted tissue. Short scans "
    "were simulated"
)


def model_labelled_cortex(data):
    mouse, model = (
        cortex(data, "train", "validate"),
        load_model(starter_path("synapses"), "synapses"),
    )
    stack = Stack.of(mouse.images, mouse.labels).scaled(mouse.pixel_nm / MODEL_NM)
    padded = np.pad(stack.layers[0], ((1, 1), (0, 0), (0, 0)))
    chances = np.array(
        [sigmoid(model(slab_input(padded[z : z + 3])))[0] for z in range(len(stack.labels))]
    )
    found, zones = cc3d.connected_components(chances > 0.8), np.zeros(chances.shape, np.uint8)
    for number, box in enumerate(cc3d.statistics(found)["bounding_boxes"][1:], 1):
        zone = found[box] == number
        if len(zone) >= MIN_SECTIONS and zone.sum() >= MIN_VOXELS:
            grown = np.array([cv2.dilate(plane.view(np.uint8), np.ones((5, 5))) for plane in zone])
            voxels = np.sort(np.bincount(stack.labels[box][grown > 0], minlength=3)[1:])
            zones[box] |= zone & (voxels[-2] > MIN_SECOND_NEURON_SHARE * voxels[-1])
    # Keep each zone's fainter rim, or every round of labelling would shrink it.
    rims = np.array([cv2.dilate(plane, np.ones((5, 5))) for plane in zones]) & (chances > 0.4)
    return Stack(stack.layers, rims.astype(np.uint16))


def hippocampus(data):
    folder = data / "hippocampus-fibsem" / "train"
    for image, mask in zip(
        read_stack(folder / "images"), read_stack(folder / "synapses"), strict=True
    ):
        yield Stack.of([image], [mask > 0]).scaled(5 / MODEL_NM)


def phantom(number):
    tissue = phantom_tissue(number)
    stack = Stack.of([t.image for t in tissue], [t.presynaptic > 0 for t in tissue])
    return stack.scaled(Phantom.pixel_nm / MODEL_NM)


def painted(rng):
    """One picture, warped anew for each section."""
    image, zones = painted_synapses(random_cells(FIELD_PX, rng), rng)
    shape = (round(FIELD_PX * PAINTED_NM / MODEL_NM),) * 2
    planes = resize(image, shape), resize_labels(zones, shape).view(np.uint8)
    strength = rng.uniform(0.05, 0.25)
    sections = [wobbled(np.dstack(planes), (14, 4), strength, rng) for _ in range(PAINTED_SECTIONS)]
    return Stack.of([s[..., 0] for s in sections], [s[..., 1] for s in sections])


if __name__ == "__main__":
    chosen = options(
        __doc__,
        out="synapses.safetensors",
        start_from="",
        steps=6000,
        seed=0,
        phantoms=6,
        paintings=300,
    )
    rng = np.random.default_rng(chosen.seed)
    sources = {
        "cortex": [model_labelled_cortex(chosen.data)],
        "hippocampus": list(hippocampus(chosen.data)),
        "phantom": [phantom(number) for number in range(chosen.phantoms)],
        "painted": [painted(rng) for _ in range(chosen.paintings)],
    }
    stacks = [stack for own in sources.values() for stack in own]
    shares = [SHARES[name] / len(own) for name, own in sources.items() for _ in own]
    start = Path(chosen.start_from) if chosen.start_from else None
    run = Run(Path(chosen.out), chosen.steps, MODEL_NM, CREDIT, CREDIT, start, seed=chosen.seed)
    train(replace(synapse_recipe("synapses", stacks, shares), averaged=True), run)
    report({"model": chosen.out})
