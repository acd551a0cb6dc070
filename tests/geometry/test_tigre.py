"""The expected readings are chords of a ball, along rays that are placed one by one in TIGRE's own frame."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchtomo as tt

BALL, RADIUS, ANGLES = np.array([3.0, -2.0, 1.5]), 5.0, 0.3 + np.arange(5) * 1.1
PLAIN = {"DSO": 60.0, "DSD": 100.0, "nDetector": (26, 30), "dDetector": (1.5, 1.25), "mode": "cone"}
PLAIN |= {"nVoxel": (20, 28, 24), "dVoxel": (1.0, 0.75, 0.9)}
VARYING = np.random.default_rng(0).uniform(-1, 1, (5, 3))


def turned(points, axis, angle):
    a, b = (axis + 1) % 3, (axis + 2) % 3
    result = points.copy()
    result[..., a] = np.cos(angle) * points[..., a] - np.sin(angle) * points[..., b]
    result[..., b] = np.sin(angle) * points[..., a] + np.cos(angle) * points[..., b]
    return result


def steps(counts, sizes):
    return np.meshgrid(*((np.arange(n) - (n - 1) / 2) * d for n, d in zip(counts, sizes, strict=True)), indexing="ij")


def tigre_scan(geo, angles):
    """Return the projections and the volume of a ball that lies at BALL from the volume's centre."""
    views = []
    for index, (first, second, third) in enumerate(angles if angles.ndim == 2 else np.outer(angles, [1, 0, 0])):

        def field(name, width, index=index):
            return np.broadcast_to(np.reshape(geo.get(name, np.zeros(width)), (-1, width)), (len(angles), width))[index]

        v, u = steps(geo["nDetector"], geo["dDetector"])
        pixels = np.stack([0 * u, u, v], -1)
        for axis, angle in enumerate(field("rotDetector", 3)):
            pixels = turned(pixels, axis, angle)
        (origin,), (detector,) = field("DSO", 1), field("DSD", 1)
        pixels += [origin - detector, *field("offDetector", 2)[::-1]]
        ends = np.stack([pixels, 0 * pixels + [origin, 0, 0] if geo["mode"] == "cone" else pixels + np.eye(3)[0]])
        ends = turned(turned(turned(ends, 2, third), 1, second), 2, first) - field("offOrigin", 3)[::-1]
        ends += field("COR", 1) * np.array([-np.sin(first), np.cos(first), 0])
        ray = ends[1] - ends[0]
        miss = np.linalg.norm(np.cross(BALL - ends[0], ray), axis=-1) / np.linalg.norm(ray, axis=-1)
        views.append(2 * np.sqrt((RADIUS**2 - miss**2).clip(0)))
    points = np.stack(steps(geo["nVoxel"], geo["dVoxel"])[::-1], -1)
    return np.stack(views), (0.5 + RADIUS - np.linalg.norm(points - BALL, axis=-1)).clip(0, 1)


@pytest.mark.parametrize(
    ("more", "angles", "kind"),
    [
        ({}, ANGLES, tt.ConeBeam),
        ({"offDetector": (3, -4), "offOrigin": (1, 2, -3), "rotDetector": (0.2, 0, 0)}, ANGLES, tt.ConeBeam),
        ({"offOrigin": np.outer(ANGLES, [1.2, 0, 0])}, ANGLES, tt.ConeBeam),
        ({"COR": 2.5}, ANGLES, tt.VectorBeam3D),
        ({"rotDetector": (0.2, -0.3, 0.4), "offDetector": (3, -4)}, ANGLES, tt.VectorBeam3D),
        ({"offOrigin": VARYING, "offDetector": VARYING[:, :2], "DSO": 60 + 5 * VARYING[:, 0]}, ANGLES, tt.VectorBeam3D),
        ({"COR": VARYING[:, 1]}, 3 * VARYING, tt.VectorBeam3D),
        ({"mode": "parallel", "COR": 2.0}, ANGLES, tt.VectorBeam3D),
    ],
)
def test_tigres_volume_as_it_is_projects_to_the_converted_data(more, angles, kind):
    projections, volume = tigre_scan(PLAIN | more, angles)
    b, beam, grid = tt.from_tigre(projections, SimpleNamespace(**PLAIN | more), angles)
    assert type(beam) is kind
    exact = tt.simulation.ball(RADIUS, centre=tuple(grid.centre + BALL * [1, -1, -1])).project(beam)
    torch.testing.assert_close(b.float(), exact.float(), atol=0.02, rtol=0)
    assert (tt.Projector(beam, grid)(torch.from_numpy(volume).float()) - b).norm() < 0.1 * b.norm()


def test_a_geometry_that_tigre_has_checked_is_the_same():
    checked = {"DSO": np.full(5, 60, np.float32), "offDetector": np.zeros((5, 3)), "COR": np.zeros((5, 1))}
    checked |= {"sDetector": (39, 37.5), "dDetector": None, "mode": None}
    assert tt.from_tigre(None, PLAIN | checked, ANGLES) == tt.from_tigre(None, PLAIN, ANGLES)


@pytest.mark.parametrize(
    ("more", "shape", "message"),
    [
        ({}, (26, 30, 5), "MATLAB"),
        ({"DSO": None}, (5, 26, 30), "has no DSO"),
        ({"sVoxel": (20, 20, 20)}, (5, 26, 30), "but sVoxel is"),
        ({"nVoxel": (20, 20)}, (5, 26, 30), "nVoxel must be 3 positive"),
        ({"offOrigin": np.zeros((4, 3))}, (5, 26, 30), "offOrigin has shape"),
        ({"mode": "fan"}, (5, 26, 30), "mode must be"),
    ],
)
def test_a_bad_geometry_is_explained(more, shape, message):
    with pytest.raises(ValueError, match=message):
        tt.from_tigre(np.zeros(shape), PLAIN | more, ANGLES)
