"""What all beams share, in two dimensions and in three."""

import copy
from abc import ABC, abstractmethod
from dataclasses import Field, fields
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..arguments import check_count
from .field import FieldOfView, count_pixels
from .grid import Grid
from .values import as_float, as_length, is_learnable


class BaseBeam(ABC):
    """The views of a scan, as an immutable value. A beam is either a `Beam`, in a plane, or a `Beam3D`.

    ``beam[views]`` is the beam of some views, chosen by a slice, indices or a mask.

    Attributes
    ----------
    ndim : int
        The number of axes of the beam's grid and of its data: 2 or 3. The views are axis -2 of the data in both.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]
    _per_view: ClassVar[tuple[str, ...]] = ("angles",)
    ndim: ClassVar[int]

    angles: Tensor
    n_bins: int
    bin_size: float

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""

    @property
    def magnification(self) -> float:
        """How much larger a length at the rotation axis appears on the detector."""
        return 1.0

    @property
    def n_views(self) -> int:
        """The number of views."""
        return len(self.angles)

    @property
    def requires_grad(self) -> bool:
        """Whether the beam was built from tensors that require gradients."""
        return any(map(is_learnable, self._values()))

    def default_grid(self, size: int | None = None, pixel_size: float | None = None) -> Grid:
        """Return a grid with square slices that holds all that the beam sees.

        By default a pixel is one bin at the axis, and the grid is as wide as the detector or as the circle that a half
        fan sweeps. A volume is as high as the rows at the axis plus the orbit's climb, and is centred on them. A
        scan's grid follows the axis and the central row that preprocessing finds.

        An axis that is off by up to 5 bins (at least 5% and at most 20% of the width) changes nothing, and nor do rows
        that are offset by up to 5% of the height. Vectors that turn about another upright axis are centred on it. If
        the detector leans by over 30°, as in laminography, the grid holds each view's picture of a part at the origin.
        It then reaches up and down as far as all views see, but neither past the detector nor further than it is wide.

        An absurd grid, as from a wrong unit, is refused at once: one of over 2⁴⁰ pixels; one of over 2²⁶ with more
        than 16 along a side for each along the detector's longer side (the slices may be more by the rows of all
        views); and a `pixel_size` larger than all that the beam sees.
        """
        return self._grid_of(self._field(), size, pixel_size)

    def __getitem__(self, views: Any) -> Self:
        chosen = select_views(views, self.n_views)
        subset = copy.copy(self)
        for name in self._per_view:
            subset._set(name, getattr(self, name)[chosen])
        return subset

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BaseBeam) or type(other) is not type(self):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        rest = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.init and f.name not in self._per_view)
        return f"{type(self).__name__}({self.n_views} views, {', '.join(rest)})"

    @abstractmethod
    def _field(self) -> FieldOfView:
        """Return the space that the beam sees."""

    def _grid_of(self, field: FieldOfView, size: int | None, pixel_size: float | None) -> Grid:
        pixel = as_float(self.bin_size) / self.magnification
        if pixel_size is not None:
            pixel = as_float(as_length("pixel_size", pixel_size))
            if pixel > max(field.width, field.height) * (1 + 1e-9):
                raise ValueError(
                    f"pixel_size is {pixel:g}, but all that the scan sees is {field.width:g} wide. Check its unit."
                )
        across = field.width / pixel if size is None else check_count("size", size)
        return Grid(count_pixels((field.height / pixel, across, across)[-self.ndim :], self.shape), pixel, field.centre)

    def _values(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def _key(self) -> tuple[Any, ...]:
        return tuple(tuple(v.flatten().tolist()) if isinstance(v, Tensor) else v for v in self._values())

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


def select_views(views: Any, n_views: int) -> Tensor:
    """Return the indices of the views that a slice, an index, a list of indices or a mask chooses."""
    every = torch.arange(n_views, device="cpu")
    try:
        if isinstance(views, slice):
            chosen = torch.tensor(range(n_views)[views], dtype=torch.int64, device="cpu")
        else:
            chosen = every[views.cpu() if isinstance(views, Tensor) else views].reshape(-1)
    except IndexError as error:
        raise IndexError(f"cannot choose these views from {n_views}: {error}") from None
    if len(chosen) == 0:
        raise ValueError("a subset needs at least one view, but none was chosen.")
    return chosen
