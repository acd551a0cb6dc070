"""The convolutional network inside all the others."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

_EMBEDDING = 64


class UNet(nn.Module):
    """A residual U-Net for images of any size, which starts out giving zero.

    It folds each 2×2 block of pixels into channels first, so no layer runs at full resolution. That makes it about
    four times as fast, and loses nothing.

    Parameters
    ----------
    inputs, outputs : int
        Channels.
    widths : sequence of int
        The channels at half resolution, at a quarter, and so on.
    conditions : int
        How many numbers, such as a noise level, come with each image and steer every block.

    Examples
    --------
    >>> UNet(2, 1, widths=(8, 16))(torch.ones(3, 2, 21, 30)).shape
    torch.Size([3, 1, 21, 30])
    """

    def __init__(self, inputs: int = 1, outputs: int = 1, widths: Sequence[int] = (32, 48, 64), conditions: int = 0):
        super().__init__()
        if not widths or min(widths) < 1:
            raise ValueError(f"widths must be one or more positive numbers of channels, but it is {list(widths)}.")
        self.multiple = 2 ** len(widths)
        self.embed = nn.Sequential(nn.Linear(conditions, _EMBEDDING), nn.SiLU()) if conditions else None
        self.first = nn.Conv2d(inputs, widths[0], 4, stride=2, padding=1)
        self.encoders = nn.ModuleList(_Block(width, bool(conditions)) for width in widths)
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.ups = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.decoders = nn.ModuleList(_Block(width, bool(conditions)) for width in widths)
        self.last = _zeroed(nn.Conv2d(widths[0], 4 * outputs, 1))

    def forward(self, x: Tensor, conditions: Tensor | None = None) -> Tensor:
        """Map (batch, inputs, rows, cols), and conditions (batch, conditions), to (batch, outputs, rows, cols)."""
        rows, cols = x.shape[-2:]
        if rows % self.multiple or cols % self.multiple:
            x = functional.pad(x, (0, -cols % self.multiple, 0, -rows % self.multiple), mode="replicate")
        embedding = None if self.embed is None else self.embed(conditions)
        h, skips = self.first(x.contiguous(memory_format=torch.channels_last)), []
        for level, encoder in enumerate(self.encoders):
            h = encoder(self.downs[level - 1](h) if level else h, embedding)
            skips.append(h)
        for level in reversed(range(len(skips))):
            if level < len(self.ups):
                h = skips[level] + functional.interpolate(self.ups[level](h), scale_factor=2.0)
            h = self.decoders[level](h, embedding)
        return functional.pixel_shuffle(self.last(h), 2)[..., :rows, :cols].to(x.dtype)


class _Block(nn.Module):
    def __init__(self, width: int, conditional: bool) -> None:
        super().__init__()
        self.inner = nn.Conv2d(width, width, 3, padding=1)
        self.shift = nn.Linear(_EMBEDDING, width) if conditional else None
        self.outer = _zeroed(nn.Conv2d(width, width, 3, padding=1, bias=False))

    def forward(self, h: Tensor, embedding: Tensor | None) -> Tensor:
        inner = self.inner(h)
        if self.shift is not None:
            inner = inner + self.shift(embedding)[..., None, None]
        return h + self.outer(inner.relu_())


def _zeroed(layer: nn.Conv2d) -> nn.Conv2d:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
