"""The shapes that phantoms in space are made of. Each is a unit solid that is stretched, turned and moved."""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ..arguments import as_float64

Triple = tuple[float, float, float]
_Vectors = tuple[Tensor, ...]  # x, y and z, which broadcast against each other
_Span = tuple[Tensor, Tensor]  # where lines enter and leave; a line that misses leaves no later than it enters
_NO_STEP = 1e-100  # dividing by less could overflow


@dataclass(frozen=True)
class Solid(ABC):
    """A convex, uniformly filled part of a `Phantom`."""

    value: float
    axes: Triple
    centre: Triple = (0.0, 0.0, 0.0)
    rotation: Triple = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        kind = type(self).__name__.lower()
        for name in ("axes", "centre", "rotation"):
            triple = as_float64(getattr(self, name))
            if triple.shape != (3,) or not triple.isfinite().all():
                raise ValueError(f"the {kind}'s {name} must be three finite numbers, got {getattr(self, name)!r}.")
            object.__setattr__(self, name, tuple(triple.tolist()))
        if min(self.axes) <= 0:
            raise ValueError(f"the {kind}'s axes must be positive, got {self.axes}.")
        if not math.isfinite(self.value):
            raise ValueError(f"the {kind}'s value must be finite, got {self.value}.")

    @property
    @abstractmethod
    def _round_axes(self) -> int:
        """The unit solid is a ball in its first so many axes, and reaches from -1 to 1 along the others."""

    def _frame(self) -> Tensor:
        """Return the matrix that stretches and turns the unit solid."""
        turn = torch.from_numpy(Rotation.from_rotvec(self.rotation).as_matrix())
        return turn * turn.new_tensor(self.axes)

    def _reach(self) -> tuple[float, ...]:
        return tuple(self._frame().abs().sum(1).tolist())

    def _corners(self) -> Tensor:
        """Return the corners of the box around the solid, as eight rows ``(x, y, z, 1)``."""
        signs = torch.tensor(list(itertools.product((-1, 1), repeat=3)), dtype=torch.float64, device="cpu")
        return torch.nn.functional.pad(signs @ self._frame().T + signs.new_tensor(self.centre), (0, 1), value=1)

    def _to_unit(self, vectors: _Vectors, origin: Triple = (0.0, 0.0, 0.0)) -> _Vectors:
        x, y, z = (coordinate - at for coordinate, at in zip(vectors, origin, strict=True))
        turn = Rotation.from_rotvec(self.rotation).as_matrix()
        return tuple((a * x + b * y + c * z) / size for (a, b, c), size in zip(turn.T.tolist(), self.axes, strict=True))

    def _values(self, *points: Tensor) -> Tensor:
        unit = self._to_unit(points, self.centre)
        inside = _dot(unit[: self._round_axes], unit[: self._round_axes]) <= 1
        for coordinate in unit[self._round_axes :]:
            inside = inside & _is_between_faces(coordinate)
        return inside.double() * self.value

    def _integrals(self, points: _Vectors, directions: _Vectors) -> Tensor:
        """Integrate along the lines through `points`, whose `directions` have unit length."""
        start, step, n = self._to_unit(points, self.centre), self._to_unit(directions), self._round_axes
        spans = [_through_faces(*line) for line in zip(start[n:], step[n:], strict=True)]
        (enters, leaves), *others = [*spans, _through_ball(start[:n], step[:n])] if n else spans
        for other in others:
            enters, leaves = enters.maximum(other[0]), leaves.minimum(other[1])
        return (leaves - enters).clamp(min=0) * self.value


class Ellipsoid(Solid):
    """One filled ellipsoid of a `Phantom`.

    Parameters
    ----------
    value : float
        The attenuation per length that it adds. A negative value cuts a hole.
    axes : (float, float, float)
        How far it reaches from its centre along x, y and z, before it is turned.
    centre : (float, float, float)
        (x, y, z), with z up along the rotation axis.
    rotation : (float, float, float)
        The axis that it is turned about, anticlockwise by as many radians as this vector is long.

    Examples
    --------
    >>> Ellipsoid(0.5, (20, 10, 5), rotation=(0, 0, math.pi / 4)).axes
    (20.0, 10.0, 5.0)
    """

    _round_axes = 3


class Cylinder(Solid):
    """One filled cylinder of a `Phantom`, with flat ends. Its axis runs along z before it is turned.

    The parameters are those of `Ellipsoid`. So `axes` are the two semi-axes of its section, and half of its length.

    Examples
    --------
    >>> along_x = Cylinder(1.0, (2, 2, 10), rotation=(0, math.pi / 2, 0))
    """

    _round_axes = 2


class Box(Solid):
    """One filled box of a `Phantom`. The parameters are those of `Ellipsoid`, so `axes` are half of its sides.

    Examples
    --------
    >>> unit_cube = Box(1.0, (0.5, 0.5, 0.5))
    """

    _round_axes = 0


def _dot(u: _Vectors, v: _Vectors) -> Tensor:
    return sum((a * b for a, b in zip(u, v, strict=True)), torch.zeros((), dtype=torch.float64, device="cpu"))


def _is_between_faces(coordinate: Tensor) -> Tensor:
    # One face is left out, so that solids which touch do not overlap.
    return (coordinate >= -1) & (coordinate < 1)


def _through_faces(start: Tensor, step: Tensor) -> _Span:
    middle, half = -start / step, 1 / step.abs()
    return _span(middle, half, step.abs() < _NO_STEP, _is_between_faces(start))


def _through_ball(start: _Vectors, step: _Vectors) -> _Span:
    speed = _dot(step, step)
    middle = -_dot(start, step) / speed
    nearest = tuple(a + middle * b for a, b in zip(start, step, strict=True))
    half = ((1 - _dot(nearest, nearest)).clamp(min=0) / speed).sqrt()
    return _span(middle, half, speed < _NO_STEP, _dot(start, start) <= 1)


def _span(middle: Tensor, half: Tensor, is_parallel: Tensor, is_inside: Tensor) -> _Span:
    """Return ``middle ± half``. A line that is parallel to the surface is inside it everywhere or nowhere."""
    middle, half = middle.where(~is_parallel, 0), half.where(~is_parallel, torch.where(is_inside, math.inf, 0))
    return middle - half, middle + half
