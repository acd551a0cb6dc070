import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt
from torchtomo.learned import data_consistency


def exact(matrix, b, image, weight, weights):
    normal = matrix.T @ (weights.reshape(-1, 1) * matrix) + weight * torch.eye(matrix.shape[1], dtype=matrix.dtype)
    return torch.linalg.solve(normal, matrix.T @ (weights * b).flatten() + weight * image.flatten()).view_as(image)


@given(seed=st.integers(0, 1000), weight=st.floats(0.05, 100))
def test_the_minimum_and_its_gradients_are_those_of_a_dense_solve(seed, weight):
    generator = torch.Generator().manual_seed(seed)
    shapes = (6, 12), (2, 3), (3, 4), (2, 3), (3, 4)
    matrix, b, image, weights, probe = (torch.rand(s, generator=generator, dtype=torch.float64) for s in shapes)
    weight = torch.tensor(weight, dtype=torch.float64)
    inputs = [value.requires_grad_() for value in (b, image, weight, weights)]
    found = data_consistency(tt.MatrixOperator(matrix, (3, 4), (2, 3)), b, image, weight=weight, ray_weights=weights)
    expected = exact(matrix, *inputs)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(found, inputs, probe), torch.autograd.grad(expected, inputs, probe))


def test_memory_does_not_grow_with_the_iterations(scanner):
    A, image = scanner(), torch.rand(16, 16, requires_grad=True)

    def saved(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            data_consistency(A, torch.rand(A.data_shape), image, weight=1.0, iterations=iterations)
        return sum(sizes)

    assert 0 < saved(2) == saved(60) < 5 * image.numel()


def test_slices_are_solved_apart_and_a_blank_one_stays_blank(scanner):
    A = scanner()
    b = torch.stack([torch.rand(A.data_shape), torch.zeros(A.data_shape)])
    both = data_consistency(A, b, torch.zeros(16, 16), weight=torch.tensor([2.0, 5.0]))
    torch.testing.assert_close(both[0], data_consistency(A, b[0], torch.zeros(16, 16), weight=2.0))
    assert not both[1].any()


def test_ignored_rays_count_as_missing(scanner):
    A, image = scanner(), torch.rand(16, 16, dtype=torch.float64)
    b = torch.rand(A.data_shape, dtype=torch.float64)
    b[0] = torch.nan
    expected = data_consistency(A.subset(slice(1, None)), b[1:], image, weight=5.0)
    torch.testing.assert_close(data_consistency(A, b, image, weight=5.0, ignore=b.isnan()), expected)


@pytest.mark.parametrize(
    ("options", "message"), [({"weight": 0}, "positive"), ({"weight": -1}, "weight"), ({"iterations": 0}, "iterations")]
)
def test_bad_options_are_named(scanner, options, message):
    with pytest.raises(ValueError, match=message):
        data_consistency(scanner(), torch.ones(6, 18), torch.ones(16, 16), **{"weight": 1} | options)
