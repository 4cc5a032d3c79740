"""LPIPS (Zhang et al., CVPR 2018) on AlexNet or VGG16, from weights that the user supplies."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch.nn import functional

from smartem_lib.core.errors import SmartEMError

MIN_SIDE_PX = 32
_SHIFT, _SCALE = (-0.030, -0.088, -0.188), (0.458, 0.448, 0.450)
# By torchvision's layer numbers: the convolutions of each of the five stages.
_ALEXNET = [[0], [3], [6], [8], [10]]
_VGG16 = [[0, 2], [5, 7], [10, 12, 14], [17, 19, 21], [24, 26, 28]]
_BACKBONE_KEY = re.compile(r"(?:features|net\.slice\d)\.(\d+)\.(weight|bias)")


class Lpips:
    def __init__(self, files: Sequence[Path]) -> None:
        """The files hold, between them, the backbone and the five linear layers."""
        tensors = {name: tensor for path in files for name, tensor in _read(path).items()}
        self._layers = {
            (int(match[1]), match[2]): tensor.float()
            for name, tensor in tensors.items()
            if (match := _BACKBONE_KEY.fullmatch(name))
        }
        self._stages = _VGG16 if (28, "weight") in self._layers else _ALEXNET
        try:
            self._linear = [tensors[f"lin{k}.model.1.weight"].float() for k in range(5)]
            self(*np.zeros((2, MIN_SIDE_PX, MIN_SIDE_PX), np.float32))
        except (KeyError, RuntimeError) as error:
            raise SmartEMError(
                f"{files[0]}: LPIPS needs torchvision's AlexNet or VGG16 weights, and the lpips "
                "package's alex.pth or vgg.pth for the same network. Give both files."
            ) from error

    def __call__(self, first: np.ndarray, second: np.ndarray) -> float:
        grey = torch.from_numpy(np.array([first, second], np.float32))[:, None] * 2 - 1
        shift, scale = (torch.tensor(values)[:, None, None] for values in (_SHIFT, _SCALE))
        features, distance = (grey - shift) / scale, 0.0
        for number, (stage, linear) in enumerate(zip(self._stages, self._linear, strict=True)):
            if number in ((1, 2) if self._stages is _ALEXNET else (1, 2, 3, 4)):
                features = functional.max_pool2d(features, 3 if self._stages is _ALEXNET else 2, 2)
            for layer in stage:
                weight, bias = self._layers[layer, "weight"], self._layers[layer, "bias"]
                stride, padding = (4, 2) if weight.shape[-1] == 11 else (1, weight.shape[-1] // 2)
                features = functional.conv2d(features, weight, bias, stride, padding).relu()
            unit = features / (features.norm(dim=1, keepdim=True) + 1e-10)
            distance += float(functional.conv2d((unit[:1] - unit[1:]) ** 2, linear).mean())
        return distance


def _read(path: Path) -> dict[str, torch.Tensor]:
    """Tensors only. A file that holds code is refused, never run."""
    try:
        if path.suffix == ".safetensors":
            return load_file(path)
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # torch raises many kinds for foreign files.
        raise SmartEMError(
            f"{path}: is not a file of plain weights ({type(error).__name__}). Check the path."
        ) from error
