import numpy as np
import pytest
import torch

import torchtomo as tt
from torchtomo.simulation import Ellipse, Phantom

astra = pytest.importorskip("astra")
transform = pytest.importorskip("skimage.transform")

ANGLES = np.array([0.1, 0.9, 2.0, 4.1])
IMAGE = np.random.default_rng(0).random((12, 16), np.float32)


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
    grid = tt.Grid((12, 16), 0.5)
    b = tt.Projector(beam, grid)(IMAGE)
    np.testing.assert_allclose(b, astra_sinogram(*tt.to_astra(beam, grid)), atol=1e-3)
    np.testing.assert_allclose(b, tt.Projector(*tt.from_astra(*tt.to_astra(beam, grid)))(IMAGE), atol=1e-5)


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
    beam, grid = tt.ParallelBeam(np.arange(90) * np.pi / 90, 80, 0.4, offset=0.7), tt.Grid((size, size), 0.5)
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
        (lambda: tt.from_astra(rays, astra.create_vol_geom(4, 4, -1, 1, -2, 2)), "must be square"),
        (lambda: tt.from_astra(rays | {"type": "cone"}, pixels), "but is 'cone'"),
        (lambda: tt.to_astra(arc, tt.Grid((4, 4))), "no arc detector"),
        (lambda: tt.to_skimage(torch.ones(1, 4), arc, tt.Grid((4, 4))), "only parallel"),
        (lambda: tt.from_skimage(np.ones((4, 3)), [0, 90]), "has 3 views"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
