"""Growing a trained U-Net, so that a larger one starts from all that it has learned."""

import torch
from torch import nn

from smartem_lib.nets.unet import UNet


@torch.no_grad()
def grow_into(large: UNet, small: UNet) -> None:
    """Make `large` compute what `small` does. It is as wide and as deep at each level, or more.

    Its new channels, blocks and levels keep their random weights, but nothing listens to them yet.
    """
    for name, norm in large.named_modules():
        ends_a_branch = name.endswith("body.2.1") or name.startswith("narrow")
        if isinstance(norm, nn.BatchNorm2d) and ends_a_branch:
            norm.weight.zero_()
    # A decoder is listed from the coarsest level, which is where the new levels are.
    pairs = [
        *zip(large.encoder, small.encoder, strict=False),
        *zip(large.narrow[::-1], small.narrow[::-1], strict=False),
        *zip(large.decoder[::-1], small.decoder[::-1], strict=False),
        (large.head, small.head),
    ]
    for grown, trained in pairs:
        weights = grown.state_dict()
        for name, values in trained.state_dict().items():
            if values.ndim == 4:
                weights[name][: len(values)] = 0
            weights[name][tuple(slice(size) for size in values.shape)] = values
