"""The U-Net behind every shipped model."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional


def _conv_norm(inputs: int, outputs: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    padding = (kernel - stride + 1) // 2
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, stride, padding, bias=False), nn.BatchNorm2d(outputs)
    )


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(_conv_norm(width, width), nn.ReLU(), _conv_norm(width, width))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return functional.relu(features + self.body(features))


def _level(width: int, blocks: int) -> nn.Sequential:
    if blocks == 0:
        return nn.Sequential(_conv_norm(width, width), nn.ReLU())
    return nn.Sequential(*(_Residual(width) for _ in range(blocks)))


class UNet(nn.Module):
    """A U-Net that never convolves at full resolution, which is what makes it fast on a CPU.

    The stem reads `stride` x `stride` pixels at a time and the head unfolds its channels into
    pixels again. Each level has `blocks` residual blocks, or one convolution if `blocks` is 0.
    It is one number, or one for each level.
    Image sides must be multiples of `stride * 2 ** (len(widths) - 1)`.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        widths: Sequence[int],
        stride: int,
        blocks: int | Sequence[int],
    ) -> None:
        super().__init__()
        steps = list(pairwise(widths))
        depths = [blocks] * len(widths) if isinstance(blocks, int) else blocks
        stem = _conv_norm(inputs, widths[0], 2 * stride if stride > 1 else 3, stride)
        entries = [stem, *(_conv_norm(fine, coarse, 2, 2) for fine, coarse in steps)]
        self.encoder = nn.ModuleList(
            nn.Sequential(entry, nn.ReLU(), _level(width, depth))
            for entry, width, depth in zip(entries, widths, depths, strict=True)
        )
        self.narrow = nn.ModuleList(_conv_norm(coarse, fine, 1) for fine, coarse in steps[::-1])
        self.decoder = nn.ModuleList(map(_level, widths[-2::-1], depths[-2::-1]))
        self.head = nn.Sequential(
            nn.Conv2d(
                widths[0], outputs * stride**2, 3 if depths[0] else 1, padding=min(depths[0], 1)
            ),
            nn.PixelShuffle(stride),
        )

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        skips = []
        for level in self.encoder:
            features = level(features)
            skips.append(features)
        for narrow, level, skip in zip(self.narrow, self.decoder, skips[-2::-1], strict=True):
            features = level(skip + functional.interpolate(narrow(features), scale_factor=2.0))
        output: torch.Tensor = self.head(features)
        return output
