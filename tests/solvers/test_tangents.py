import pytest
import torch

from torchtomo.solvers.tangents import blur_along, tangents


@pytest.mark.parametrize("normal", [(1, 0), (0, 1), (0.6, -0.8), (1, 0, 0), (0, 0, 1), (1 / 3, -2 / 3, 2 / 3)])
def test_the_tangents_of_waves_are_unit_vectors_across_their_normal(normal):
    dims, normal = len(normal), torch.tensor(normal).float()
    places = torch.stack(torch.meshgrid([torch.arange(n) for n in (30, 34, 38)[:dims]], indexing="ij"), -1).float()
    found = tangents((0.4 * places @ normal).sin(), dims, 1.0)[:, 0, *[15] * dims].flip(-1)
    torch.testing.assert_close(found @ found.T, torch.eye(dims - 1))
    assert (found @ normal).abs().max() < 0.1


def test_a_line_is_kept_and_a_speck_on_it_spreads_by_the_width():
    line, speck = torch.zeros(2, 21, 41)
    line[10], speck[10, 20] = 1, 1
    directions = tangents(line, 2, 4.0)
    torch.testing.assert_close(blur_along(line, directions, 4.0), line)
    spread = blur_along(speck, directions, 4.0)[10]
    assert float(spread @ (torch.arange(41.0) - 20) ** 2) ** 0.5 == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("shape", [(2, 5, 3), (2, 1, 4, 3)])
def test_flat_images_stay_flat(shape):
    x = torch.ones(shape)
    torch.testing.assert_close(blur_along(x, tangents(x, x.ndim - 1, 4.0), 4.0), x)
