"""Beams that are derived from others: with views that are joined, or moved one by one."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .beam import Beam
from .beam3d import Beam3D, VectorBeam3D
from .values import as_float


@dataclass(frozen=True, eq=False, repr=False)
class PencilBeam(Beam):
    """Views given by their pencils, on a detector of the shape that `source` has."""

    _per_view: ClassVar[tuple[str, ...]] = ("pencils", "angles")

    source: Beam
    pencils: Tensor
    angles: Tensor
    n_bins: int
    bin_size: float
    offset: float

    @property
    def magnification(self) -> float:
        return self.source.magnification

    def pencil(self) -> Tensor:
        return self.pencils

    def coordinates(self, positions: Tensor) -> Tensor:
        return self.source.coordinates(positions)


def moved_views(beam: Beam | Beam3D, shifts: Tensor, turns: Tensor) -> Beam | Beam3D:
    """Return the beam with each view's detector `shifts` bins further right, and its angle larger by `turns`.

    Examples
    --------
    >>> from torchtomo import ParallelBeam
    >>> moved = moved_views(ParallelBeam([0.0], 1, 2.0), torch.tensor([1.5]), torch.tensor([torch.pi / 2]))
    >>> moved.lines().round(decimals=6).abs().tolist()
    [[[0.0, 1.0, 3.0]]]
    """
    shifts, turns = shifts.double()[:, None], turns.double()[:, None]
    if isinstance(beam, Beam3D):
        first, centre, bin_step, row_step = beam.poses().unbind(1)
        poses = _turned(torch.stack([first, centre + shifts * bin_step, bin_step, row_step], 1), turns)
        return VectorBeam3D(poses.flatten(1), beam.n_rows, beam.n_bins, beam.kind)
    (base, sweep), pitch = beam.pencil().unbind(1), as_float(beam.bin_size)
    # On an arc this is exact at the centre only, which is enough for a few bins.
    pencils = _turned(torch.stack([base + beam.coordinates(shifts * pitch) * sweep, sweep], 1), turns)
    angles = beam.angles.detach().cpu() + turns[:, 0]
    return PencilBeam(beam, pencils, angles, beam.n_bins, pitch, as_float(beam.offset))


def _turned(vectors: Tensor, turns: Tensor) -> Tensor:
    x, y, z = vectors.unbind(-1)
    return torch.stack([x * turns.cos() - y * turns.sin(), x * turns.sin() + y * turns.cos(), z], -1)
