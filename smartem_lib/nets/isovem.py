"""IsoVEM's multi-scale video transformer. A clip is (batch, frame, coarse axis, fine axis)."""

import math
from collections.abc import Sequence

import torch
from torch import nn
from torch.nn import functional

_HEADS = 4
_HIDDEN_RATIO = 2
# All of a clip's attention scores at once would take gigabytes, and miss the CPU's cache.
_WINDOWS_AT_ONCE = 64


class _WindowAttention(nn.Module):
    """Self-attention in windows of two frames, and optionally mutual attention between them."""

    offsets: torch.Tensor

    def __init__(self, width: int, window: Sequence[int], mutual: bool) -> None:
        super().__init__()
        self.own = nn.Linear(width, 3 * width)
        self.mutual = nn.Linear(width, 3 * width) if mutual else None
        self.project = nn.Linear(width * (1 + mutual), width)
        places = torch.cartesian_prod(*map(torch.arange, window))
        frame, row, column = (places[:, None] - places + torch.tensor(window) - 1).unbind(-1)
        spans = [2 * side - 1 for side in window]
        self.register_buffer("offsets", (frame * spans[1] + row) * spans[2] + column, False)
        self.bias = nn.Parameter(torch.zeros(1, _HEADS, math.prod(spans)))

    def forward(self, tokens: torch.Tensor, barred: torch.Tensor) -> torch.Tensor:
        """`tokens` is (batch, window, token, channel), and `barred` is -inf between strangers."""

        def heads(linear: nn.Linear) -> torch.Tensor:
            return linear(tokens).unflatten(-1, (3, _HEADS, -1)).permute(3, 0, 1, 4, 2, 5)

        def attend(parts: Sequence[torch.Tensor], bias: torch.Tensor) -> torch.Tensor:
            query, key, value = parts
            scores = query @ key.mT * query.shape[-1] ** -0.5 + bias.to(query.dtype)
            return (scores.softmax(-1) @ value).transpose(-3, -2).flatten(-2)

        bias = self.bias[..., self.offsets] + barred[:, None]
        results = [attend(heads(self.own).unbind(), bias)]
        if self.mutual:
            # Each frame queries the other, which aligns them without any explicit flow.
            query, key, value = heads(self.mutual).unflatten(-2, (2, -1)).transpose(-4, -3)
            half = tokens.shape[-2] // 2
            within_frame = bias[:, None, :, :half, :half]
            swapped = attend([query, key.flip(-4), value.flip(-4)], within_frame)
            results.append(swapped.flatten(-3, -2))
        projected: torch.Tensor = self.project(torch.cat(results, -1))
        return projected


class _Block(nn.Module):
    def __init__(self, width: int, window: Sequence[int], mutual: bool, shifted: bool) -> None:
        super().__init__()
        self._window, self._shift = window, [side // 2 * shifted for side in window]
        self.before_attention, self.before_gate = nn.LayerNorm(width), nn.LayerNorm(width)
        self.attention = _WindowAttention(width, window, mutual)
        self.gate = nn.Linear(width, 2 * _HIDDEN_RATIO * width)
        self.narrow = nn.Linear(_HIDDEN_RATIO * width, width)

    def _windows(self, grid: torch.Tensor) -> torch.Tensor:
        grid = grid.roll([-shift for shift in self._shift], (1, 2, 3))
        for axis in (3, 2, 1):
            grid = grid.unflatten(axis, (-1, self._window[axis - 1]))
        return grid.permute(0, 1, 3, 5, 2, 4, 6, 7).flatten(4, 6).flatten(1, 3)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        sides = features.shape[1:4]
        # Shifted windows wrap around, and what they bring together must not interact.
        wrapped = torch.zeros(1, *sides, 1, device=features.device)
        wrapped[:, : self._shift[0]] += 1
        wrapped[:, :, : self._shift[1]] += 2
        wrapped[:, :, :, : self._shift[2]] += 4
        groups = zip(
            self._windows(features).split(_WINDOWS_AT_ONCE, dim=1),
            self._windows(wrapped)[0].split(_WINDOWS_AT_ONCE),
            strict=True,
        )
        tokens = torch.cat([self._transformed(*group) for group in groups], dim=1)
        counts = [side // size for side, size in zip(sides, self._window, strict=True)]
        grid = tokens.unflatten(2, self._window).unflatten(1, counts)
        grid = grid.permute(0, 1, 4, 2, 5, 3, 6, 7).reshape(features.shape)
        result: torch.Tensor = grid.roll(self._shift, (1, 2, 3))
        return result

    def _transformed(self, tokens: torch.Tensor, parts: torch.Tensor) -> torch.Tensor:
        barred = torch.where(parts == parts.mT, 0.0, -torch.inf)
        tokens = tokens + self.attention(self.before_attention(tokens), barred)
        gate, value = self.gate(self.before_gate(tokens)).chunk(2, -1)
        result: torch.Tensor = tokens + self.narrow(functional.gelu(gate) * value)
        return result


def _stage(width: int, window: Sequence[int], blocks: int, mutual: int) -> nn.Sequential:
    return nn.Sequential(*(_Block(width, window, k < mutual, k % 2 == 1) for k in range(blocks)))


class IsoVEM(nn.Module):
    """A U of `2 * levels - 1` stages, a fusion stage, and a pixel shuffle along the coarse axis.

    It returns corrections: `shuffle` rows for each row of the clip, then one row in place of it,
    which inpaints. The clip's sides must be multiples of `multiples`.
    """

    def __init__(
        self,
        width: int,
        fusion_width: int,
        blocks: int,
        fusion_blocks: int,
        levels: int,
        window: Sequence[int],
        shuffle: int,
    ) -> None:
        super().__init__()
        self.multiples = [window[0], *(side << levels - 1 for side in window[1:])]
        self.stem = nn.Conv2d(2, width, 3, padding=1)
        self.stages = nn.ModuleList(
            _stage(width, window, blocks, max(blocks - 1, 1)) for _ in range(2 * levels - 1)
        )
        self.down = nn.ModuleList(nn.Conv2d(width, width, 4, 2, 1) for _ in range(levels - 1))
        self.up = nn.ModuleList(nn.Conv2d(width, 4 * width, 3, padding=1) for _ in self.down)
        self.fusion = nn.Sequential(
            nn.Linear(width, fusion_width),
            _stage(fusion_width, window, fusion_blocks, mutual=0),
            nn.LayerNorm(fusion_width),
            nn.Linear(fusion_width, width),
        )
        self.head = nn.Conv2d(width, shuffle + 1, 3, padding=1)
        nn.init.zeros_(self.head.weight)

    def forward(self, clip: torch.Tensor, blank: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """`blank` is 1 where the clip was not measured."""

        def staged(stage: nn.Module, frames: torch.Tensor) -> torch.Tensor:
            grid = frames.permute(0, 2, 3, 1).unflatten(0, clip.shape[:2])
            result: torch.Tensor = stage(grid).flatten(0, 1).permute(0, 3, 1, 2)
            return result

        features = shallow = self.stem(torch.stack([clip, blank], 2).flatten(0, 1))
        stages, skips = iter(self.stages), []
        for down in self.down:
            skips.append(staged(next(stages), features))
            features = down(skips[-1])
        features = staged(next(stages), features)
        for up in self.up:
            features = staged(next(stages), skips.pop() + functional.pixel_shuffle(up(features), 2))
        output = self.head(shallow + staged(self.fusion, features)).unflatten(0, clip.shape[:2])
        return output[:, :, 1:].transpose(2, 3).flatten(2, 3), output[:, :, 0]
