"""Thresholds for a grey-valued image, and the score of a segmentation."""

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor, check_count
from .pairs import last_axes, paired

_BINS = 256


def mcc(labels: Tensor, reference: Tensor, *, dims: int = 2) -> Tensor:
    """Return the Matthews correlation coefficient of a segmentation: 1 is perfect, 0 is no better than chance.

    For more than two materials it is Gorodkin's generalisation. Where either image has only one label the
    correlation is undefined, and the result is 1 if the images are equal and 0 if not.

    Parameters
    ----------
    labels, reference : Tensor, (..., rows, cols)
        Booleans, or whole numbers from 0 to 255 that name the same materials in both.
    dims : int
        With 3, a volume (slices, rows, cols) is one image.

    Returns
    -------
    Tensor, (...)

    Examples
    --------
    >>> mcc(torch.tensor([[1, 1, 1, 0]]), torch.tensor([[1, 1, 0, 0]]))
    tensor(0.5774)
    """
    labels, reference = paired(labels, reference, dims)
    used = [
        set(_labels_of(image, name)) for image, name in ((labels, "the segmentation"), (reference, "the reference"))
    ]
    if {0, 1} in used and ({0, 255} in used or {0, 254} in used):
        raise ValueError("one image marks the object with 1 and the other with 254 or 255. Pass `image > 0` for both.")

    def count(mask: Tensor) -> Tensor:
        return mask.sum(last_axes(dims)).cpu().double()

    pixels = labels.shape[-dims:].numel()
    classes = sorted({0} | used[0] | used[1])
    found, true = (torch.stack([count(image == label) for label in classes]) for image in (labels, reference))
    right = count(labels == reference)
    covariance = right * pixels - (found * true).sum(0)
    spread = ((found * (pixels - found)).sum(0) * (true * (pixels - true)).sum(0)).sqrt()
    return torch.where(spread > 0, covariance / spread, right == pixels).to(labels)


def _labels_of(image: Tensor, name: str) -> list[int]:
    codes = image.to(torch.uint8)
    if not (codes == image).all():
        raise ValueError(f"{name} must hold labels from 0 to 255, not grey values. Threshold it first, as with otsu.")
    return codes.flatten().bincount().nonzero().flatten().tolist()


def otsu(image: Tensor, materials: int = 2) -> Tensor:
    """Return the thresholds that split an image's values into classes with the least variance within them.

    This is Otsu's "A threshold selection method from gray-level histograms", solved exactly for any number of
    classes on a histogram of 256 bins. A threshold that falls in an empty stretch of the histogram is put in its
    middle.

    Parameters
    ----------
    image : Tensor of any shape
        All its finite values make one histogram, so a volume gets one set of thresholds.
    materials : int
        The number of classes, air included.

    Returns
    -------
    Tensor, (materials - 1,)
        Ascending. ``torch.bucketize(image, thresholds)`` gives the labels.

    Examples
    --------
    >>> image = torch.tensor([[0.0, 0.1, 0.5], [0.6, 0.9, 1.0]])
    >>> torch.bucketize(image, otsu(image, 3))
    tensor([[0, 0, 1],
            [1, 2, 2]])
    """
    image, materials = as_tensor(image), check_count("materials (air included)", materials, least=2)
    values = image.detach().cpu().double().numpy()
    counts, edges = np.histogram(values[np.isfinite(values)], _BINS)
    filled = np.flatnonzero(counts)
    if len(filled) < materials:
        raise ValueError(f"the image has {len(filled)} distinct grey level(s), too few for {materials} materials.")

    # The variance between classes is, but for constants, the sum over classes of (sum of values)² / count.
    count, total = (np.concatenate([[0.0], np.cumsum(terms)]) for terms in (counts[filled], counts[filled] * filled))
    size = count - count[:, None]
    gain = np.where(size > 0, (total - total[:, None]) ** 2 / np.maximum(size, 1), -np.inf)
    best, starts = gain[0], []
    for _ in range(materials - 1):
        with_one_more = best[:, None] + gain
        best = with_one_more.max(0)
        starts.append(with_one_more.argmax(0))
    cut, thresholds = len(filled), []
    for start in reversed(starts):
        cut = start[cut]
        thresholds.append((edges[filled[cut - 1] + 1] + edges[filled[cut]]) / 2)
    dtype = image.dtype if image.is_floating_point() else torch.get_default_dtype()
    return torch.tensor(thresholds[::-1], dtype=dtype, device=image.device)
