"""The one place where an image and its reference are checked against each other."""

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_tensor, check_count

_MARK = "_is_volume"


def paired(image: Tensor, reference: Tensor, dims: int = 2) -> tuple[Tensor, Tensor]:
    """Return both in one shape and one floating dtype of at least 32 bits, on the image's device."""
    image, reference, dims = as_tensor(image), as_tensor(reference), check_count("dims", dims, 2, 3)
    shapes = f"the image has shape {tuple(image.shape)} and the reference {tuple(reference.shape)}"
    if image.ndim < dims or image.shape[-dims:] != reference.shape[-dims:] or 0 in image.shape[-dims:]:
        raise ValueError(f"{shapes}, but both must end in the same ({'slices, ' * (dims == 3)}rows, cols).")
    dtype = torch.float64 if torch.float64 in (image.dtype, reference.dtype) else torch.float32
    try:
        shape = torch.broadcast_shapes(image.shape, reference.shape)
    except RuntimeError:
        raise ValueError(f"{shapes}. Pass one reference for all images, or one for each.") from None
    return image.to(dtype).expand(shape), reference.to(image.device, dtype).expand(shape)


def last_axes(dims: int) -> tuple[int, ...]:
    """Return the axes of one image."""
    return tuple(range(-dims, 0))


def mark_as_volume(image: Tensor) -> Tensor:
    """Tell `axes_of` that this tensor's slices are no batch. Tensors that are computed from it have no mark."""
    setattr(image, _MARK, True)
    return image


def axes_of(image: Tensor, reference: Tensor, dims: int | None) -> int:
    """Return `dims` if it is given, and otherwise 3 if a volume is held against one of its own shape."""
    is_marked = getattr(image, _MARK, False) or getattr(reference, _MARK, False)
    return dims if dims is not None else 3 if is_marked and np.shape(image) == np.shape(reference) else 2
