"""The one place where an image and its reference are checked against each other."""

import torch
from torch import Tensor

from ..arguments import as_tensor


def paired(image: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Return both in one shape and one floating dtype of at least 32 bits, on the image's device."""
    image, reference = as_tensor(image), as_tensor(reference)
    shapes = f"the image has shape {tuple(image.shape)} and the reference {tuple(reference.shape)}"
    if image.ndim < 2 or image.shape[-2:] != reference.shape[-2:] or 0 in image.shape[-2:]:
        raise ValueError(f"{shapes}, but both must end in the same (rows, cols).")
    dtype = torch.float64 if torch.float64 in (image.dtype, reference.dtype) else torch.float32
    try:
        shape = torch.broadcast_shapes(image.shape, reference.shape)
    except RuntimeError:
        raise ValueError(f"{shapes}. Pass one reference for all images, or one for each.") from None
    return image.to(dtype).expand(shape), reference.to(image.device, dtype).expand(shape)
