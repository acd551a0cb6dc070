"""Recognise a round object by its shadows.

A limited arc never sees the edges that run across its rays. Many samples are turned or drilled, and if every shadow
is that of one circle, the rest of the outline is known too.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry import Beam, Grid
from ...geometry.values import as_float
from .noise import largest_reading

_LEAST_VIEWS = 4
_CLEAR = 5  # median deviations of the air: a shadow begins above that
_HIGHEST_THRESHOLD = 0.12  # of the largest reading; a higher one lies well inside the shadow
_TOLERANCE = 0.002  # of the radius: how far shadows may stray from the circle's
_DECISIVE = 0.25  # of what the shadows of two opposite corners would stray


@dataclass(frozen=True)
class Circle:
    """A centre and a radius, in the length unit of the scan."""

    x: float
    y: float
    radius: float

    def distance(self, grid: Grid) -> Tensor:
        """Return how far each pixel's centre lies outside the circle, in pixels."""
        x, y = grid.centres()
        return (torch.hypot(x - self.x, y[:, None] - self.y) - self.radius) / grid.pixel_size


def find_circle(beam: Beam, b: Tensor, used: Tensor) -> Circle | None:
    """Return the circle that casts the outer shadows in the sinogram `b`, if there is one."""
    tangents = _tangents(beam, b.cpu().double(), used.cpu())
    if len(tangents) < 2 * _LEAST_VIEWS:
        return None
    normals, distances = tangents[:, :2], tangents[:, 2]
    design = torch.cat([normals, torch.ones_like(distances)[:, None]], dim=1)
    solution = torch.linalg.lstsq(design, distances[:, None], driver="gelsd").solution[:, 0]
    x, y, radius = solution.tolist()
    stray = float((design @ solution - distances).square().mean().sqrt())
    # Over a short arc every outline looks round, so the fit must also be far better than that of a needle.
    along = (normals @ torch.linalg.svd(normals, full_matrices=False).Vh[0]).abs()
    allowed = max(_TOLERANCE * radius, 0.3 * as_float(beam.bin_size) / beam.magnification)
    return Circle(x, y, radius) if stray < min(allowed, _DECISIVE * radius * float(along.std())) else None


def _tangents(beam: Beam, b: Tensor, used: Tensor) -> Tensor:
    """Return the rays that graze the object as ``(nx, ny, c)``, with normals that point away from it."""
    ends = b[:, [0, -1]]
    air, largest = float(ends.median()), largest_reading(b, used)
    threshold = air + max(0.05 * (largest - air), _CLEAR * float((ends - air).abs().median()))
    lines, views, found = beam.lines().detach(), torch.arange(len(b)), []
    if beam.n_bins < 8 or threshold > _HIGHEST_THRESHOLD * largest:
        return lines.new_zeros(0, 3)
    for values, valid, rays in ((b, used, lines), (b.flip(1), used.flip(1), lines.flip(1))):
        dark = (values > threshold).unfold(1, 3, 1).all(-1)
        inner = dark.int().argmax(1)
        outer = (inner - 1).clamp(min=0)
        seen = dark.any(1) & (inner > 0) & valid[views, outer]
        share = (threshold - values[views, outer]) / (values[views, inner] - values[views, outer])
        ray = rays[views, outer].lerp(rays[views, inner], share[:, None])
        outwards = (rays[views, outer, 2] - rays[views, inner, 2]).sign()
        found.append((ray * outwards[:, None])[seen])
    return torch.cat(found)
