"""Images that a scanner stores flipped or on their side."""

from dataclasses import dataclass

import numpy as np

from ..raw import Array

_SAMPLED_FRAMES = 8
_CLEAR_RATIO = 3


@dataclass(frozen=True)
class Turned:
    """An image or a stack, with its rows and bins perhaps swapped, and then each perhaps reversed."""

    array: Array
    swap: bool
    reverse: tuple[bool, bool]

    @property
    def shape(self) -> tuple[int, ...]:
        *frames, rows, bins = self.array.shape
        return (*frames, bins, rows) if self.swap else self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        stored = []
        for part, length, reverse in zip(key[-2:], self.shape[-2:], self.reverse, strict=True):
            run = range(length)[::-1][part][::-1] if reverse else range(length)[part]
            stored.append(slice(run.start, run.stop, run.step))
        block = self.array[(*key[:-2], *(stored[::-1] if self.swap else stored))]
        block = block.swapaxes(-2, -1) if self.swap else block
        return np.flip(block, tuple(axis for axis, flip in zip((-2, -1), self.reverse, strict=True) if flip))


def turned(array: Array, flips: tuple[bool, bool], quarter_turns: int) -> Array:
    """Return images with their rows and bins flipped, and then turned clockwise."""
    (rows, bins), swap = flips, False
    for _ in range(quarter_turns):
        rows, bins, swap = bins, not rows, not swap
    return Turned(array, swap, (rows, bins)) if swap or rows or bins else array


def is_upright(stack: Array) -> bool:
    """Tell whether the axis clearly runs down the images: each row then sees the same matter in every view."""
    frames = stack[slice(None, None, max(1, stack.shape[0] // _SAMPLED_FRAMES)), slice(None), slice(None)]
    logarithms = np.log(np.nan_to_num(frames.astype(np.float32)).clip(min=1e-6))
    logarithms -= logarithms.mean((1, 2), keepdims=True)
    along_rows, along_columns = (logarithms.mean(axis).var(0).mean() for axis in (2, 1))
    return bool(_CLEAR_RATIO * along_rows < along_columns)
