"""The classifiers of a region cascade: one network learns all scan counts, and a copy each."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from smartem_lib.config.imaging import classifier_name
from smartem_lib.core.files import value_digest
from smartem_lib.core.geometry import Box
from smartem_lib.core.levels import Levels, measure_levels
from smartem_lib.nets.inputs import network_input
from smartem_lib.planning.cascade import Slices
from smartem_lib.simulate.noise import Noise, add_noise
from smartem_lib.train.augment import restain
from smartem_lib.train.objectives import PixelClassification
from smartem_lib.train.run import Recipe, TrainingRun, train
from smartem_lib.train.stacks import TrainingStack

_MODEL_NM = 10.0
_NETWORK = {"inputs": 2, "outputs": 1, "widths": (24, 40, 64, 80), "stride": 2, "blocks": 1}
_CROP_PX = 96
_STEPS_FOR_EACH_COUNT = 0.04
_UNIFORM_SHARE = 0.35


def train_classifiers(
    slices: Slices,
    pixel_nm: float,
    counts: Sequence[int],
    single_scan: Noise,
    steps: int,
    folder: Path,
) -> None:
    """`single_scan` is the noise at a dwell of 1, so that dwell and scan count are one."""
    model_nm = max(_MODEL_NM, pixel_nm)
    shrink = pixel_nm / model_nm
    stacks = [
        TrainingStack([image[None]], mask[None].astype(np.uint16)).scaled(shrink)
        for image, mask in slices
    ]
    noise = single_scan._replace(level=single_scan.level * shrink)
    description = f"{len(slices)} labelled slices, with simulated scan counts"
    digest = value_digest([noise, [int(part.sum()) for pair in slices for part in pair]])

    def fit(wanted: Sequence[int], out: Path, steps: int, start_from: Path | None) -> None:
        about = description if start_from is None else f"{wanted[0]} scans alone"
        run = TrainingRun(out, steps, model_nm, about, digest, start_from, seed=sum(wanted))
        train(_recipe(stacks, wanted, noise), run)

    general = folder / f".all_counts.{value_digest([digest, counts, steps])[:12]}.safetensors"
    if not general.exists():
        fit(counts, general, steps, None)
    for count in counts:
        fit(
            [count],
            folder / classifier_name(count),
            max(round(_STEPS_FOR_EACH_COUNT * steps), 1),
            general,
        )
    general.with_suffix(".png").replace(folder / "all_counts.png")
    general.unlink()


def _recipe(stacks: Sequence[TrainingStack], counts: Sequence[int], noise: Noise) -> Recipe:
    levels = [measure_levels(stack.layers[0][0]) for stack in stacks]

    def sample(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        which, count = int(rng.integers(len(stacks))), int(rng.choice(counts))
        ((clean,),), mask = stacks[which].slab([0], _CROP_PX, rng, focus=True)
        mean, contrast = levels[which]
        varied = restain(clean, rng)
        # Only the shape of the grey scale should vary: its mean is measured on whole tiles.
        varied += clean.mean() - varied.mean() + rng.normal(0, 0.15 * contrast)
        scans = _scan_counts(count, rng)
        image = varied + (add_noise(varied, 1, rng, *noise) - varied) / np.sqrt(scans)
        seen = Levels(mean, contrast * np.exp(rng.normal(0.05, 0.1)))
        return network_input(image, scans, seen), mask

    return Recipe("structure", _NETWORK, PixelClassification, sample, batch=8)


def _scan_counts(count: int, rng: np.random.Generator) -> np.ndarray:
    """Rectangles at `count` amid fewer scans. Placed by the masks, they would give those away."""
    scans = np.full((_CROP_PX, _CROP_PX), count, np.float32)
    if rng.random() > _UNIFORM_SHARE:
        scans[:] = np.ceil(count * rng.random() ** 3 + 1e-9)
        for top, left, rows, columns in rng.integers([-30, -30, 20, 20], 80, (4, 4)):
            scans[Box.of((rows, columns), top, left).intersect(Box.of(scans.shape)).slices] = count
    return scans
