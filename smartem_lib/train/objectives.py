"""Losses. Each module takes a batch and returns its losses by name."""

import torch
from torch import nn
from torch.func import functional_call
from torch.nn import functional

# More makes sharper pictures, by inventing texture that was not in the tissue.
_ADVERSARIAL_WEIGHT = 0.0002


class PixelClassification(nn.Module):
    """Cross-entropy for every output channel, against hard or soft targets."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, inputs: torch.Tensor, targets: torch.Tensor) -> dict[str, torch.Tensor]:
        logits = self.network(inputs).float()
        return {"cross-entropy": functional.binary_cross_entropy_with_logits(logits, targets)}


class AmountRegression(nn.Module):
    """The logarithm of the mean of an amount that is mostly 0 and sometimes huge.

    The Tweedie loss with power 1.5 is least at the true mean, yet is not ruled by the rare giants.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, inputs: torch.Tensor, amounts: torch.Tensor) -> dict[str, torch.Tensor]:
        root_of_mean = torch.exp(self.network(inputs).float() / 2)
        return {"Tweedie": (amounts / root_of_mean + root_of_mean).mean()}


class ConditionalGan(nn.Module):
    """L1 plus adversarial loss with a patch discriminator (Isola et al., CVPR 2017).

    The generator predicts a correction to its first input channel.
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.discriminator = nn.Sequential(
            nn.Conv2d(3, 32, 4, 4),
            nn.LeakyReLU(0.2),
            nn.Conv2d(32, 48, 4, 2, 1),
            nn.LeakyReLU(0.2),
            nn.Conv2d(48, 1, 3, 1, 1),
        )

    def forward(self, inputs: torch.Tensor, slow: torch.Tensor) -> dict[str, torch.Tensor]:
        generated = inputs[:, :1] + self.network(inputs).float()
        # Each side sees the other as a constant, so one backward pass trains both.
        frozen = {name: p.detach() for name, p in self.discriminator.named_parameters()}
        fooled = functional_call(self.discriminator, frozen, torch.cat([inputs, generated], 1))
        fake = self.discriminator(torch.cat([inputs, generated.detach()], 1))
        real = self.discriminator(torch.cat([inputs, slow], 1))
        return {
            "L1": functional.l1_loss(generated, slow),
            "adversarial": _ADVERSARIAL_WEIGHT * functional.softplus(-fooled.float()).mean(),
            "discriminator": (functional.softplus(fake) + functional.softplus(-real))
            .float()
            .mean(),
        }
