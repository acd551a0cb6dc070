"""Sums of ellipses, which can be drawn on any grid and projected exactly along any beam."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..arguments import check_count
from ..geometry import Beam, Grid


@dataclass(frozen=True)
class Ellipse:
    """One filled ellipse of a `Phantom`.

    Parameters
    ----------
    value : float
        The attenuation per length that it adds at its centre. A negative value cuts a hole.
    axes : (float, float)
        Its semi-axes, along x and y before it is turned.
    centre : (float, float)
        (x, y), from the rotation axis, y up.
    angle : float
        Its anticlockwise turn, in radians.
    gradient : (float, float)
        How fast the value grows with x and y, for a graded filling.

    Examples
    --------
    >>> Ellipse(0.5, (20, 10), centre=(5, 0)).axes
    (20.0, 10.0)
    """

    value: float
    axes: tuple[float, float]
    centre: tuple[float, float] = (0.0, 0.0)
    angle: float = 0.0
    gradient: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("axes", "centre", "gradient"):
            pair = torch.as_tensor(getattr(self, name), dtype=torch.float64)
            if pair.shape != (2,) or not pair.isfinite().all():
                raise ValueError(f"an ellipse's {name} must be two finite numbers, got {getattr(self, name)!r}.")
            object.__setattr__(self, name, tuple(pair.tolist()))
        if min(self.axes) <= 0:
            raise ValueError(f"an ellipse's axes must be positive, got {self.axes}.")
        if not (math.isfinite(self.value) and math.isfinite(self.angle)):
            raise ValueError(f"an ellipse's value and angle must be finite, got {self.value} and {self.angle}.")

    def _values(self, x: Tensor, y: Tensor) -> Tensor:
        (a, b), cos, sin = self.axes, math.cos(self.angle), math.sin(self.angle)
        x, y = x - self.centre[0], y - self.centre[1]
        inside = ((x * cos + y * sin) / a) ** 2 + ((y * cos - x * sin) / b) ** 2 <= 1
        return inside * (self.value + self.gradient[0] * x + self.gradient[1] * y)

    def _integrals(self, lines: Tensor) -> Tensor:
        (a, b), cos, sin = self.axes, math.cos(self.angle), math.sin(self.angle)
        nx, ny, c = lines.unbind(-1)
        # In the ellipse's own frame the ray has the normal (u, v) and passes the centre at the distance t.
        u, v = nx * cos + ny * sin, ny * cos - nx * sin
        t = c - nx * self.centre[0] - ny * self.centre[1]
        reach_squared = (a * u) ** 2 + (b * v) ** 2
        chord = 2 * a * b * (reach_squared - t**2).clamp(min=0).sqrt() / reach_squared
        # A linear filling averages to its value at the middle of the chord, which is t (a² u, b² v) / reach².
        gx, gy = self.gradient
        slope = (gx * cos + gy * sin) * a**2 * u + (gy * cos - gx * sin) * b**2 * v
        return chord * (self.value + t * slope / reach_squared)


@dataclass(frozen=True)
class Phantom:
    """An object made of ellipses, whose values add where they overlap. Phantoms add with ``+``.

    Examples
    --------
    >>> from torchtomo import Grid, ParallelBeam
    >>> ring = Phantom([Ellipse(1.0, (2, 2)), Ellipse(-1.0, (1, 1))])
    >>> ring.image(Grid((4, 4)))[1]
    tensor([1., 0., 0., 1.])
    >>> ring.project(ParallelBeam([0.0], 1))
    tensor([[2.]])
    """

    ellipses: Sequence[Ellipse]

    def __post_init__(self) -> None:
        object.__setattr__(self, "ellipses", tuple(self.ellipses))
        for ellipse in self.ellipses:
            if not isinstance(ellipse, Ellipse):
                raise TypeError(f"a phantom is a list of Ellipse, but this one holds a {type(ellipse).__name__}.")

    def __add__(self, other: "Phantom") -> "Phantom":
        return Phantom((*self.ellipses, *other.ellipses)) if isinstance(other, Phantom) else NotImplemented

    def image(
        self, grid: Grid, *, oversample: int = 1, dtype: torch.dtype | None = None, device: torch.types.Device = None
    ) -> Tensor:
        """Draw the phantom on a grid.

        Parameters
        ----------
        grid : Grid
        oversample : int
            Each pixel is the mean of ``oversample²`` points. With 1 it takes the value at its centre, so that the
            image holds only the phantom's own levels.
        dtype, device : optional
            Of the result; torch's defaults unless given.

        Returns
        -------
        Tensor, (rows, cols)
            Attenuation per length.
        """
        (rows, cols), oversample = grid.shape, check_count("oversample", oversample)
        x, y = Grid((rows * oversample, cols * oversample), grid.pixel_size / oversample).centres()
        image = torch.zeros(len(y), len(x), dtype=torch.float64)
        for ellipse in self.ellipses:
            reach = max(ellipse.axes)
            across, down = _within(x, ellipse.centre[0], reach), _within(y, ellipse.centre[1], reach)
            image[down, across] += ellipse._values(x[across], y[down, None])
        # Values that should cancel, such as 1 - 0.8 - 0.2, leave a rounding error, which would be a level of its own.
        image[image.abs() < 1e-12 * image.abs().max()] = 0
        image = image.reshape(rows, oversample, cols, oversample).mean((1, 3))
        return image.to(device=device, dtype=dtype or torch.get_default_dtype())

    def project(self, beam: Beam, *, dtype: torch.dtype | None = None, device: torch.types.Device = None) -> Tensor:
        """Integrate the phantom along the central ray of every bin, in closed form and on no grid.

        Rays are whole lines, so the phantom has to lie in front of a fan's source.

        Returns
        -------
        Tensor, (views, bins)
            Line integrals, computed in float64 and returned in ``dtype`` (torch's default unless given).
        """
        lines = beam.lines()
        sinogram = torch.zeros(beam.shape, dtype=torch.float64)
        for ellipse in self.ellipses:
            sinogram += ellipse._integrals(lines)
        return sinogram.to(device=device, dtype=dtype or torch.get_default_dtype())


def _within(positions: Tensor, centre: float, reach: float) -> slice:
    near = ((positions - centre).abs() <= reach).nonzero()
    return slice(int(near[0]), int(near[-1]) + 1) if len(near) else slice(0)
