"""The reference SmartEM's 31 M-parameter U-Net, with the parameter names of its checkpoints."""

from collections import OrderedDict
from pathlib import Path

import torch
from torch import nn

from smartem_lib.core.errors import SmartEMError


def _named(**modules: nn.Module) -> nn.Sequential:
    return nn.Sequential(OrderedDict(modules))


def _stage(inputs: int, outputs: int) -> nn.Sequential:
    units = (
        _named(
            conv1=nn.Conv2d(width, outputs, 3, padding=1, bias=False),
            bnorm1=nn.BatchNorm2d(outputs),
            relu=nn.ReLU(),
        )
        for width in (inputs, outputs)
    )
    return _named(layers=nn.Sequential(*units))


class ReferenceUNet(nn.Module):
    """One channel in and two logits out. Sides must be multiples of 16."""

    def __init__(self) -> None:
        super().__init__()
        self.inc = _stage(1, 64)
        for level, width in enumerate((64, 128, 256, 512), 1):
            self.add_module(
                f"down{level}", _named(pool=nn.MaxPool2d(2), ncbr=_stage(width, 2 * width))
            )
        for level, width in enumerate((512, 256, 128, 64), 1):
            upconv = nn.ConvTranspose2d(2 * width, width, 2, 2)
            self.add_module(f"up{level}", _named(upconv=upconv, ncbr=_stage(2 * width, width)))
        self.outc = _named(conv=nn.Conv2d(64, 2, 1))

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        skips = [self.inc(image)]
        for level in range(1, 5):
            skips.append(self.get_submodule(f"down{level}")(skips[-1]))
        features = skips.pop()
        for level in range(1, 5):
            upconv, stage = self.get_submodule(f"up{level}").children()
            features = stage(torch.cat([skips.pop(), upconv(features)], dim=1))
        logits: torch.Tensor = self.outc(features)
        return logits


class _AsOurs(nn.Module):
    """Gives the reference's network the inputs and outputs of our model for the same role."""

    def __init__(self, unet: ReferenceUNet, role: str) -> None:
        super().__init__()
        self.unet, self._role = unet, role

    def forward(self, planes: torch.Tensor) -> torch.Tensor:
        if self._role == "errors":
            planes = torch.floor(planes * 255) / 255  # It was trained on maps cut to 8 bits.
        logits = self.unet(planes[:, :1])
        logit = logits[:, 1:] - logits[:, :1]
        return logit if self._role == "errors" else torch.cat([logit, -logit], dim=1)


def load_checkpoint(path: Path, role: str) -> nn.Module:
    """Reads tensors only. A file that holds code or other objects is refused, never run."""
    unet = ReferenceUNet()
    try:
        weights = torch.load(path, map_location="cpu", weights_only=True)
        unet.load_state_dict({name.removeprefix("module."): w for name, w in weights.items()})
    except Exception as error:  # torch raises many kinds for foreign files.
        raise SmartEMError(
            f"{path}: is not a bare state_dict of the reference's UNet(1, 2) "
            f"({type(error).__name__}). If it is a few hundred bytes, it is a Git LFS pointer: "
            "fetch the real file. Export any other network as ONNX or TorchScript."
        ) from error
    return _AsOurs(unet, role).eval()
