"""The one place where an image and its truth are checked against each other."""

import numpy as np
import torch
from torch import Tensor


def as_tensor(image: Tensor | np.ndarray) -> Tensor:
    """Return a tensor as it is, and copy anything else, since arrays may be flipped or read-only."""
    return image if isinstance(image, Tensor) else torch.from_numpy(np.array(image))


def paired(image: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Return both in one shape and one floating dtype of at least 32 bits, on the image's device."""
    image, truth = as_tensor(image), as_tensor(truth)
    shapes = f"the image has shape {tuple(image.shape)} and the truth {tuple(truth.shape)}"
    if image.ndim < 2 or image.shape[-2:] != truth.shape[-2:] or 0 in image.shape[-2:]:
        raise ValueError(f"{shapes}, but both must end in the same (rows, cols).")
    dtype = torch.float64 if torch.float64 in (image.dtype, truth.dtype) else torch.float32
    try:
        shape = torch.broadcast_shapes(image.shape, truth.shape)
    except RuntimeError:
        raise ValueError(f"{shapes}. Pass one truth for all images, or one for each.") from None
    return image.to(dtype).expand(shape), truth.to(image.device, dtype).expand(shape)
