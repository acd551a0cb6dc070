"""The error of a run against a known image."""

import warnings

import torch
from torch import Tensor

from .callback import Step


def scalars_with_reference(step: Step, reference: Tensor | None) -> dict[str, Tensor]:
    """Return the step's scalars and, given a reference, ``‖image - reference‖ / ‖reference‖`` for each image."""
    if reference is None:
        return step.scalars
    image = step.image.detach()
    if image.shape[-reference.ndim :] != reference.shape:
        # Not an error: a coarse stage of a run has another shape, and a long run should not die of its log.
        warnings.warn(
            f"the reference has shape {tuple(reference.shape)} but the image has {tuple(image.shape)}, "
            "so no reference_error is recorded for it.",
            stacklevel=2,
        )
        return step.scalars
    pixels = tuple(range(-min(step.dims, reference.ndim), 0))
    reference = reference.to(image.device, torch.promote_types(image.dtype, torch.float32))
    size = torch.linalg.vector_norm(reference, dim=pixels)
    error = torch.linalg.vector_norm(image - reference, dim=pixels) / torch.where(size > 0, size, 1)
    return step.scalars | {"reference_error": error}
