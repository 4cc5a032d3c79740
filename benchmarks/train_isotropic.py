"""Train the isotropic starter on the xy planes of several tissues. The medulla stays unseen."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import options, read_stack, report
from benchmarks.tissues import cortex, cremi
from smartem_lib.core.resample import resize, scaled_shape
from smartem_lib.train.restoration import upsampler_recipe
from smartem_lib.train.run import TrainingRun, train

PIXEL_NM, FACTORS = 6, (2, 12)
CREDIT = (
    "AC3 mouse cortex, sections 0-79 (Kasthuri et al. 2015, Lichtman lab; no licence stated); EPFL "
    "hippocampus (Lucchi, Li and Fua; repository under MIT); and CREMI sample B (Zheng et al. "
    "2018; no licence stated for the data). Self-supervised"
)


def samples(data):
    """At several scales, so that the model suits other pixel sizes."""
    tissues = [
        (cortex(data, "train", "validate").images, (1, 0.7, 0.5)),
        (read_stack(data / "hippocampus-fibsem" / "train" / "images"), (1, 0.7, 0.5, 0.4)),
        (cremi(data).images, (0.5,)),
    ]
    for images, factors in tissues:
        for factor in factors:
            shape = scaled_shape(images[0].shape, factor)
            stack = np.array([resize(image, shape) for image in images], np.float32)
            yield (stack - stack.mean()) / stack.std()


if __name__ == "__main__":
    chosen = options(__doc__, out="isotropic.safetensors", start_from="", steps=3500)
    recipe = replace(upsampler_recipe(list(samples(chosen.data)), FACTORS), averaged=True)
    start = Path(chosen.start_from) if chosen.start_from else None
    train(recipe, TrainingRun(Path(chosen.out), chosen.steps, PIXEL_NM, CREDIT, CREDIT, start))
    report({"model": chosen.out})
