"""What laminography adds to filtered back-projection, for the planes that its source never meets.

Those planes lie nearly across the axis. Without them a ball reads only the cosine of the rays' elevation, times its
attenuation. The sum along a detector row measures a plane on the rim of this missing cone. Those within it are
taken to be alike, as in Zhu, Starman and Fahrig, "An efficient estimation method for reducing the axial intensity drop
in circular cone-beam CT". Joined with Hu's term, which FDK leaves out of the planes that are measured, each row gains

    -1 / (4π² L) d/dε [(1 - cos ε) R']

for each radian of the orbit. Its plane has the elevation ε, the distance L from the source to the object, and the
derivative R' of its integral along its normal. That is exact for a ball, and zero for a prism along the axis.
"""

import math

import torch
from torch import Tensor

from .orbit import Orbit
from .redundancy import rise

# The planes are alike only in coarse detail, and the sums are noisy. So they are blurred by this share of the rows.
_BLUR, _LEAST_BLUR = 1 / 50, 1.0
# The wider the cone, the less its rim says of it. The term fades between these elevations.
_TRUSTED, _USELESS = math.radians(45), math.radians(75)


def row_terms(orbit: Orbit) -> Tensor:
    """Return the matrix that takes the sums along the rows of a weighted view to what each row gains once filtered."""
    v = orbit.row_heights()
    between = (v[1:] + v[:-1]) / 2
    if orbit.distance == math.inf:
        stretch, scale = 1 / math.cos(orbit.lean - orbit.elevation) ** 2, torch.ones_like(v)
        factors = torch.full_like(between, (1 - math.cos(orbit.elevation)) * stretch)
    else:
        slopes, scale = between / orbit.distance, (1 + (v / orbit.distance) ** 2).sqrt()
        # The kernels divide by the depth twice. It is made up for as it is on the axis.
        ahead = (orbit.distance * math.cos(orbit.lean) - v * math.sin(orbit.lean)) / (
            orbit.distance * orbit.speeds().mean()
        )
        scale = scale / ahead.clamp(min=0.5)
        factors = (1 - (orbit.lean + slopes.atan()).cos()) * (1 + slopes**2)
    units = torch.eye(len(v), dtype=torch.float64, device="cpu")
    terms = torch.nn.functional.pad((units.diff() * factors).diff(), (1, 1)) * scale
    width = max(_LEAST_BLUR, _BLUR * len(v))
    terms = terms @ (-(((v[:, None] - v) / orbit.row_size / width) ** 2) / 2).exp() / (width * math.sqrt(math.tau))
    terms = terms * rise(v.new_tensor((_USELESS - abs(orbit.elevation)) / (_USELESS - _TRUSTED)))
    # The weights of the views sum to half a turn, and have the source's speed as a factor.
    return -terms * orbit.plane.bin_size / (2 * math.pi**2 * orbit.row_size**2 * orbit.speeds().mean())
