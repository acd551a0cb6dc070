"""What all beams share."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import Field, fields
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..arguments import check_count
from .grid import Grid
from .values import as_angles, as_float, as_length, is_learnable, on_cpu


class Beam(ABC):
    """The rays of a scan: ``n_views`` views of ``n_bins`` bins each.

    A line ``nx * x + ny * y = c`` is written ``(nx, ny, c)``. The rays of one view all pass through the source, or
    are parallel, so they form a pencil: ``base + u * sweep`` for two fixed triples and a coordinate ``u`` along the
    detector. A beam supplies `pencil` and `coordinates`, and the projectors need nothing else from it.

    ``beam[views]`` is the beam of some views, chosen by a slice, indices or a mask.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]
    _per_view: ClassVar[tuple[str, ...]] = ("angles",)

    angles: Tensor
    n_bins: int
    bin_size: float
    offset: float | Tensor

    @abstractmethod
    def pencil(self) -> Tensor:
        """Return each view's ``base`` and ``sweep`` as a float64 tensor of shape (views, 2, 3)."""

    def coordinates(self, positions: Tensor) -> Tensor:
        """Return the pencil coordinate ``u`` of positions measured along the detector."""
        return positions

    @property
    def magnification(self) -> float:
        """How much larger a length at the rotation axis appears on the detector."""
        return 1.0

    @property
    def n_views(self) -> int:
        """The number of views."""
        return len(self.angles)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a sinogram: (views, bins)."""
        return self.n_views, self.n_bins

    @property
    def requires_grad(self) -> bool:
        """Whether the beam was built from tensors that require gradients."""
        return any(map(is_learnable, self._values()))

    def bin_centres(self) -> Tensor:
        """Return the position of each bin's centre along the detector, in float64."""
        bins = torch.arange(self.n_bins, dtype=torch.float64, device="cpu")
        return (bins - (self.n_bins - 1) / 2) * on_cpu(self.bin_size) + on_cpu(self.offset).reshape(())

    def lines(self) -> Tensor:
        """Return each bin's central ray as ``(nx, ny, c)`` with a unit normal: float64, (views, bins, 3)."""
        base, sweep = self.pencil()[:, :, None].unbind(1)
        lines = base + self.coordinates(self.bin_centres())[:, None] * sweep
        return lines / lines[..., :2].norm(dim=-1, keepdim=True)

    def default_grid(self, size: int | None = None, pixel_size: float | None = None) -> Grid:
        """Return a square grid. By default a pixel is one bin at the axis, and the grid is as wide as the detector."""
        bin_at_axis = as_float(self.bin_size) / self.magnification
        pixel = bin_at_axis if pixel_size is None else as_length("pixel_size", pixel_size)
        if size is None:
            size = math.ceil(self.n_bins * bin_at_axis / pixel * (1 - 1e-12))
        size = check_count("size", size)
        return Grid((size, size), pixel)

    def __getitem__(self, views: Any) -> Self:
        chosen = select_views(views, self.n_views)
        subset = copy.copy(self)
        for name in self._per_view:
            subset._set(name, getattr(self, name)[chosen])
        return subset

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Beam) or type(other) is not type(self):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        rest = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.init and f.name not in self._per_view)
        return f"{type(self).__name__}({self.n_views} views, {', '.join(rest)})"

    def _values(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    def _key(self) -> tuple[Any, ...]:
        return tuple(tuple(v.flatten().tolist()) if isinstance(v, Tensor) else v for v in self._values())

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _coerce_detector(self) -> None:
        self._set("angles", as_angles(self.angles))
        self._set("n_bins", check_count("n_bins", self.n_bins))
        self._set("bin_size", as_length("bin_size", self.bin_size))
        self._set("offset", as_length("offset", self.offset, positive=False))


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
