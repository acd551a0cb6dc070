"""Sums of shapes, which can be drawn on any grid and projected exactly along any beam."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..arguments import check_count
from ..geometry import Beam, Beam3D, Grid
from .ellipses import Ellipse
from .solids import Solid

_AT_A_TIME = 2**18  # points or rays, so that memory does not grow with a volume


@dataclass(frozen=True)
class Phantom:
    """An object made of shapes, whose values add where they overlap. Phantoms add with ``+``.

    Parameters
    ----------
    ellipses : sequence of shapes
        In a plane, each is an `Ellipse`. In space, each is an `Ellipsoid`, a `Cylinder` or a `Box`.

    Examples
    --------
    >>> from torchtomo import Grid, ParallelBeam
    >>> ring = Phantom([Ellipse(1.0, (2, 2)), Ellipse(-1.0, (1, 1))])
    >>> ring.image(Grid((4, 4)))[1]
    tensor([1., 0., 0., 1.])
    >>> ring.project(ParallelBeam([0.0], 1))
    tensor([[2.]])
    """

    ellipses: Sequence[Ellipse | Solid]

    def __post_init__(self) -> None:
        object.__setattr__(self, "ellipses", tuple(self.ellipses))
        for shape in self.ellipses:
            if not isinstance(shape, Ellipse | Solid):
                raise TypeError(
                    "a phantom is a list of Ellipse, or of Ellipsoid, Cylinder and Box, but this one holds a "
                    f"{type(shape).__name__}."
                )
        if len({len(shape.axes) for shape in self.ellipses}) > 1:
            raise TypeError("a phantom cannot mix ellipses with solids. In space, use a Cylinder for an Ellipse.")

    def __add__(self, other: "Phantom") -> "Phantom":
        return Phantom((*self.ellipses, *other.ellipses)) if isinstance(other, Phantom) else NotImplemented

    def image(
        self, grid: Grid, *, oversample: int = 1, dtype: torch.dtype | None = None, device: torch.types.Device = None
    ) -> Tensor:
        """Draw the phantom on a grid with as many axes as it has.

        Parameters
        ----------
        grid : Grid
        oversample : int
            Each pixel is the mean of this many points along each axis. With 1 it takes the value at its centre, so
            that the image holds only the phantom's own levels.
        dtype, device : optional
            Of the result; torch's defaults unless given.

        Returns
        -------
        Tensor, (rows, cols) or (slices, rows, cols)
            Attenuation per length.
        """
        self._check_axes("grid", grid.ndim)
        oversample = check_count("oversample", oversample)
        *across, first = grid.resampled(tuple(n * oversample for n in grid.shape)).centres()
        image = torch.empty(grid.shape, dtype=dtype or torch.get_default_dtype(), device=device)
        height = max(1, 16 * _AT_A_TIME // (math.prod(grid.shape[1:]) * oversample**grid.ndim))
        for part, positions in zip(image.split(height), first.split(height * oversample), strict=True):
            points = self._draw([*across, positions]).reshape([n for size in part.shape for n in (size, oversample)])
            part.copy_(points.mean(tuple(range(1, points.ndim, 2))))
        return image

    def project(
        self, beam: Beam | Beam3D, *, dtype: torch.dtype | None = None, device: torch.types.Device = None
    ) -> Tensor:
        """Integrate the phantom along the central ray of every bin, in closed form and on no grid.

        Rays are whole lines, so the phantom has to lie in front of the source of a fan or a cone.

        Returns
        -------
        Tensor, (views, bins) or (detector rows, views, bins)
            Line integrals, computed in float64 and returned in ``dtype`` (torch's default unless given).
        """
        self._check_axes("beam", beam.ndim)
        data = torch.zeros(beam.shape, dtype=torch.float64, device="cpu")
        if isinstance(beam, Beam3D):
            poses, matrices = beam.poses(), beam.matrices().detach()
            for solid in (shape for shape in self.ellipses if isinstance(shape, Solid)):
                _add_shadow(data, solid, poses, matrices, beam.kind == "cone")
        else:
            lines = beam.lines()
            for ellipse in (shape for shape in self.ellipses if isinstance(shape, Ellipse)):
                data += ellipse._integrals(lines)
        return data.to(dtype or torch.get_default_dtype()).to(device or torch.get_default_device())

    def _check_axes(self, what: str, ndim: int) -> None:
        if self.ellipses and (own := len(self.ellipses[0].axes)) != ndim:
            way_out = "a solid one, such as ball or casting" if ndim == 3 else "a flat one, such as disc or foam"
            raise ValueError(f"this phantom is {own}D, but the {what} is {ndim}D. Use a {own}D {what}, or {way_out}.")

    def _draw(self, axes: list[Tensor]) -> Tensor:
        """Return the values at all combinations of the given x, y and perhaps z, with x along the last axis."""
        image = torch.zeros([len(positions) for positions in reversed(axes)], dtype=torch.float64, device="cpu")
        for shape in self.ellipses:
            windows = list(map(_within, axes, shape.centre, shape._reach()))
            points = [axes[i][window].reshape(-1, *[1] * i) for i, window in enumerate(windows)]
            if all(map(len, points)):
                image[tuple(reversed(windows))] += shape._values(*points)
        # Values that should cancel, such as 1 - 0.8 - 0.2, leave a rounding error, which would be a level of its own.
        largest = max((abs(shape.value) for shape in self.ellipses), default=0)
        return image.masked_fill_(image.abs() < 1e-12 * largest, 0)


def _within(positions: Tensor, centre: float, reach: float) -> slice:
    near = ((positions - centre).abs() <= reach).nonzero()
    return slice(int(near[0]), int(near[-1]) + 1) if len(near) else slice(0)


def _add_shadow(data: Tensor, solid: Solid, poses: Tensor, matrices: Tensor, is_cone: bool) -> None:
    """Add a solid's integrals to ``(rows, views, bins)``, visiting only a window around its shadow in each view."""
    n_rows, n_views, n_bins = data.shape
    bin_at, row_at, w = (matrices @ solid._corners().T).unbind(1)
    bins, rows = _window(bin_at, w, n_bins)[:, None, :], _window(row_at, w, n_rows)[:, :, None]
    for views in torch.arange(n_views, device="cpu").split(max(1, _AT_A_TIME // (rows.shape[1] * bins.shape[2]))):
        first, centre, bin_step, row_step = poses[views].permute(1, 2, 0)[..., None, None]
        across, down = bins[views].double() - (n_bins - 1) / 2, rows[views].double() - (n_rows - 1) / 2
        pixels = centre + across * bin_step + down * row_step
        rays = pixels - first if is_cone else first
        integrals = solid._integrals(
            (first if is_cone else pixels).unbind(), (rays / rays.square().sum(0).sqrt()).unbind()
        )
        data[rows[views], views[:, None, None], bins[views]] += integrals


def _window(scaled: Tensor, w: Tensor, size: int) -> Tensor:
    """Return a run of indices for each view, all of one length, that spans the corners at ``scaled / w``."""
    if (w <= 0).any():
        return torch.arange(size, device="cpu").expand(len(w), -1)
    first, last = ((scaled / w).amin(1).floor().clamp(0, size - 1), (scaled / w).amax(1).ceil().clamp(0, size - 1))
    length = int((last - first).max()) + 1
    return first.long().clamp(max=size - length)[:, None] + torch.arange(length, device="cpu")
