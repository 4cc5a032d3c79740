"""Making a network's outputs true probabilities, by Platt scaling."""

from typing import cast

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit
from torch import nn

from smartem_lib.nets.unet import UNet
from smartem_lib.train.loop import Sampler

# A slight pull towards no change keeps the fit finite where the classes part perfectly.
_PULL_PIXELS = 10


def fit_scaling(logits: np.ndarray, is_true: np.ndarray) -> tuple[float, float]:
    """The slope and offset of the logits that make `is_true` likeliest."""

    def loss_and_gradient(scaling: np.ndarray) -> tuple[float, np.ndarray]:
        scaled, change = scaling[0] * logits + scaling[1], scaling - [1, 0]
        errors = expit(scaled) - is_true
        loss = np.sum(np.logaddexp(0, scaled) - is_true * scaled) + _PULL_PIXELS * change @ change
        return loss, np.array([errors @ logits, errors.sum()]) + 2 * _PULL_PIXELS * change

    slope, offset = minimize(loss_and_gradient, [1, 0], jac=True, method="L-BFGS-B").x
    return float(slope), float(offset)


@torch.no_grad()
def scale_to_probabilities(
    network: UNet, sample: Sampler, crops: int, rng: np.random.Generator
) -> None:
    """Training on crops that favour a rare class leaves a network too sure of that class."""
    inputs, targets = zip(*(sample(rng) for _ in range(crops)), strict=True)
    logits = np.array([network(torch.from_numpy(crop[None]))[0].numpy() for crop in inputs])
    slope, offset = fit_scaling(logits.ravel().astype(float), np.ravel(targets))
    head = cast(nn.Conv2d, network.head[0])
    head.weight.mul_(slope)
    cast(torch.Tensor, head.bias).mul_(slope).add_(offset)
