"""The system ``A x = b`` with its masks and bounds."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.strides import in_order, memory_order
from ..operators import LinearOperator
from .checks import Bounds, as_like, check_bounds, check_fits, check_mask, check_ray_weights, check_readings, fails


def reciprocal(values: Tensor, least: float = 0.0) -> Tensor:
    """Return ``1 / values``, and zero where they do not exceed `least`: for a ray that misses, or a pixel not seen."""
    positive = values > max(least, torch.finfo(values.dtype).tiny)
    return torch.where(positive, values, math.inf).reciprocal()


def arranged_like(values: Tensor, like: Tensor) -> Tensor:
    """Return values that broadcast against `like` with their axes in its order in memory."""
    return values if torch.compiler.is_compiling() or like.is_contiguous() else in_order(values, memory_order(like))


class Problem:
    """What every iterative solver is given, checked once.

    Ignored rays are rows, and pixels outside the support are columns, that are missing from the system. A solver
    that goes through these methods needs no further thought for either.
    """

    def __init__(
        self,
        A: LinearOperator,
        b: Tensor,
        x0: Tensor | None = None,
        bounds: Bounds | None = None,
        support: Tensor | None = None,
        ignore: Tensor | None = None,
    ) -> None:
        self.A = A
        self.b, self.ignore, self.result_dtype = check_readings(A, b, ignore)
        self.batch_shape = tuple(self.b.shape[: self.b.ndim - len(A.data_shape)])
        self.shape = (*self.batch_shape, *A.image_shape)
        self.n_rays = math.prod(A.data_shape)
        self.low, self.high = check_bounds(bounds)
        self.is_bounded = self.low > -math.inf or self.high < math.inf
        self.support = check_mask("support", support, self.shape, self.b.device)
        if self.support is not None:
            if self.support.numel() and fails(self.support.any(), "support must hold some pixels"):
                raise ValueError("support is False for every pixel; it marks where the object may be.")
            self.support = self.support.expand(torch.broadcast_shapes(self.support.shape, A.image_shape))
        self.x0 = None if x0 is None else check_fits("x0", as_like(x0, self.b), self.shape)
        if self.x0 is not None and fails(self.x0.isfinite().all(), "x0 must be finite"):
            raise ValueError("x0 holds NaN or infinite values; start from a finite image.")
        self.negligible = A._negligible(self.b.device)
        self._magnitudes: LinearOperator | None = None
        self._latest: tuple[Tensor, Tensor] | None = None

    def start(self, default: Tensor | float = 0.0) -> Tensor:
        """Return a new first iterate: `x0` or else `default`, made to obey the bounds and the support."""
        x = as_like(default, self.b) if self.x0 is None else self.x0
        return self.constrain(x.expand(self.shape).clone(memory_format=torch.contiguous_format))

    def arranged_start(self) -> Tensor:
        """Return `start` as the operator's kernels hold it in memory, and hold the readings and masks likewise.

        Elementwise work keeps that arrangement, so no iteration has to turn an image.
        """
        x = self.start()
        if torch.compiler.is_compiling():  # the compiler chooses for itself
            return x
        x, self.b = self.A.arranged(x), self.A.T.arranged(self.b)
        self.support = None if self.support is None else arranged_like(self.support, x)
        self.ignore = None if self.ignore is None else arranged_like(self.ignore, self.b)
        return x

    def positive_start(self, method: str) -> Tensor:
        """Check that a multiplicative method applies, and return its first iterate: `x0`, or a flat image."""
        if fails((self.b >= 0).all(), f"{method} needs readings that are not negative"):
            raise ValueError(
                f"{method} multiplies, so it cannot fit the {int((self.b < 0).sum())} negative readings. "
                "Pass b.clamp(min=0), or use sirt."
            )
        if self.magnitudes is not self.A:
            raise ValueError(f"{method} multiplies, so it needs a matrix with no negative entry. Use art or cgls.")
        requirement = f"{method} multiplies, so x0 and the upper bound must be positive; x0 may hold some zeros."
        if self.high <= 0 or (self.x0 is not None and fails((self.x0 >= 0).all() & self.x0.any(), requirement)):
            raise ValueError(requirement)
        return self.start(self.over_image(self.mean_value()) * (self.column_sums() > 0))

    def constrain(self, x: Tensor) -> Tensor:
        """Clip `x` to the bounds, and set it to zero outside the support."""
        return self.inside(x.clamp(self.low, self.high) if self.is_bounded else x)

    def inside(self, x: Tensor) -> Tensor:
        """Set an image to zero outside the support."""
        return x if self.support is None else x * self.support

    def kept(self, data: Tensor) -> Tensor:
        """Set data to zero on the ignored rays."""
        return data if self.ignore is None else data.where(~self.ignore, 0)

    def ray_weights(self, given: Tensor | None) -> Tensor:
        """Return the trust in each ray, like `b`, and zero where it is ignored."""
        return check_ray_weights(given, self.b, self.b.shape, self.ignore).expand_as(self.b)

    def project(self, x: Tensor) -> Tensor:
        """Return ``A x``. The latest answer is remembered, so a solver and its callbacks share one projection."""
        if self._latest is None or self._latest[0] is not x:
            self._latest = x, self.kept(self.A(x))
        return self._latest[1]

    def residual(self, x: Tensor) -> Tensor:
        return self.b - self.project(x)

    def relative_residual(self, x: Tensor) -> Tensor:
        """Return ``‖b - A x‖ / ‖b‖`` for each slice, or ``‖A x‖`` where ``b`` is zero."""
        residual = torch.linalg.vector_norm(self.by_slice(self.residual(x)), dim=-1)
        return residual / self._size

    @cached_property
    def _size(self) -> Tensor:
        size = torch.linalg.vector_norm(self.by_slice(self.b), dim=-1)
        return torch.where(size > 0, size, 1)

    def row_sums(self) -> Tensor:
        """Return the sum of each ray's absolute weights."""
        if self.support is None:
            return self.kept(self.magnitudes.row_sums(dtype=self.b.dtype, device=self.b.device))
        return self.kept(self.magnitudes(self.support.to(self.b.dtype)))

    def column_sums(self) -> Tensor:
        """Return the sum of each pixel's absolute weights."""
        if self.ignore is None:
            return self.inside(self.magnitudes.column_sums(dtype=self.b.dtype, device=self.b.device))
        return self.inside(self.magnitudes.T((~self.ignore).to(self.b.dtype)))

    @property
    def magnitudes(self) -> LinearOperator:
        """The operator of absolute weights, or of bounds on them. That is `A` itself unless some may be negative."""
        if self._magnitudes is None:  # the compiler cannot trace a cached_property
            self._magnitudes = self.A._magnitudes()
        return self._magnitudes

    def mean_value(self) -> Tensor:
        """Return, for each slice, the value of the flat image whose readings have the same absolute sum as `b`."""
        lengths = self.row_sums().expand_as(self.b)
        return self.by_slice(self.b.abs() * (lengths > 0)).sum(-1) * reciprocal(self.by_slice(lengths).sum(-1))

    def by_slice(self, values: Tensor) -> Tensor:
        """Flatten images or data to ``(*batch, n)``."""
        return values.flatten(len(self.batch_shape))

    def over_image(self, values: Tensor) -> Tensor:
        """Shape one value per slice so that it broadcasts against the images."""
        return values.reshape(values.shape + (1,) * len(self.A.image_shape))

    def over_data(self, values: Tensor) -> Tensor:
        """Shape one value per slice so that it broadcasts against the data."""
        return values.reshape(values.shape + (1,) * len(self.A.data_shape))
