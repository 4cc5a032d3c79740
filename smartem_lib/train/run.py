"""From a recipe to a model file, its card and its loss curves."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

from smartem_lib.core.files import file_digest, replacing, value_digest
from smartem_lib.core.progress import log, note
from smartem_lib.nets.model_file import ModelCard, read_card
from smartem_lib.nets.torch_io import build_network, load_network, save_network
from smartem_lib.nets.unet import UNet
from smartem_lib.train.loop import Sampler, Schedule, fit, losses_of
from smartem_lib.train.probabilities import scale_to_probabilities

_FINE_TUNING_RATE = 1e-3
_INT8_EXAMPLES = 32
_FAIR_EXAMPLES = 1000
_SCORED_BATCHES = 12


@dataclass(frozen=True)
class Recipe:
    role: str
    architecture: dict[str, Any]
    """For training from scratch. Fine-tuning keeps that of the model it starts from."""
    objective: Callable[[nn.Module], nn.Module]
    sample: Sampler
    batch: int = 6
    sections: tuple[int, ...] = (0,)
    family: Literal["unet", "transformer"] = "unet"
    noise_lag_px: int = 1
    averaged: bool = False
    int8: bool = False
    """Worth it for a network that sees every pixel."""
    fair_sample: Sampler | None = None
    """It favours no class. With it, the outputs are scaled to be probabilities."""


@dataclass(frozen=True)
class TrainingRun:
    out: Path
    steps: int
    pixel_nm: float
    trained_on: str
    data_digest: str
    """A checkpoint is resumed only on the same data."""
    start_from: Path | None = None
    clahe: bool = False
    seed: int = 0
    seconds: float | None = None
    learning_rate: float | None = None
    """By default a high one from scratch, and a lower one for fine-tuning."""


def train(recipe: Recipe, run: TrainingRun, held_back: Recipe | None = None) -> None:
    """With examples that are `held_back`, the user is told the loss on them before and after."""
    torch.manual_seed(run.seed)
    architecture, trained_on = recipe.architecture, run.trained_on
    schedule = Schedule(run.steps, recipe.batch, seed=run.seed, seconds=run.seconds)
    if run.start_from:
        base = read_card(run.start_from, recipe.role, trainable=True)
        architecture = base.architecture
        trained_on = f"{base.trained_on}; then {trained_on}"
        schedule = replace(schedule, learning_rate=_FINE_TUNING_RATE)
    if run.learning_rate:
        schedule = replace(schedule, learning_rate=run.learning_rate)
    side_multiple = 1
    if recipe.family == "unet":
        side_multiple = architecture["stride"] * 2 ** (len(architecture["widths"]) - 1)
    card = ModelCard(
        role=recipe.role,
        family=recipe.family,
        architecture=architecture,
        side_multiple=side_multiple,
        pixel_nm=run.pixel_nm,
        sections=recipe.sections,
        clahe=run.clahe,
        noise_lag_px=recipe.noise_lag_px,
        trained_on=trained_on,
        steps=run.steps,
    )
    network = load_network(run.start_from) if run.start_from else build_network(card)
    before = _loss_on(held_back, network) if held_back else None
    start = run.start_from and file_digest(run.start_from)
    key = value_digest(
        [
            card.model_dump(exclude={"has_int8", "interface"}),
            asdict(schedule),
            run.data_digest,
            start,
        ]
    )
    checkpoint = run.out.with_suffix(f".{key[:12]}.checkpoint")
    history = fit(recipe.objective(network), recipe.sample, schedule, checkpoint, recipe.averaged)
    rng = np.random.default_rng(run.seed)
    if recipe.fair_sample:
        crops = min(_FAIR_EXAMPLES, len(history) * recipe.batch)
        scale_to_probabilities(cast(UNet, network), recipe.fair_sample, crops, rng)
    examples = [recipe.sample(rng)[0] for _ in range(_INT8_EXAMPLES if recipe.int8 else 0)]
    save_network(run.out, network, card.model_copy(update={"steps": len(history)}), examples)
    with replacing(run.out.with_suffix(".png")) as partial:
        _plot_losses(history).savefig(partial)
    checkpoint.unlink()
    if held_back and before is not None:
        _tell_score(run, before, _loss_on(held_back, network))


def _loss_on(recipe: Recipe, network: nn.Module) -> float:
    """The objective's first loss, on examples that are the same each time."""
    rng, objective = np.random.default_rng(0), recipe.objective(network).eval()
    with torch.no_grad():
        batches = (
            [recipe.sample(rng) for _ in range(recipe.batch)] for _ in range(_SCORED_BATCHES)
        )
        losses = [losses_of(objective, batch, torch.device("cpu")) for batch in batches]
    return float(np.mean([next(iter(each.values())).item() for each in losses]))


def _tell_score(run: TrainingRun, before: float, after: float) -> None:
    score = (
        f"{run.out}: on tissue that was held back, its loss went from {before:.4f} to {after:.4f}."
    )
    if after < before:
        note("%s Lower is better.", score)
    else:
        log.warning(
            "%s It is no better than the model that it started from, so do not use it. Check the "
            "labels, or give more of them.",
            score,
        )


def _plot_losses(history: list[dict[str, float]]) -> Figure:
    figure = Figure((4.5 * len(history[0]), 3.2), layout="constrained")
    window = max(len(history) // 50, 1)
    for axes, name in zip(
        figure.subplots(1, len(history[0]), squeeze=False)[0], history[0], strict=True
    ):
        losses = [step[name] for step in history]
        axes.plot(losses, color="0.85", linewidth=0.5)
        smooth = np.convolve(losses, np.ones(window) / window, "valid")
        axes.plot(np.arange(len(smooth)) + window // 2, smooth)
        axes.set(xlabel="step", ylabel=name)
    return figure
