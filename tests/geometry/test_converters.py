import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import Ellipse, Phantom

astra = pytest.importorskip("astra")
transform = pytest.importorskip("skimage.transform")

ANGLES = np.array([0.1, 0.9, 2.0, 4.1])
IMAGE = np.random.default_rng(0).random((12, 16), np.float32)
CONE = astra.create_proj_geom("cone", 0.8, 0.7, 31, 41, ANGLES, 40, 25)
PARALLEL3D = astra.create_proj_geom("parallel3d", 0.6, 0.5, 31, 41, ANGLES)


def astra_sinogram(rays, pixels):
    handle = astra.create_projector("line_fanflat" if "fan" in rays["type"] else "line", rays, pixels)
    return astra.create_sino(IMAGE, handle)[1]


@pytest.mark.parametrize("window", [(), (-4, 4, -3, 3), (-1, 7, -4, 2)])
@pytest.mark.parametrize("shift", [None, 1.3])
@pytest.mark.parametrize("kind", [("parallel",), ("fanflat", 40, 25)])
def test_from_astra(kind, shift, window):
    rays, pixels = astra.create_proj_geom(kind[0], 0.8, 21, ANGLES, *kind[1:]), astra.create_vol_geom(12, 16, *window)
    if shift:
        rays = astra.geom_postalignment(rays, shift)
    np.testing.assert_allclose(
        tt.Projector(*tt.from_astra(rays, pixels))(IMAGE), astra_sinogram(rays, pixels), atol=1e-3
    )


@pytest.mark.parametrize("offset", [0, -1.3])
@pytest.mark.parametrize("fan", [False, True])
def test_to_astra_and_back(fan, offset):
    distances = {"source_to_origin": 40, "source_to_detector": 65} if fan else {}
    beam = (tt.FanBeam if fan else tt.ParallelBeam)(ANGLES, 21, 0.8, offset=offset, **distances)
    grid = tt.Grid((12, 16), 0.5, (1.0, -2.0))
    b = tt.Projector(beam, grid)(IMAGE)
    np.testing.assert_allclose(b, astra_sinogram(*tt.to_astra(beam, grid)), atol=1e-3)
    np.testing.assert_allclose(b, tt.Projector(*tt.from_astra(*tt.to_astra(beam, grid)))(IMAGE), atol=1e-5)


def test_pixels_that_are_not_square():
    """ASTRA's line model gives a ray through such pixels a wrong length, and its strip model nearly the right one."""
    beam, grid = tt.ParallelBeam(ANGLES, 21, 0.8), tt.Grid((12, 16), (0.875, 0.5), (3.0, -1.5))
    rays, pixels = tt.to_astra(beam, grid)
    theirs = astra.create_sino(IMAGE, astra.create_projector("strip", rays, pixels))[1]
    assert np.linalg.norm(tt.Projector(beam, grid, "strip")(IMAGE).numpy() - theirs) < 0.02 * np.linalg.norm(theirs)
    assert tt.from_astra(rays, pixels) == (beam, grid)


def shadow_of_voxel(rays, voxels, index):
    """Where a voxel falls in each view, as (row, bin). ASTRA needs a GPU for volumes, so this is by its manual."""
    window, counts = voxels["option"], astra.geom_size(voxels)
    point = [
        np.interp(i + 0.5, [0, count], [window[f"WindowMin{axis}"], window[f"WindowMax{axis}"]])
        for i, count, axis in zip(index, counts, "ZYX", strict=True)
    ][::-1]
    first, centre, u, v = astra.geom_2vec(rays)["Vectors"].reshape(-1, 4, 3).transpose(1, 0, 2)
    ray = point - first if "cone" in rays["type"] else first
    steps = np.linalg.solve(np.stack([v, u, ray], -1), (point - centre)[..., None])[:, :2, 0]
    return steps + (np.array(astra.geom_size(rays)[::2]) - 1) / 2


def check_shadow(A, rays, voxels):
    index = np.array([4, 5, 11])
    blob = np.exp(-np.square(np.indices(astra.geom_size(voxels)).T - index).sum(-1).T / 3)
    b = A(blob).numpy()
    assert b.shape == astra.geom_size(rays)
    moments = np.stack([np.arange(len(b)) @ b.sum(2), b.sum(0) @ np.arange(b.shape[2])], 1)
    np.testing.assert_allclose(moments / b.sum((0, 2))[:, None], shadow_of_voxel(rays, voxels, index), atol=0.03)


@pytest.mark.parametrize("window", [(-4, 4, -3.5, 3.5, -3, 3), (-3, 5, -5, 2, -2, 4), (-3, 6, -5, 2, -1, 5.6)])
@pytest.mark.parametrize("shift", [None, (1.3, -2.1)])
@pytest.mark.parametrize("rays", [CONE, PARALLEL3D], ids=["cone", "parallel"])
def test_from_astra_in_3d(rays, shift, window):
    rays, voxels = astra.geom_postalignment(rays, shift) if shift else rays, astra.create_vol_geom(14, 16, 12, *window)
    check_shadow(tt.Projector(*tt.from_astra(rays, voxels)), rays, voxels)


def test_to_astra_and_back_in_3d():
    crooked = {"offset": 0.7, "row_offset": -1.1, "roll": 0.1, "tilt": 0.2, "rise": 2.0}
    beam = tt.ConeBeam(ANGLES, 31, 41, 0.8, source_to_origin=40, source_to_detector=65, **crooked)
    grid = tt.Grid((12, 14, 16), (0.5625, 0.4375, 0.5), (1.0, -0.5, 0.25))
    rays, voxels = tt.to_astra(beam, grid)
    check_shadow(tt.Projector(beam, grid), rays, voxels)
    assert tt.from_astra(rays, voxels) == (beam.to_vectors(), grid)
    handles = [astra.data3d.create("-sino", rays), astra.data3d.create("-vol", voxels)]
    assert [astra.data3d.get(handle).shape for handle in handles] == [beam.shape, grid.shape]
    astra.data3d.delete(handles)


def test_the_geometries_that_astra_hands_back():
    for store, rays, volume, expected in [
        (
            astra.data2d,
            astra.create_proj_geom("parallel", 1, 4, ANGLES),
            (4, 6, -1, 2, 0, 1),
            ((0.25, 0.5), (0.5, 0.5)),
        ),
        (astra.data3d, CONE, (4, 6, 8, -1, 2, 0, 1, -8, 0), ((1, 0.25, 0.5), (0.5, -0.5, 4))),
        (astra.data3d, CONE, (3, 7, 9, -0.35, 0.35, -0.15, 0.15, -0.45, 0.45), (pytest.approx(0.1), (0, 0, 0))),
    ]:
        handles = [store.create("-sino", rays), store.create("-vol", astra.create_vol_geom(*volume))]
        _, grid = tt.from_astra(*map(store.get_geometry, handles))
        store.delete(handles)
        assert (grid.pixel_size, grid.centre) == expected


@pytest.mark.parametrize("kind", [("cone", 100, 0), ("parallel3d",)])
def test_fbp_takes_the_circles_of_astra(kind):
    rays = astra.create_proj_geom(kind[0], 1, 1, 20, 24, np.arange(40) * np.pi / 20, *kind[1:])
    beam, grid = tt.from_astra(rays, astra.create_vol_geom(20, 20, 16))
    b = tt.simulation.ball(4.0, 0.5, centre=(3, -2, 1)).project(beam)
    volume = tt.fbp(tt.Projector(beam, grid), b, backend="torch")
    assert volume[5:9, 10:14, 11:15].mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize("size", [32, 33])
def test_from_skimage(size, circle):
    row, col = np.mgrid[:size, :size]
    image, theta = np.maximum(1 - ((row - 12) ** 2 + (col - 19) ** 2) / 49, 0) ** 2, np.arange(0, 360, 25.0)
    b, beam, grid = tt.from_skimage(transform.radon(image, theta, circle), theta, size=size)
    # Half a pixel of shift makes an error of more than 10%.
    assert (tt.Projector(beam, grid, "joseph")(image) - b).norm() < 0.01 * b.norm()


@pytest.mark.parametrize("size", [48, 49])
def test_to_skimage(size):
    beam, grid = (
        tt.ParallelBeam(np.arange(90) * np.pi / 90, 80, 0.4, offset=0.7),
        tt.Grid((size, size), 0.5, (1.2, -0.9)),
    )
    b = Phantom([Ellipse(0.5, (4, 6), (3, -2))]).project(beam)
    image = transform.iradon(*tt.to_skimage(b, beam, grid), output_size=size)
    body, (x, y) = np.where(image > 0.1, image, 0), grid.centres()
    assert np.median(image[image > 0.4]) == pytest.approx(0.5, abs=0.005)
    assert [body.sum(0) @ x.numpy(), body.sum(1) @ y.numpy()] / body.sum() == pytest.approx([3, -2], abs=0.03)


def test_what_cannot_be_converted_is_refused():
    rays, pixels = astra.create_proj_geom("parallel", 1, 4, ANGLES), astra.create_vol_geom(4, 4)
    arc = tt.FanBeam([0], 4, source_to_origin=9, source_to_detector=9, detector="arc")
    for call, message in [
        (lambda: tt.from_astra(pixels, rays), "projection geometry first"),
        (lambda: tt.from_astra(rays, astra.create_vol_geom(4, 4, 4)), "3D"),
        (lambda: tt.from_astra(rays, astra.create_vol_geom(4, 4, 1, -1, -2, 2)), "from 1 to -1 along X"),
        (lambda: tt.from_astra(rays | {"type": "cone"}, pixels), "is 'cone', which needs a 3D one"),
        (lambda: tt.from_astra(rays | {"type": "cyl_cone_vec"}, pixels), "but is 'cyl_cone_vec'"),
        (lambda: tt.to_skimage(torch.ones(1, 4), tt.ParallelBeam([0], 4), tt.Grid((4, 4), (1, 2))), "only square"),
        (lambda: tt.to_astra(arc, tt.Grid((4, 4, 4))), "needs a grid of 2 axes"),
        (lambda: tt.to_astra(arc, tt.Grid((4, 4))), "no arc detector"),
        (lambda: tt.to_skimage(torch.ones(1, 4), arc, tt.Grid((4, 4))), "only parallel"),
        (lambda: tt.from_skimage(np.ones((4, 3)), [0, 90]), "has 3 views"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
