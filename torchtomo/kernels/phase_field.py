"""One step of the relaxed search for an image of a few materials, fused into one pass over memory."""

import numba
import numpy as np

from .threads import run_tasks

_ZERO = np.float32(0)


def step(
    x: np.ndarray,
    ahead: np.ndarray,
    pull: np.ndarray,
    room: np.ndarray,
    levels: np.ndarray,
    smoothing: float,
    softness: float,
    push: float,
    momentum: float,
) -> None:
    """Replace `x` by the next image and `pull` by the next look-ahead.

    All are float32 of shape (images, rows, cols), but `room` may be shorter and then repeats.
    """
    numbers = [np.float32(number) for number in (smoothing, softness, push, momentum)]
    run_tasks(lambda i: _step(x[i], ahead[i], pull[i], room[i % len(room)], levels, *numbers), len(x))


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _step(
    x: np.ndarray,
    ahead: np.ndarray,
    pull: np.ndarray,
    room: np.ndarray,
    levels: np.ndarray,
    smoothing: np.float32,
    softness: np.float32,
    push: np.float32,
    momentum: np.float32,
) -> None:
    # Everything between the images is one row long and stays in the first cache.
    rows, cols = x.shape
    across, above = np.zeros(cols + 1, np.float32), np.zeros(cols, np.float32)
    moved, new = np.empty(cols, np.float32), np.empty(cols, np.float32)
    line = np.empty(cols + 4, np.float32)
    four, six = np.float32(4), np.float32(6)
    for i in range(rows):
        row, below = ahead[i], ahead[min(i + 1, rows - 1)]
        up, far_up, far_below = ahead[max(i - 1, 0)], ahead[max(i - 2, 0)], ahead[min(i + 2, rows - 1)]
        out, old, allowed = pull[i], x[i], room[i]
        for j in range(cols - 1):
            line[j] = row[j + 1] - row[j]
        line[cols - 1] = 0
        for j in range(cols):
            down = below[j] - row[j]
            scale = smoothing / np.sqrt(line[j] * line[j] + down * down + softness * softness)
            across[j + 1] = scale * line[j]
            moved[j] = row[j] - out[j] + scale * down - above[j]
            above[j] = scale * down
        for j in range(cols):
            moved[j] += across[j + 1] - across[j]
            new[j] = 0
        for k in range(len(levels) - 1):
            low, high = levels[k], levels[k + 1]
            gap = high - low
            for j in range(cols):
                near = min(max(up[j], low), high) + min(max(below[j], low), high)
                far = min(max(far_up[j], low), high) + min(max(far_below[j], low), high)
                line[j + 2] = six * min(max(row[j], low), high) + four * near + far
            line[0] = line[1] = line[2]
            line[cols + 2] = line[cols + 3] = line[cols + 1]
            gain, shift = push / (np.float32(128) * gap), low + push * (low + high) / gap
            for j in range(cols):
                blurred = six * line[j + 2] + four * (line[j + 1] + line[j + 3]) + line[j] + line[j + 4]
                new[j] += min(max(moved[j] + gain * blurred - shift, _ZERO), gap)
        floor = levels[0]
        for j in range(cols):
            value = floor + allowed[j] * new[j]
            out[j] = value + momentum * (value - old[j])
            old[j] = value
