"""The error of a run against a known image."""

import warnings

import torch
from torch import Tensor

from ..metrics.errors import SSIM_WINDOW, psnr, ssim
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


def image_quality(name: str, step: Step, reference: Tensor | None) -> dict[str, Tensor]:
    """Return "psnr" or "ssim" over the whole reference and for its range, where that is defined and finite."""
    if reference is None or reference.ndim < 2 or step.image.shape[-reference.ndim :] != reference.shape:
        return {}
    peak = float(reference.max()) - float(reference.min())
    # The empty slices of a stack have no PSNR of their own.
    metric, dims = (psnr, min(reference.ndim, 3)) if name == "psnr" else (ssim, min(max(step.dims, 2), reference.ndim))
    if not 0 < peak < torch.inf or (name == "ssim" and min(reference.shape[-dims:]) < SSIM_WINDOW):
        return {}
    value = metric(step.image.detach(), reference, data_range=peak, dims=dims)
    return {name: value} if value.isfinite().all() else {}
