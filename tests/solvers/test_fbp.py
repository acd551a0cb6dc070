import math

import numpy as np
import pytest
import torch
from skimage.transform import iradon, radon
from torch import deg2rad

import torchtomo as tt
from torchtomo.simulation import disc, shepp_logan

GRID = tt.Grid((64, 64))
FILTERS = ["ramp", "shepp-logan", "cosine", "hamming", "hann"]


def fbp_of(phantom, beam, **options):
    return tt.fbp(tt.Projector(beam, GRID), phantom.project(beam), **options)


def parallel(degrees):
    return tt.ParallelBeam(deg2rad(degrees.double()), 96)


def test_views_count_for_their_spacing():
    # Mirror images weigh the two quadrants alike, which the plain mean of these views would not.
    uneven = parallel(torch.cat([torch.arange(90.0), torch.arange(90.0, 180, 9)]))
    bar = tt.simulation.Phantom([tt.simulation.Ellipse(0.5, (24, 8), angle=math.pi / 4)])
    core = tt.simulation.Phantom([tt.simulation.Ellipse(1, (16, 4), angle=math.pi / 4)]).image(GRID) > 0
    for image, inside in (fbp_of(bar, uneven), core), (fbp_of(bar, parallel(180 - uneven.angles.rad2deg())), core):
        assert image[inside].mean() == pytest.approx(0.5, rel=0.02)


def test_the_views_beside_a_missing_wedge_count_like_the_others():
    A = tt.Projector(parallel(torch.arange(136.0)), GRID)
    only = torch.eye(136)[[0, 60, 135], :, None] * disc(10.0).project(A.beam)
    shares = tt.fbp(A, only)[:, 31:33, 31:33].mean((1, 2))
    assert shares.tolist() == pytest.approx([1 / 136] * 3, rel=0.02)


def test_order_and_repeats_of_views_do_not_matter():
    degrees = torch.arange(0.0, 180, 4)
    shuffled = torch.cat([degrees, degrees[:9], degrees[:3] + 180])[torch.randperm(57, generator=torch.Generator())]
    head = shepp_logan(30)
    torch.testing.assert_close(fbp_of(head, parallel(shuffled)), fbp_of(head, parallel(degrees)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("detector", ["flat", "arc"])
@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize(("arc", "offset"), [(232, 6.0), (232, -6.0), (360, 0.0), (360, 35.0)])
def test_a_fan_gives_a_flat_disc(detector, turn, arc, offset):
    angles = deg2rad(turn * torch.arange(0.0, arc) + 20)
    beam = tt.FanBeam(angles, 120, source_to_origin=80, source_to_detector=140, detector=detector, offset=offset)
    inside = fbp_of(disc(20.0, 0.5, centre=(5, -3)), beam)[disc(16.0, centre=(5, -3)).image(GRID) > 0]
    assert (inside - 0.5).abs().max() < 0.01


def test_each_filter_is_smoother_than_the_one_before_and_keeps_the_scale():
    A = tt.Projector(parallel(torch.arange(0.0, 180, 2)), GRID)
    noise = torch.randn(A.data_shape, generator=torch.Generator().manual_seed(0))
    sizes = [tt.fbp(A, noise, filter=name).std() for name in FILTERS]
    assert sizes == sorted(sizes, reverse=True)
    for name in FILTERS:
        assert fbp_of(disc(20.0, 0.5), A.beam, filter=name)[24:40, 24:40].mean() == pytest.approx(0.5, rel=0.005)


@pytest.mark.parametrize("pixel", [0.5, 1.0, 6.0])
def test_the_kernel_agrees_with_plain_torch(pixel):
    beam = tt.FanBeam(torch.arange(70) * 0.09, 50, source_to_origin=400, source_to_detector=500)
    for A in (tt.Projector(rays, tt.Grid((37, 21), pixel)) for rays in (beam, tt.ParallelBeam(beam.angles, 50))):
        b = torch.rand(2, 70, 50, generator=torch.Generator().manual_seed(0))
        torch.testing.assert_close(tt.fbp(A, b, backend="numba"), tt.fbp(A, b, backend="torch"))


def test_a_matrix_and_an_unknown_filter_are_refused():
    with pytest.raises(TypeError, match="cgls or sirt"):
        tt.fbp(tt.MatrixOperator([[1]]), torch.ones(1))
    with pytest.raises(ValueError, match="'hann'"):
        fbp_of(disc(1.0), parallel(torch.zeros(1)), filter="hanning")


@pytest.mark.parametrize("name", ["ta", "tb", "tc", "td"])
def test_full_measured_scans_give_their_authors_segmentation(data, name):
    from matplotlib.image import imread

    scan = tt.read_scan(data / "htc2022" / f"htc2022_{name}_full.mat")
    x = tt.fbp(tt.Projector(scan.beam, tt.Grid((512, 512), 0.148322)), scan.sinogram)
    truth = torch.from_numpy(imread(next((data / "htc2022").glob(f"*_{name}_*seg.png")))) > 0.5
    assert tt.metrics.mcc(x > tt.metrics.otsu(x), truth) > 0.99


@pytest.mark.parametrize("size", [64, 65])
def test_a_sinogram_of_scikit_image_gives_its_image(size):
    theta = np.arange(0, 180, 2.0)
    image = tt.simulation.disc(12.0, centre=(8.0, -5.0)).image(tt.Grid((size, size)), oversample=4).numpy()
    sinogram = radon(image, theta)
    b, beam, grid = tt.from_skimage(sinogram, theta)
    ours = tt.fbp(tt.Projector(beam, grid), b)
    # A shift of half a pixel would move the disc's edge by about 0.5.
    assert np.abs(ours.numpy() - iradon(sinogram, theta))[12:52, 12:52].max() < 0.01


@pytest.mark.parametrize("direction", [1, -1])
def test_parallel_vectors_may_turn_about_any_point_but_not_wobble(direction):
    a = torch.arange(90, dtype=torch.float64) * torch.pi / 90
    along = torch.stack([a.cos(), a.sin()], 1)
    rays = 3 * torch.stack([a.sin(), -a.cos()], 1)
    vectors = torch.cat([rays, torch.tensor([5.0, -3.0]) + 1.5 * along, direction * 0.8 * along], 1)
    disc, grid = tt.simulation.disc(8.0, centre=(-4.0, 2.0)), tt.Grid((32, 32))
    beam = tt.VectorBeam(vectors, 96, "parallel")
    image = tt.fbp(tt.Projector(beam, grid), disc.project(beam))
    assert tt.metrics.rmse(image, disc.image(grid, oversample=4)) < 0.03

    vectors[7, 2:4] += along[7]
    with pytest.raises(TypeError, match="turn about one point"):
        tt.fbp(tt.Projector(tt.VectorBeam(vectors, 96, "parallel"), grid), disc.project(beam))
