"""Recognise a round object by its shadows.

A limited arc never sees the edges that run across its rays. Many samples are turned or drilled, and if every shadow
is that of one circle, the rest of the outline is known too.
"""

import torch
from torch import Tensor

from ...geometry import Beam
from ...geometry.base import BaseBeam
from ...geometry.values import as_float
from ..prior import Circle
from ..readings import WeightedReadings

# Views: three tangents fix a circle, so a test needs several more.
_LEAST_VIEWS = 4
# Bins: a narrower detector has no room for air on both sides of a shadow.
_LEAST_BINS = 8
# Of the largest reading: a shadow begins here, unless the air is noisy.
_SHADOW_THRESHOLD = 0.05
# Median deviations of the air: a shadow begins above its noise.
_CLEAR_OF_NOISE = 5.0
# Of the largest reading: a higher threshold lies well inside the shadow, and gives too small a circle.
_HIGHEST_THRESHOLD = 0.12
# Of the radius: a turned part is rounder than this.
_TOLERANCE = 0.002
# Bins: the edge of a shadow cannot be placed better than this.
_LEAST_TOLERANCE = 0.3
# Of what a needle's shadows would stray: over a short arc every outline looks round, so the fit must beat that.
_DECISIVE = 0.25


def find_circle(beam: BaseBeam, readings: WeightedReadings) -> Circle | None:
    """Return the circle that casts the outer shadows in one image's readings, if there is one. A volume has none."""
    if not isinstance(beam, Beam):
        return None
    tangents = _tangents(beam, readings.b[0].cpu().double(), readings.used[0].cpu(), readings.largest)
    if len(tangents) < 2 * _LEAST_VIEWS:
        return None
    normals, distances = tangents[:, :2], tangents[:, 2]
    design = torch.cat([normals, torch.ones_like(distances)[:, None]], dim=1)
    solution = torch.linalg.lstsq(design, distances[:, None], driver="gelsd").solution[:, 0]
    x, y, radius = solution.tolist()
    stray = float((design @ solution - distances).square().mean().sqrt())
    # Over a short arc every outline looks round, so the fit must also be far better than that of a needle.
    along = (normals @ torch.linalg.svd(normals, full_matrices=False).Vh[0]).abs()
    allowed = max(_TOLERANCE * radius, _LEAST_TOLERANCE * as_float(beam.bin_size) / beam.magnification)
    return Circle(x, y, radius) if stray < min(allowed, _DECISIVE * radius * float(along.std())) else None


def _tangents(beam: Beam, b: Tensor, used: Tensor, largest: float) -> Tensor:
    """Return the rays that graze the object as ``(nx, ny, c)``, with normals that point away from it."""
    ends = b[:, [0, -1]]
    air = float(ends.median())
    deviation = float((ends - air).abs().median())
    threshold = air + max(_SHADOW_THRESHOLD * (largest - air), _CLEAR_OF_NOISE * deviation)
    lines, views, found = beam.lines().detach(), torch.arange(len(b), device="cpu"), []
    if beam.n_bins < _LEAST_BINS or threshold > _HIGHEST_THRESHOLD * largest:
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
