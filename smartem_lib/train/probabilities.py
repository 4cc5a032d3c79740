"""Making a network's outputs true probabilities, by Platt scaling."""

from typing import cast

import numpy as np
import torch
from torch import nn

from smartem_lib.nets.unet import UNet
from smartem_lib.train.loop import Sampler
from smartem_lib.train.scaling import fit_scaling

_PULL_PIXELS = 10


@torch.no_grad()
def scale_to_probabilities(
    network: UNet, sample: Sampler, crops: int, rng: np.random.Generator
) -> None:
    """Training on crops that favour a rare class leaves a network too sure of that class."""
    inputs, targets = zip(*(sample(rng) for _ in range(crops)), strict=True)
    logits = np.array([network(torch.from_numpy(crop[None]))[0].numpy() for crop in inputs])
    slope, offset = fit_scaling(logits.ravel().astype(float), np.ravel(targets), _PULL_PIXELS)
    head = cast(nn.Conv2d, network.head[0])
    head.weight.mul_(slope)
    cast(torch.Tensor, head.bias).mul_(slope).add_(offset)
