"""The one training loop: resumable, seeded by step, and on a GPU where there is one."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from smartem_lib.core.files import replacing
from smartem_lib.core.progress import log, progress
from smartem_lib.train.optimiser import Optimiser

Sampler = Callable[[np.random.Generator], Sequence[np.ndarray]]
"""Draws one example, as (channel, y, x) arrays."""

_CHECKPOINT_STEPS = 100
_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.6
_BATCH_STATISTICS_SHARE = 0.85


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch: int = 6
    learning_rate: float = 3e-3
    seed: int = 0
    seconds: float | None = None
    """A time budget. The schedule then runs by whichever of the two is further along."""

    def done(self, step: int, seconds: float) -> float:
        return max(step / self.steps, seconds / self.seconds if self.seconds else 0)

    def rate_at(self, step: int, done: float) -> float:
        warming = (step + 1) / min(_WARM_UP_STEPS, self.steps)
        return self.learning_rate * min(1.0, warming, (1 - done) / _DECAY_SHARE)


def _has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(torch.cpu._is_avx512_bf16_supported())


def fit(
    objective: nn.Module,
    sample: Sampler,
    schedule: Schedule,
    checkpoint: Path,
    averaged: bool = False,
) -> list[dict[str, float]]:
    """Minimise the sum of the named losses that `objective` returns, and return their history.

    Training continues from `checkpoint` if it exists, and ends as if never interrupted.
    If `averaged`, it ends with the mean of the weights over its last steps.
    """
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    log.info(
        "Training on %s.", torch.cuda.get_device_name() if device.type == "cuda" else "the CPU"
    )
    objective.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimiser = Optimiser(objective)
    history: list[dict[str, float]] = []
    mean = AveragedModel(objective) if averaged else None
    started = time.monotonic()
    if checkpoint.exists():
        saved = torch.load(checkpoint, map_location=device, weights_only=True)
        objective.load_state_dict(saved["weights"])
        for part, state in zip(optimiser.parts, saved["optimiser"], strict=True):
            part.load_state_dict(state)
        if mean:
            mean.load_state_dict(saved["mean"])
        history, started = saved["history"], started - saved.get("seconds", 0)

    def done() -> float:
        return schedule.done(len(history), time.monotonic() - started) if history else 0

    def save() -> None:
        states = [part.state_dict() for part in optimiser.parts]
        seconds = time.monotonic() - started
        saved = {"weights": objective.state_dict(), "optimiser": states, "history": history}
        with replacing(checkpoint) as partial:
            torch.save(saved | {"seconds": seconds, "mean": mean and mean.state_dict()}, partial)

    percents = range(min(int(100 * done()), 100) + 1, 101)
    for percent in progress(
        percents, f"train {checkpoint.name.lstrip('.').partition('.')[0]}", len(percents)
    ):
        while (share := done()) < percent / 100:
            # Statistics of a small batch are noisy, so the last steps use those of inference.
            objective.train(share < _BATCH_STATISTICS_SHARE)
            rng = np.random.default_rng([schedule.seed, len(history)])
            losses = losses_of(objective, [sample(rng) for _ in range(schedule.batch)], device)
            objective.zero_grad()
            torch.stack(list(losses.values())).sum().backward()
            optimiser.step(schedule.rate_at(len(history), share))
            if mean and not objective.training:
                mean.update_parameters(objective)
            history.append({name: loss.item() for name, loss in losses.items()})
            if len(history) % _CHECKPOINT_STEPS == 0:
                save()
    save()
    if mean and mean.n_averaged:
        objective.load_state_dict(mean.module.state_dict())
    objective.to("cpu").eval()
    return history


def losses_of(
    objective: nn.Module, examples: Sequence[Sequence[np.ndarray]], device: torch.device
) -> dict[str, torch.Tensor]:
    batch = [
        torch.from_numpy(np.stack(arrays)).to(device, memory_format=torch.channels_last)
        for arrays in zip(*examples, strict=True)
    ]
    with torch.autocast(device.type, torch.bfloat16, enabled=_has_fast_bfloat16(device)):
        losses: dict[str, torch.Tensor] = objective(*batch)
    return losses
