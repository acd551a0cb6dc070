"""Distances between grey-valued images, and between an image and its data. All are differentiable."""

import math

import torch
from torch import Tensor

from ..operators import LinearOperator
from .pairs import axes_of, last_axes, paired

SSIM_WINDOW = 11  # pixels


def projection_error(
    A: LinearOperator,
    b: Tensor,
    image: Tensor,
    *,
    norm: float = 2,
    relative: bool = False,
    ignore: Tensor | None = None,
) -> Tensor:
    """Return the lp norm of the residual, ``‖b - A(image)‖ₚ``.

    Parameters
    ----------
    A : LinearOperator
    b : Tensor, (..., *A.data_shape)
    image : Tensor, (..., *A.image_shape)
        Its batch broadcasts against that of ``b``, so all chains of a sampler can be scored at once.
    norm : float
        The p, from 1 to ``math.inf``.
    relative : bool
        Divide by ``‖b‖ₚ``.
    ignore : bool Tensor like ``b``, optional
        Rays to leave out. They may hold NaN.

    Returns
    -------
    Tensor, (...)

    Examples
    --------
    >>> from torchtomo import Grid, ParallelBeam, Projector
    >>> A = Projector(ParallelBeam([0.0], 2), Grid((2, 2)))
    >>> projection_error(A, torch.tensor([[5.0, 6.0]]), torch.ones(2, 2), norm=1)
    tensor(7.)
    """
    if not norm >= 1:
        raise ValueError(f"norm is the p of the lp error and must be at least 1, but it is {norm}.")
    A.check_data(b)
    rays = last_axes(len(A.data_shape))
    residual = b - A(image)
    if ignore is not None:
        kept = ~ignore.to(b.device)
        residual, b = residual.where(kept, 0), b.where(kept, 0)
    error = torch.linalg.vector_norm(residual, norm, dim=rays)
    return error / torch.linalg.vector_norm(b, norm, dim=rays) if relative else error


def relative_mean_error(image: Tensor, reference: Tensor, *, dims: int = 2) -> Tensor:
    """Return ``Σ|image - reference| / Σ|reference|``: (..., rows, cols) -> (...).

    With ``dims=3`` a volume (slices, rows, cols) is one image.

    For binary images it is the number of wrong pixels over the number of pixels in the object.

    Examples
    --------
    >>> relative_mean_error(torch.tensor([[1, 1, 1, 0]]), torch.tensor([[1, 1, 0, 0]]))
    tensor(0.5000)
    """
    image, reference = paired(image, reference, dims)
    return (image - reference).abs().sum(last_axes(dims)) / reference.abs().sum(last_axes(dims))


def rmse(image: Tensor, reference: Tensor, *, dims: int = 2) -> Tensor:
    """Return the root mean square error, in the images' unit: (..., rows, cols) -> (...).

    With ``dims=3`` a volume (slices, rows, cols) is one image.

    Examples
    --------
    >>> rmse(torch.tensor([[4.0, 0.0], [0.0, 0.0]]), torch.zeros(2, 2))
    tensor(2.)
    """
    image, reference = paired(image, reference, dims)
    return torch.linalg.vector_norm(image - reference, dim=last_axes(dims)) / math.sqrt(math.prod(image.shape[-dims:]))


def psnr(image: Tensor, reference: Tensor, *, data_range: float | None = None, dims: int | None = None) -> Tensor:
    """Return the peak signal-to-noise ratio in decibels: (..., rows, cols) -> (...).

    With ``dims=3`` a volume (slices, rows, cols) is one image. That is the default for the `image` of a
    `Reconstruction` of several slices, and 2 is for any other tensor.

    The peak is ``data_range``, by default each reference's maximum less its minimum.

    Examples
    --------
    >>> psnr(torch.eye(4) + 0.1, torch.eye(4))
    tensor(20.0000)
    """
    image, reference = paired(image, reference, dims := axes_of(image, reference, dims))
    return 20 * torch.log10(_range(reference, data_range, dims) / rmse(image, reference, dims=dims))


def ssim(image: Tensor, reference: Tensor, *, data_range: float | None = None, dims: int | None = None) -> Tensor:
    """Return the mean structural similarity: (..., rows, cols) -> (...).

    It follows Wang, Bovik, Sheikh and Simoncelli, "Image quality assessment: from error visibility to structural
    similarity": a Gaussian window 11 pixels wide with a deviation of 1.5, at every place where it fits in the
    image. ``data_range`` and ``dims`` are as in `psnr`.

    Examples
    --------
    >>> ssim(torch.eye(16), torch.eye(16))
    tensor(1.)
    """
    image, reference = paired(image, reference, dims := axes_of(image, reference, dims))
    if min(image.shape[-dims:]) < SSIM_WINDOW:
        needed = " × ".join(["11"] * dims)
        raise ValueError(f"SSIM's window needs at least {needed} pixels, got {tuple(image.shape[-dims:])}. Use psnr.")
    window = torch.softmax(-torch.arange(-5, 6, dtype=torch.float64, device="cpu").square() / (2 * 1.5**2), 0).tolist()

    def local_mean(values: Tensor) -> Tensor:
        for axis in last_axes(dims):
            size = values.shape[axis] - 10
            total = window[0] * values.narrow(axis, 0, size)
            for shift in range(1, 11):
                total = total.add(values.narrow(axis, shift, size), alpha=window[shift])
            values = total
        return values

    scale = _range(reference, data_range, dims)[(..., *[None] * dims)]
    # Variances are differences of squares, which lose their digits unless a common offset is taken out first.
    offset = reference.mean(last_axes(dims), keepdim=True) / scale
    x, y = image / scale - offset, reference / scale - offset
    mean_x, mean_y = local_mean(x), local_mean(y)
    variances = local_mean(x * x + y * y) - (mean_x**2 + mean_y**2)
    covariance = local_mean(x * y) - mean_x * mean_y
    mean_x, mean_y = mean_x + offset, mean_y + offset
    luminance = (2 * mean_x * mean_y + 0.01**2) / (mean_x**2 + mean_y**2 + 0.01**2)
    return (luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2)).mean(last_axes(dims))


def _range(reference: Tensor, data_range: float | None, dims: int) -> Tensor:
    if data_range is not None:
        if not 0 < data_range < math.inf:
            raise ValueError(f"data_range must be positive, got {data_range}.")
        return reference.new_tensor(data_range)
    spread = reference.amax(last_axes(dims)) - reference.amin(last_axes(dims))
    if (spread == 0).any():
        way_out = ", or dims=3 to score the slices as one volume" if dims == 2 and reference.ndim > 2 else ""
        raise ValueError(f"the reference is constant, so it sets no scale. Pass data_range{way_out}.")
    return spread
