"""Train the starter joiner on spoiled copies of the tissue that has 3D labels.

The networks have learned from that tissue, so each copy is made harder than it was for them.
"""

from pathlib import Path

import cv2
import numpy as np

from benchmarks.common import options, report
from benchmarks.tissues import (
    UNSCORED_MEDULLA,
    cortex,
    medulla_planes,
    medulla_stacks,
    painted_over,
)
from smartem_lib.config.analysis import THIN_SECTION_NM, Watershed
from smartem_lib.core.levels import standardised
from smartem_lib.nets.borders import predict_borders
from smartem_lib.nets.model import load_model
from smartem_lib.nets.model_file import starter_path
from smartem_lib.segment.across import borders_across, from_three_sides
from smartem_lib.segment.arrays import graph_of_arrays
from smartem_lib.segment.tally import add_up, tally
from smartem_lib.segment.watershed import supervoxels
from smartem_lib.simulate.noise import add_noise
from smartem_lib.train.joiner import LabelledGraph, train_joiner
from smartem_lib.train.stacks import TrainingStack, phantom_tissue

PIXEL_NM = 6
WEAK_SHARE, THICK_SHARE, MISREAD_SHARE = 0.25, 0.2, 0.5
DWELLS_NS = (50, 1500)
THIN_PLANES, FIRST_UNSEEN_PHANTOM = 60, 20
CREDIT = (
    "AC3 mouse cortex, sections 0-79 (Kasthuri et al. 2015, Lichtman lab; no licence stated); fly "
    "medulla, planes 100-249 (Janelia FlyEM; Creative Commons attribution); the phantom; and "
    "painted cell bodies. Short scans were simulated"
)


def spoiled(stack, is_thin, rng):
    """Turned, resized, noisy and a little misaligned, with some sections lost."""
    stack = stack.scaled(np.exp(rng.normal(-0.05, 0.1)))
    is_kept = rng.random(len(stack.labels)) > (0.2 if rng.random() < THICK_SHARE else 0.01)
    turns, ways = rng.integers(4), [slice(None, None, way) for way in rng.choice([-1, 1], 2)]
    images, labels = (
        np.rot90(own[is_kept][*ways], turns, (1, 2)) for own in (stack.layers[0], stack.labels)
    )
    dwell_ns, slip_px = np.exp(rng.uniform(*np.log(DWELLS_NS))), rng.uniform(0, 2.5)
    if is_thin:  # A block face does not slip, and these pixels were enlarged with their noise.
        dwell_ns, slip_px = 10 * dwell_ns, 0
    for image, ids in zip(images, labels, strict=True):
        slip = np.column_stack([np.eye(2), rng.normal(0, slip_px, 2)])
        image, ids = (
            cv2.warpAffine(own.copy(), slip, own.shape[::-1], None, method, cv2.BORDER_REFLECT)
            for own, method in ((image, cv2.INTER_CUBIC), (ids, cv2.INTER_NEAREST))
        )
        yield add_noise(image.astype(np.float32), dwell_ns, rng), ids


def labelled_graph(stack, section_nm, rng):
    name = "decision" if rng.random() < WEAK_SHARE else "borders"
    model = load_model(starter_path(name), "borders")
    scans, labels = zip(*spoiled(stack, section_nm <= THIN_SECTION_NM, rng), strict=True)
    borders = [predict_borders(model, scan, None, PIXEL_NM)[0] for scan in scans]
    if section_nm <= THIN_SECTION_NM:
        stack = np.array([np.maximum(standardised(scan), 1) for scan in scans])
        across = borders_across(model, stack, (section_nm, PIXEL_NM))
        borders = list(map(from_three_sides, borders, across))
    segments = np.array([supervoxels(border, Watershed()) for border in borders])
    nodes, edges, voxels = graph_of_arrays(scans, borders, segments, (section_nm, PIXEL_NM))
    planes = zip(labels, voxels, strict=True)
    truth = add_up((tally({"label": own, "id": ids}) for own, ids in planes), ["label", "id"])
    if rng.random() < MISREAD_SHARE:
        # The cell bodies are all painted, so a real one may pass for anything.
        nodes[rng.choice(["shaft", "glia"])] += nodes.soma * rng.random()
        nodes["soma"] = 0.0
    return LabelledGraph(nodes, edges, truth, (section_nm, PIXEL_NM))


def stacks(chosen, rng):
    """Each with the thickness of its sections."""
    mouse = cortex(chosen.data, "train", "validate")
    real = TrainingStack.of(mouse.images, mouse.labels)
    cuts = list(medulla_stacks(chosen.data, PIXEL_NM))
    volume, labels = medulla_planes(chosen.data, UNSCORED_MEDULLA)
    for number in range(chosen.copies):
        yield real, 30
        yield cuts[number % 3], 30
        planes, ids = (np.moveaxis(own, number % 3, 0) for own in (volume, labels))
        first = rng.integers(max(len(planes) - THIN_PLANES, 0) + 1)
        thin = TrainingStack.of(planes[first:][:THIN_PLANES], ids[first:][:THIN_PLANES])
        yield thin.scaled(10 / PIXEL_NM), 10
        tissue = phantom_tissue(FIRST_UNSEEN_PHANTOM + number)
        yield (
            (phantom := TrainingStack.of([t.image for t in tissue], [t.labels for t in tissue])),
            30,
        )
        for body in range(chosen.bodies):
            painted = painted_over(real if body % 4 else phantom, (8, 704, 704), body, rng)
            yield TrainingStack([painted.images], painted.labels), 30


if __name__ == "__main__":
    chosen = options(
        __doc__, out="joiner.safetensors", copies=8, bodies=9, trees=600, passes=3, seed=0, cores=2
    )
    rng = np.random.default_rng(chosen.seed)
    graphs = [labelled_graph(*each, rng) for each in stacks(chosen, rng)]
    teacher, out = None, Path(chosen.out)
    for _ in range(chosen.passes):
        train_joiner(graphs, teacher, chosen.trees, out, CREDIT, chosen.cores)
        teacher = out
    report({"model": chosen.out})
