"""Muon (Jordan et al., 2024) for kernels, where it needs far fewer steps; AdamW elsewhere."""

import math

import torch
from torch import nn

_WEIGHT_DECAY = 0.05
_MOMENTUM = 0.95
# Steps of about Adam's size, so that both take one learning rate (Liu et al., arXiv:2502.16982).
_ADAM_RMS = 0.2
_QUINTIC = (3.4445, -4.775, 2.0315)
_QUINTIC_STEPS = 5


def orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """`matrix` with its singular values brought near 1, by Newton-Schulz steps.

    PyTorch's own Muon does this in bfloat16, which takes a hundred times as long on a CPU without
    it. The steps are taken on the Gram matrix, which for a kernel is a ninth of the size.
    """
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    gram = matrix @ matrix.T
    identity = torch.eye(len(gram), device=gram.device)
    product, (linear, cubic, quintic) = identity, _QUINTIC
    for _ in range(_QUINTIC_STEPS):
        step = torch.addmm(linear * identity + cubic * gram, gram, gram, alpha=quintic)
        product, gram = step @ product, step @ gram @ step
    return product @ matrix


class _Muon(torch.optim.Optimizer):
    def __init__(self, kernels: list[nn.Parameter]) -> None:
        super().__init__(kernels, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        rate = self.param_groups[0]["lr"]
        for kernel in self.param_groups[0]["params"]:
            if kernel.grad is None:
                continue
            gradient = kernel.grad.movedim(1, -1).reshape(len(kernel), -1)
            momentum = self.state[kernel].setdefault("momentum_buffer", torch.zeros_like(gradient))
            momentum.lerp_(gradient, 1 - _MOMENTUM)
            update = orthogonalised(gradient.lerp(momentum, _MOMENTUM))
            channels_last = kernel.mul_(1 - rate * _WEIGHT_DECAY).movedim(1, -1)
            size = _ADAM_RMS * math.sqrt(max(update.shape))
            channels_last.sub_(update.reshape(channels_last.shape), alpha=rate * size)


class Optimiser:
    def __init__(self, objective: nn.Module) -> None:
        parameters = list(objective.parameters())
        self.parts: list[torch.optim.Optimizer] = [
            _Muon([p for p in parameters if p.ndim in (2, 4)]),
            torch.optim.AdamW([p for p in parameters if p.ndim not in (2, 4)], weight_decay=0),
        ]

    def step(self, learning_rate: float) -> None:
        for part in self.parts:
            part.param_groups[0]["lr"] = learning_rate
            part.step()
