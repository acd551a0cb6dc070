"""The back-projections of FBP and FDK against their definitions. Shadows fall beyond the views on all sides."""

import pytest
import torch
from torch.testing import assert_close

from torchtomo.kernels import backprojection, cone_backprojection
from torchtomo.kernels.cone_backprojection.reference import Shares

KERNELS = {2: backprojection, 3: cone_backprojection}
SIZES = [
    ((1, 17, 19), (3, 9)),
    ((3, 1, 1), (1, 2)),
    ((35, 9, 7), (2, 20)),
    ((2, 5, 2, 9), (3, 7, 6)),
    ((1, 1, 1, 1), (1, 2, 2)),
    ((1, 300, 1, 2), (2, 5, 48)),
]


def case(shape, view_shape, dtype, device="cpu"):
    generator = torch.Generator().manual_seed(0)
    views, images = (torch.rand(s, generator=generator, dtype=dtype) for s in [(shape[0], *view_shape), shape])
    (n_views, bins), (rows, cols) = view_shape[:2], shape[-2:]
    low = [-1, -0.3 * bins / rows, bins / cols, 0.8, -0.1 / rows, -0.1 / cols]
    if len(shape) == 4:
        low += [-2, 0.5, 0.3, 1.3 * view_shape[2] / shape[1]]
    maps = torch.tensor(low, dtype=torch.float64) * (1 + torch.rand(n_views, len(low), generator=generator) / 2)
    return views.to(device), images.to(device), maps.to(device)


def compare(backend, shape, view_shape, dtype, device="cpu"):
    views, images, maps = case(shape, view_shape, dtype, device)
    found, expected = images.clone(), images.clone()
    KERNELS[len(view_shape)].collect(views, found, maps, backend=backend)
    KERNELS[len(view_shape)].collect(views, expected, maps, backend="torch")
    assert (expected > images).all()
    assert_close(found, expected, rtol=0, atol=300 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("shape", "view_shape"), SIZES)
def test_numba_collects_as_the_definition_does(shape, view_shape):
    compare("numba", shape, view_shape, torch.float32)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("shape", "view_shape"), SIZES)
def test_triton_collects_as_the_definition_does(triton_device, shape, view_shape, dtype):
    compare("triton", shape, view_shape, dtype, triton_device)


@pytest.mark.parametrize("bins", [2, 3, 8, 9, 4097, 4098])
def test_triton_reads_nothing_beyond_the_last_bin(triton_device, bins):
    views, image = torch.arange(float(bins), device=triton_device)[None, None], torch.zeros(1, 1, 3).to(triton_device)
    backprojection.collect(views, image, views.new_tensor([[bins - 2, 0, 1, 1, 0, 0]]), backend="triton")
    assert image.flatten().tolist() == pytest.approx([bins - 2, bins - 1, bins - 1], rel=3e-7)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(("shape", "view_shape"), SIZES)
def test_spreading_is_the_transpose(backend, shape, view_shape):
    views, images, maps = case(shape, view_shape, torch.float32)
    collected, spread = torch.zeros_like(images), torch.zeros_like(views)
    KERNELS[len(view_shape)].collect(views, collected, maps, backend="torch")
    KERNELS[len(view_shape)].spread(spread, images, maps, backend=backend)
    assert_close((spread * views).sum(), (collected * images).sum(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("backend", ["numba", "triton"])
@pytest.mark.parametrize("slant", [None, 0.02, -0.2, 1.5])
def test_shares_and_oblique_shadows(backend, slant, request):
    """The slants reach the permutations with two bins and with several, and the gather."""
    device = request.getfixturevalue("triton_device") if backend == "triton" else "cpu"
    views, images, maps = case((2, 37, 2, 3), (18 if backend == "numba" else 2, 30, 48), torch.float32, device)
    shares = []
    if slant is None:
        directions = torch.arange(len(maps) * 30, dtype=torch.int32, device=device).view(-1, 30) // 7 % 5
        shares = [Shares(directions, images[0, :, 0, 0] * torch.arange(5, device=device)[:, None])]
    else:
        maps = torch.cat([maps, maps.new_tensor([slant, 0.004]).expand(len(maps), 2)], 1)
    found, expected = images.clone(), images.clone()
    cone_backprojection.collect(views, found, maps, *shares, backend=backend)
    cone_backprojection.collect(views, expected, maps, *shares, backend="torch")
    assert_close(found, expected, rtol=1e-5, atol=1e-5)
