import pytest
import torch
from torch.testing import assert_close

from torchtomo.kernels.resampling import resample


@pytest.mark.parametrize("shape", [(2, 3, 9, 21), (1, 3, 1, 1)])
@pytest.mark.parametrize("count", [1, 3])
def test_numba_resamples_as_the_definition_does_also_beyond_the_border(shape, count):
    generator = torch.Generator().manual_seed(0)
    images, maps = torch.rand(shape, generator=generator), torch.tensor([[1, 0.3, -5], [-0.2, 1.1, -1], [0.01, 0, 1]])
    maps = maps.double() * (1 + torch.rand(count, 3, 3, generator=generator) / 4)
    assert_close(resample(images, maps, 14, 37), resample(images, maps, 14, 37, backend="torch"))


def test_a_shift_by_whole_pixels_moves_the_image():
    images, maps = torch.arange(20.0).view(1, 1, 4, 5), torch.tensor([[[2, 0, 4], [0, 2, 2], [0, 0, 2]]]).double()
    assert_close(resample(images, maps, 3, 3), images[..., 1:, 2:])
