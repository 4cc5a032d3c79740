"""Train a small U-Net for cell borders, and save it as ONNX. This stands for a lab's own code.

Usage: python train_unet.py IMAGES.tif LABELS.tif OUT.onnx [STEPS]
"""

import sys

import numpy as np
import tifffile
import torch
from torch import nn
from torch.nn import functional

CROP_PX, BATCH = 96, 4


def block(inputs, outputs):
    layers = []
    for width in (inputs, outputs):
        layers += [nn.Conv2d(width, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.ModuleList([block(1, 8), block(8, 16), block(16, 32)])
        self.up = nn.ModuleList([block(48, 16), block(24, 8)])
        self.head = nn.Conv2d(8, 1, 1)

    def forward(self, image):
        skips = [self.down[0](image)]
        for level in self.down[1:]:
            skips.append(level(functional.max_pool2d(skips[-1], 2)))
        features = skips.pop()
        for level in self.up:
            larger = functional.interpolate(features, scale_factor=2.0)
            features = level(torch.cat([larger, skips.pop()], dim=1))
        return self.head(features)


def borders_of(labels):
    edges = (labels != np.roll(labels, 1, 1)) | (labels != np.roll(labels, 1, 2)) | (labels == 0)
    return functional.max_pool2d(torch.tensor(edges, dtype=torch.float32), 3, 1, 1)


images = torch.tensor(tifffile.imread(sys.argv[1]) / 255, dtype=torch.float32)
examples = torch.stack([images, borders_of(tifffile.imread(sys.argv[2]))], dim=1)
steps, rng = int(sys.argv[4]) if len(sys.argv) > 4 else 1000, np.random.default_rng(0)
torch.manual_seed(0)
network = UNet()
optimiser = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=steps)
for _ in range(steps):
    corners = rng.integers(0, np.subtract(images.shape, [0, CROP_PX, CROP_PX]), (BATCH, 3))
    crops = torch.stack([examples[z, :, y : y + CROP_PX, x : x + CROP_PX] for z, y, x in corners])
    # Short scans are noisy, so it has to learn from noisy images too.
    noise = torch.randn(BATCH, 1, CROP_PX, CROP_PX) * torch.rand(BATCH, 1, 1, 1) / 4
    answer = network((crops[:, :1] + noise).clamp(0, 1))
    optimiser.zero_grad()
    functional.binary_cross_entropy_with_logits(answer, crops[:, 1:]).backward()
    optimiser.step()
    schedule.step()
torch.onnx.export(
    network.eval(),
    (crops[:1, :1],),
    sys.argv[3],
    input_names=["image"],
    dynamic_axes={"image": {2: "y", 3: "x"}},
    dynamo=False,
)
