"""Losses. Each module takes a batch and returns its losses by name."""

import torch
from torch import nn
from torch.func import functional_call
from torch.nn import functional

# More makes sharper pictures, by inventing texture that was not in the tissue.
_ADVERSARIAL_WEIGHT = 0.0002
# The 8-bit range, in units of a usual image's contrast.
_GREY_RANGE = 7.0
_SSIM_PX = 7
_DICE_WEIGHT = 0.3
_SHAPE_WEIGHT = 5


class PixelClassification(nn.Module):
    """Cross-entropy for every output channel, against hard or soft targets."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, inputs: torch.Tensor, targets: torch.Tensor) -> dict[str, torch.Tensor]:
        logits = self.network(inputs).float()
        return {"cross-entropy": functional.binary_cross_entropy_with_logits(logits, targets)}


class WeightedClassification(PixelClassification):
    """The last channel of the targets says how much each pixel counts."""

    def forward(self, inputs: torch.Tensor, targets: torch.Tensor) -> dict[str, torch.Tensor]:
        logits, weights = self.network(inputs).float(), targets[:, -1:]
        weights = weights / weights.mean().clamp(min=1e-3)
        loss = functional.binary_cross_entropy_with_logits(logits, targets[:, :-1], weights)
        return {"cross-entropy": loss}


class SparseClassification(PixelClassification):
    """For rare structures. The Dice term keeps a network from settling on `nothing here`."""

    def forward(self, inputs: torch.Tensor, targets: torch.Tensor) -> dict[str, torch.Tensor]:
        logits = self.network(inputs).float()
        found = logits.sigmoid()
        dice = (2 * (found * targets).sum() + 1) / (found.sum() + targets.sum() + 1)
        return {
            "cross-entropy": functional.binary_cross_entropy_with_logits(logits, targets),
            "Dice": _DICE_WEIGHT * (1 - dice),
        }


class AffinitiesWithShapes(nn.Module):
    """Affinities, with local shape descriptors on every other pixel as an auxiliary target."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(
        self,
        inputs: torch.Tensor,
        affinities: torch.Tensor,
        weights: torch.Tensor,
        shapes: torch.Tensor,
    ) -> dict[str, torch.Tensor]:
        logits, count = self.network(inputs), affinities.shape[1]
        described = logits[:, count:, ::2, ::2].float().sigmoid()
        return {
            "affinities": functional.binary_cross_entropy_with_logits(
                logits[:, :count].float(), affinities, weights / weights.mean()
            ),
            "shapes": _SHAPE_WEIGHT * functional.mse_loss(described, shapes),
        }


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


def _l1_and_ssim(
    result: torch.Tensor, true: torch.Tensor, name: str = ""
) -> dict[str, torch.Tensor]:
    """For (batch, frame, y, x) in units of contrast."""
    a, b = result + _GREY_RANGE / 2, true + _GREY_RANGE / 2
    sums = torch.cat([a, b, a * a + b * b, a * b]).contiguous()
    with torch.autocast(sums.device.type, enabled=False):
        # Box means as two matrix products, which is many times faster than pooling.
        rows, columns = (
            torch.ones(n - _SSIM_PX + 1, n, device=sums.device).triu().tril(_SSIM_PX - 1) / _SSIM_PX
            for n in sums.shape[2:]
        )
        mean_a, mean_b, squares, product = (rows @ sums @ columns.T).chunk(4)
    agreeing, level = 2 * mean_a * mean_b, mean_a**2 + mean_b**2
    c1, c2 = (0.01 * _GREY_RANGE) ** 2, (0.03 * _GREY_RANGE) ** 2
    ssim = (agreeing + c1) / (level + c1) * (2 * product - agreeing + c2) / (squares - level + c2)
    return {f"{name}L1": functional.l1_loss(result, true), f"{name}SSIM": 1 - ssim.mean()}


class Restoration(nn.Module):
    """L1 plus SSIM. The network predicts a correction to its first input channel."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, inputs: torch.Tensor, true: torch.Tensor) -> dict[str, torch.Tensor]:
        return _l1_and_ssim(inputs[:, :1] + self.network(inputs).float(), true)


class ClipRestoration(nn.Module):
    """The same for the transformer, which learns to upsample and to inpaint at once."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, *batch: torch.Tensor) -> dict[str, torch.Tensor]:
        clip, resampling, guess, true, gapped, blank, linear, lost = batch
        rows = self.network(clip, torch.zeros_like(clip))[0]
        filling = self.network(gapped, blank)[1][:, 2:3]
        return _l1_and_ssim(guess + (resampling @ rows).float(), true) | _l1_and_ssim(
            linear + filling.float(), lost, "inpainting "
        )
