"""Beams given view by view as vectors."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

import torch
from torch import Tensor

from ..arguments import check_count
from .beam import Beam
from .parallel import ParallelBeam
from .values import as_table, on_cpu

_MOST_MISPLACED = 0.01  # bins; room for vectors that were rounded


@dataclass(frozen=True, eq=False, repr=False)
class VectorBeam(Beam):
    """A flat detector and a source, placed freely in each view.

    Parameters
    ----------
    vectors : array of shape (views, 6)
        For each view, as in ASTRA's ``parallel_vec`` and ``fanflat_vec``: the rays' direction or the source's
        position (x, y), the detector's centre (x, y), and the step from one bin to the next (x, y).
    n_bins : int
        The number of detector bins.
    kind : {"parallel", "fan"}
        Whether the first vector is a direction or a source.

    Attributes
    ----------
    angles, bin_size
        The direction of the detector in each view, and the mean length of the step between bins.

    Examples
    --------
    >>> beam = VectorBeam([[0, 1, 0.5, 0, 2, 0]], n_bins=2, kind="parallel")
    >>> beam.lines()[0, :, 2].tolist()  # vertical rays at these x
    [-0.5, 1.5]
    """

    _per_view: ClassVar[tuple[str, ...]] = ("vectors", "angles")

    vectors: Tensor
    n_bins: int
    kind: Literal["parallel", "fan"]
    angles: Tensor = field(init=False)
    bin_size: float = field(init=False)
    offset: float | Tensor = field(init=False, default=0.0)

    def __post_init__(self) -> None:
        self._set("vectors", as_table("vectors", self.vectors))
        self._set("n_bins", check_count("n_bins", self.n_bins))
        if self.vectors.ndim != 2 or self.vectors.shape[1] != 6 or len(self.vectors) == 0:
            raise ValueError(f"vectors must have shape (views, 6), but have shape {tuple(self.vectors.shape)}.")
        if self.kind not in ("parallel", "fan"):
            raise ValueError(f"kind must be 'parallel' or 'fan', but is {self.kind!r}.")
        ray, step = (vector.detach() for vector in self._central_ray_and_step())
        edge_on = _dot(_normal(ray), step).abs() <= 1e-12 * ray.norm(dim=1) * step.norm(dim=1)
        if edge_on.any():
            raise ValueError(
                f"the rays of view {int(edge_on.nonzero()[0])} do not cross its detector. Check its vectors."
            )
        self._set("angles", torch.atan2(step[:, 1], step[:, 0]))
        self._set("bin_size", float(step.norm(dim=1).mean()))

    @property
    def magnification(self) -> float:
        if self.kind == "parallel":
            return 1.0
        ray, step = self._central_ray_and_step()
        source = on_cpu(self.vectors)[:, :2]
        return float((_dot(ray, _normal(step)).abs().mean() / _dot(source, _normal(step)).abs().mean()).detach())

    def pencil(self) -> Tensor:
        first, centre, _ = on_cpu(self.vectors).split(2, dim=1)
        ray, step = self._central_ray_and_step()
        normal, step = _normal(ray), step / self.bin_size
        base = torch.cat([normal, _dot(normal, centre)[:, None]], dim=1)
        if self.kind == "parallel":
            sweep = torch.cat([torch.zeros_like(normal), _dot(normal, step)[:, None]], dim=1)
        else:
            sweep = torch.cat([_normal(step), _dot(_normal(step), first)[:, None]], dim=1)
        return torch.stack([base, sweep], dim=1)

    def _central_ray_and_step(self) -> tuple[Tensor, Tensor]:
        first, centre, step = on_cpu(self.vectors).split(2, dim=1)
        return (first if self.kind == "parallel" else centre - first), step


def as_parallel(beam: VectorBeam) -> tuple[ParallelBeam, tuple[float, float]] | None:
    """Return the `ParallelBeam` that has these rays when it turns about a point, and that point, if there is one."""
    if beam.kind != "parallel":
        return None
    base, sweep = beam.pencil().detach().unbind(1)
    length = base[:, :2].norm(dim=1)
    steps = sweep[:, 2] * beam.bin_size / length
    normals, middles = (base * (steps.sign() / length)[:, None]).split(2, dim=1)
    step = steps.abs().mean().item()
    terms = torch.cat([normals, torch.ones_like(middles)], dim=1)
    fit = torch.linalg.lstsq(terms, middles, driver="gelsd").solution
    misplaced = (terms @ fit - middles).abs().max() + (steps.abs() - step).abs().max() * beam.n_bins / 2
    if misplaced > _MOST_MISPLACED * step:
        return None
    x, y, offset = fit.flatten().tolist()
    return ParallelBeam(normals[:, 1].atan2(normals[:, 0]), beam.n_bins, step, offset), (x, y)


def _normal(vectors: Tensor) -> Tensor:
    return torch.stack([vectors[:, 1], -vectors[:, 0]], dim=1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=1)
