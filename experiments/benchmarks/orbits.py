"""Time `fbp` on each kind of orbit beside FDK on a circle, and measure how a uniform solid reads.

python experiments/benchmarks/orbits.py [SIZE VIEWS]
"""

import sys
from dataclasses import replace
from functools import partial

import torch
from cone import cone, laminography
from timing import best_times, print_table

import torchtomo as tt
from torchtomo.simulation import Cylinder, Phantom, ball

MARGIN = 4  # voxels below the surface that are left out


def helix(size, views, pitch):
    """Return a helix that climbs past the whole volume. The pitch is in heights of its detector."""
    beam = cone(size, views)
    return replace(beam, angles=beam.angles * 2 / pitch, n_rows=size // 2, rise=pitch * size / 2, height=None)


def leaning_cone(size, views, degrees):
    ray, _, along, down = laminography(size, views, degrees).poses().unbind(1)
    return tt.VectorBeam3D(torch.cat([3 * size * ray, -3 * size * ray, 2 * along, 2 * down], 1), size, size)


def onto_a_table(beam):
    """Give a cone a level detector that does not turn, and is half as wide again."""
    poses = beam.poses().clone()
    poses[:, 2:] = poses.new_tensor([[3, 0, 0], [0, -3, 0]])
    return tt.VectorBeam3D(poses.flatten(1), beam.n_rows, beam.n_bins)


def c_arm(size, views):
    """Return a turn of 220° whose source strays by 5% of its distance, and sags by 3% of the detector's height."""
    beam = cone(size, views)
    beam = replace(beam, angles=beam.angles * 220 / 360)
    poses = beam.poses().clone()
    poses[:, 0] *= 1 + 0.05 * (3 * beam.angles).sin()[:, None]
    poses[:, :2, 2] += 0.03 * size * (2 * beam.angles).cos()[:, None]
    return tt.VectorBeam3D(poses.flatten(1), size, size)


def main(size=192, views=240):
    grid = tt.Grid((size,) * 3)
    beams = {
        "A circle": cone(size, views),
        **{f"A helix of pitch {pitch}": helix(size, round(views * 2 / pitch), pitch) for pitch in (0.5, 1, 1.4)},
        **{f"Laminography at {degrees}°": leaning_cone(size, views, degrees) for degrees in (30, 45, 60, 70)},
        "The same at 30°, parallel rays": laminography(size, views, 30),
        "A cone at 45° onto a level detector that stands still": onto_a_table(leaning_cone(size, views, 45)),
        "A C-arm that wobbles": c_arm(size, views),
    }
    centre = 0.04 * size, -0.03 * size, 0.02 * size

    def solids(less):
        return ball(0.3 * size - less, 1.0, centre=centre), Phantom(
            [Cylinder(1.0, (0.35 * size - less, 0.2 * size - less, 9 * size), centre, (0, 0, 0.5))]
        )

    # The rod is judged at the heights that all views see.
    cores = [solid.image(grid, oversample=1) > 0 for solid in solids(MARGIN)]
    cores[1] &= (grid.centres()[2].abs() < 0.1 * size)[:, None, None]

    def rows():
        for name, beam in beams.items():
            A, circle = (tt.Projector(one, grid) for one in (beam, cone(size, beam.n_views).resized(beam.n_rows, size)))
            data = [solid.project(beam) for solid in solids(0)]
            errors = [(tt.fbp(A, b)[core] - 1) * 100 for b, core in zip(data, cores, strict=True)]
            calls = {"own": partial(tt.fbp, A, data[0]), "FDK": partial(tt.fbp, circle, torch.ones(circle.data_shape))}
            times = best_times(calls, seconds=0)
            yield name, *(f"{e.mean():+.1f} / {e.abs().max():.1f}" for e in errors), times["own"] / times["FDK"]

    print_table(["Orbit", "A ball: mean / largest error, %", "A rod along the axis", "Time over FDK's"], rows())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
