"""A copy of a cone scan that is small enough to try many geometries on."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ....geometry import ConeBeam
from ....geometry.values import as_float
from ...scan import Scan
from ..selection import with_views

_READINGS_AT_ONCE = 2**23


class Pose(NamedTuple):
    """A change to a cone beam: its detector moves right and up by lengths, and rolls by radians."""

    right: float = 0.0
    roll: float = 0.0
    up: float = 0.0
    is_reversed: bool = False

    def applied(self, beam: ConeBeam) -> ConeBeam:
        beam = beam.shifted(self.right, self.up)
        return replace(
            beam, roll=as_float(beam.roll) + self.roll, angles=-beam.angles if self.is_reversed else beam.angles
        )


class Band(NamedTuple):
    """Neighbouring detector rows, ``(rows, views, bins)``, with their beam."""

    b: Tensor
    beam: ConeBeam

    def binned(self, factor: int) -> "Band":
        rows = min(factor, self.beam.n_rows)
        if factor == 1:
            return self
        return Band(avg_pool2d(self.b.transpose(0, 1), (rows, factor)).transpose(0, 1), self.beam.binned(factor, rows))


def read_bands(scan: Scan, views: Tensor, rows: list[range], factor: int) -> list[Band]:
    """Read some views of some runs of rows, with `factor` rows and bins merged into one."""
    scan = scan if len(views) == scan.beam.n_views else with_views(scan, views, {})
    at_once = factor * math.ceil(4 * _READINGS_AT_ONCE / factor / max(scan._bytes_read, 1))
    bands = []
    for run in rows:
        stop = run.stop - len(run) % min(factor, len(run))
        parts = (
            _read(scan, start, min(start + at_once, stop)).binned(factor) for start in range(run.start, stop, at_once)
        )
        beam = _rows_of(scan, run.start, stop).binned(factor, min(factor, len(run)))
        bands.append(Band(torch.cat([part.b for part in parts]), beam))
    return bands


def _read(scan: Scan, start: int, stop: int) -> Band:
    b = scan._source.read(range(start, stop)).sinogram
    return Band(b.detach().to("cpu", torch.float32), _rows_of(scan, start, stop))


def _rows_of(scan: Scan, start: int, stop: int) -> ConeBeam:
    assert isinstance(scan.beam, ConeBeam)
    return scan.beam.cropped(slice(start, stop))
