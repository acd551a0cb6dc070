"""Filters on images whose channels are innermost, so that one weight serves them all."""

import numpy as np

from . import compiled


@compiled
def correlate(image: np.ndarray, taps: np.ndarray, stride: int) -> np.ndarray:
    """Filter ``(rows, bins, channels)`` along its rows and bins, and keep one pixel of each ``stride × stride``.

    The taps are centred on that block, and the image is zero beyond its edges.
    """
    (rows, bins, channels), reach = image.shape, (len(taps) - stride) // 2
    result = np.zeros((rows // stride, bins // stride, channels), np.float32)
    padded = np.zeros((bins + 2 * reach) * channels, np.float32)
    line, lines, sums = padded[reach * channels :], image.reshape(rows, -1), result.reshape(len(result), -1)
    for i in range(len(result)):
        padded[:] = 0
        for k in range(max(0, reach - i * stride), min(len(taps), rows + reach - i * stride)):
            add_scaled(line, lines[i * stride + k - reach], taps[k], bins * channels)
        if stride == 1:
            for k in range(len(taps)):
                add_scaled(sums[i], padded[k * channels :], taps[k], bins * channels)
            continue
        for j in range(bins // stride):
            for c in range(channels):
                total = np.float32(0)
                for k in range(len(taps)):
                    total += taps[k] * padded[np.uint64((j * stride + k) * channels + c)]
                result[i, j, c] = total
    return result


@compiled
def add_scaled(total: np.ndarray, values: np.ndarray, factor: float, count: int) -> None:
    for k in range(count):
        total[k] += factor * values[k]
