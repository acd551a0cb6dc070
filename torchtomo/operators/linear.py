"""The interface that every solver and sampler relies on."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..arguments import as_floating, as_tensor
from .eigenvalues import largest_eigenvalue

Device = torch.device | str | None


class LinearOperator(nn.Module, ABC):
    """A linear map from images to data, with its exact adjoint.

    Leading dimensions are a batch. Results keep the input's device and dtype; half-precision input is summed in
    float32, and integer or boolean input gives torch's default dtype. A subclass implements `_multiply`, `to_sparse`
    and `subset`.

    Attributes
    ----------
    image_shape, data_shape : tuple of int
        The shapes of one image and of its data.
    """

    def __init__(self, image_shape: tuple[int, ...], data_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.image_shape = image_shape
        self.data_shape = data_shape

    def forward(self, x: Tensor) -> Tensor:
        """Project images of shape (..., *image_shape) to data of shape (..., *data_shape)."""
        return self._in_working_precision(self.check_image(x), adjoint=False)

    def T(self, b: Tensor) -> Tensor:
        """Apply the adjoint: data of shape (..., *data_shape) to images of shape (..., *image_shape)."""
        return self._in_working_precision(self.check_data(b), adjoint=True)

    @abstractmethod
    def to_sparse(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        """Return the matrix as a CSR tensor: one row for each ray, one column for each pixel, both in C order."""

    @abstractmethod
    def subset(self, views: Any) -> "LinearOperator":
        """Return the operator of some views (entries of the first data axis), chosen by a slice, indices or a mask."""

    def row_sums(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        """Return the sum of each ray's weights, in the shape of the data."""
        return self(torch.ones(self.image_shape, dtype=dtype, device=device))

    def column_sums(self, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
        """Return the sum of each pixel's weights, in the shape of an image."""
        return self.T(torch.ones(self.data_shape, dtype=dtype, device=device))

    def norm(self, *, iterations: int = 200, tolerance: float = 1e-7, device: Device = None) -> float:
        """Estimate the largest singular value, from below, by power iteration.

        It stops when an iteration changes the estimate by less than ``tolerance``, relatively.
        """
        # A positive start is close to the leading vector of any projector; the random part serves other matrices.
        x = torch.rand(self.image_shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
        square = largest_eigenvalue(lambda x: self.T(self(x)), x, iterations=iterations, tolerance=2 * tolerance)
        return math.sqrt(square)

    def check_image(self, x: Any) -> Tensor:
        """Return ``x`` as a floating-point tensor, or raise if it is not a batch of this operator's images."""
        x = _as_real(x, "image")
        _check_shape(x, self.image_shape, "the image", self._describe_image())
        return x

    def check_data(self, b: Any) -> Tensor:
        """Return ``b`` as a floating-point tensor, or raise if it is not a batch of this operator's data."""
        b = _as_real(b, "sinogram")
        _check_shape(b, self.data_shape, "the sinogram", self._describe_data())
        return b

    @abstractmethod
    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        """Apply the operator or its adjoint to checked float32 or float64 input."""

    def _in_working_precision(self, x: Tensor, adjoint: bool) -> Tensor:
        if x.dtype in (torch.float32, torch.float64):
            return self._multiply(x, adjoint)
        return self._multiply(x.float(), adjoint).to(x.dtype)

    def _describe_image(self) -> str:
        return f"this operator takes images of shape {self.image_shape}"

    def _describe_data(self) -> str:
        return f"this operator gives data of shape {self.data_shape}"


def _as_real(x: Any, name: str) -> Tensor:
    if not isinstance(x, Tensor):
        array = np.asarray(x)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"the {name} must be a tensor or an array of numbers, but is a {type(x).__name__}.")
        x = as_tensor(array)
    if x.is_complex():
        raise TypeError(f"the {name} must be real, but is {x.dtype}. Pass its real and imaginary parts as a batch.")
    return as_floating(x)


def _check_shape(x: Tensor, shape: tuple[int, ...], subject: str, expectation: str) -> None:
    found = tuple(x.shape[-len(shape) :])
    if found != shape:
        hint = " Pass its transpose." if len(shape) == 2 and found == shape[::-1] else ""
        raise ValueError(f"{subject} has shape {tuple(x.shape)}, but {expectation}.{hint}")
