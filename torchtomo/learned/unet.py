"""The convolutional network inside all the others."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..arguments import check_count

_EMBEDDING = 64
_Convolution = type[nn.Conv2d] | type[nn.Conv3d]


class UNet(nn.Module):
    """A residual U-Net for images or volumes of any size, which starts out giving zero.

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
    dims : {2, 3}
        The axes of an image.

    Examples
    --------
    >>> UNet(2, 1, widths=(8, 16))(torch.ones(3, 2, 21, 30)).shape
    torch.Size([3, 1, 21, 30])
    """

    def __init__(
        self,
        inputs: int = 1,
        outputs: int = 1,
        widths: Sequence[int] = (32, 48, 64),
        conditions: int = 0,
        *,
        dims: int = 2,
    ):
        super().__init__()
        if not widths or min(widths) < 1:
            raise ValueError(f"widths must be one or more positive numbers of channels, but it is {list(widths)}.")
        self.multiple, self.dims = 2 ** len(widths), check_count("dims", dims, 2, 3)
        conv = nn.Conv2d if dims == 2 else nn.Conv3d
        self.embed = nn.Sequential(nn.Linear(conditions, _EMBEDDING), nn.SiLU()) if conditions else None
        self.first = conv(inputs, widths[0], 4, stride=2, padding=1) if dims == 2 else conv(inputs, widths[0], 2, 2)
        self.encoders = nn.ModuleList(_Block(conv, width, bool(conditions)) for width in widths)
        self.downs = nn.ModuleList(conv(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.ups = nn.ModuleList(conv(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.decoders = nn.ModuleList(_Block(conv, width, bool(conditions)) for width in widths)
        self.last = _zeroed(conv(widths[0], 2**dims * outputs, 1))

    def forward(self, x: Tensor, conditions: Tensor | None = None) -> Tensor:
        """Map (batch, inputs, *shape), and conditions (batch, conditions), to (batch, outputs, *shape)."""
        shape = x.shape[-self.dims :]
        if any(padding := [width for n in reversed(shape) for width in (0, -n % self.multiple)]):
            x = functional.pad(x, padding, mode="replicate")
        embedding = None if self.embed is None else self.embed(conditions)
        layout = torch.channels_last if self.dims == 2 else torch.channels_last_3d
        h, skips = self.first(x.contiguous(memory_format=layout)), []
        for level, encoder in enumerate(self.encoders):
            h = encoder(self.downs[level - 1](h) if level else h, embedding)
            skips.append(h)
        for level in reversed(range(len(skips))):
            if level < len(self.ups):
                h = skips[level] + functional.interpolate(self.ups[level](h), scale_factor=2.0)
            h = self.decoders[level](h, embedding)
        return _unfolded(self.last(h))[:, :, *(slice(n) for n in shape)].to(x.dtype)


class _Block(nn.Module):
    def __init__(self, conv: _Convolution, width: int, conditional: bool) -> None:
        super().__init__()
        self.inner = conv(width, width, 3, padding=1)
        self.shift = nn.Linear(_EMBEDDING, width) if conditional else None
        self.outer = _zeroed(conv(width, width, 3, padding=1, bias=False))

    def forward(self, h: Tensor, embedding: Tensor | None) -> Tensor:
        if h.ndim == 5 and min(h.shape[2:]) < 3 and h.is_cpu and torch.is_autocast_enabled("cpu"):
            # In bfloat16, the gradient of a kernel that is deeper than its volume holds uninitialised memory.
            with torch.autocast("cpu", enabled=False):
                return self(h.float(), None if embedding is None else embedding.float())
        inner = self.inner(h)
        if self.shift is not None:
            inner = inner + self.shift(embedding)[..., *[None] * (h.ndim - 2)]
        return h + self.outer(inner.relu_())


def _unfolded(h: Tensor) -> Tensor:
    """Turn channels into blocks two pixels wide. Torch has that for images only."""
    if h.ndim == 4:
        return functional.pixel_shuffle(h, 2)
    blocks = h.unflatten(1, (-1, 2, 2, 2)).permute(0, 1, 5, 2, 6, 3, 7, 4)
    return blocks.reshape(len(h), -1, *(2 * n for n in h.shape[2:]))


def _zeroed(layer: nn.Module) -> nn.Module:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
