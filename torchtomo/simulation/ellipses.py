"""The shape that phantoms in a plane are made of."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..arguments import as_float64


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
            pair = as_float64(getattr(self, name))
            if pair.shape != (2,) or not pair.isfinite().all():
                raise ValueError(f"an ellipse's {name} must be two finite numbers, got {getattr(self, name)!r}.")
            object.__setattr__(self, name, tuple(pair.tolist()))
        if min(self.axes) <= 0:
            raise ValueError(f"an ellipse's axes must be positive, got {self.axes}.")
        if not (math.isfinite(self.value) and math.isfinite(self.angle)):
            raise ValueError(f"an ellipse's value and angle must be finite, got {self.value} and {self.angle}.")

    def _reach(self) -> tuple[float, ...]:
        return (max(self.axes),) * 2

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
