"""Every method on grids that lie off the origin, with pixels of unequal sides."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchtomo as tt
from torchtomo.pipeline.automatic import segment
from torchtomo.segmentation.estimate.registration import moved
from torchtomo.simulation import ball, disc, shells

FAN = {"source_to_origin": 60, "source_to_detector": 90}
GRIDS = {2: tt.Grid((10, 20), (1.6, 0.8), (3.0, -2.0)), 3: tt.Grid((7, 10, 20), (2.2, 1.6, 0.8), (3.0, -2.0, 4.0))}
ROUND = {2: disc(5.5, 0.1, centre=(3.5, -1.5)), 3: ball(5.5, 0.1, centre=(3.5, -1.5, 4.5))}
DIMS = pytest.mark.parametrize("dims", [2, 3])


def projector(dims, views, model=None, bins=36):
    angles, size = torch.arange(views) * 2 * torch.pi / views + 0.2, 45 / bins
    if dims == 2:
        return tt.Projector(tt.FanBeam(angles, bins, size, **FAN), GRIDS[2], model)
    return tt.Projector(tt.ConeBeam(angles, bins * 2 // 3, bins, size, row_offset=6.0, **FAN), GRIDS[3])


@DIMS
def test_fbp_puts_the_object_where_it_is(dims):
    A = projector(dims, 90)
    x, truth = tt.fbp(A, ROUND[dims].project(A.beam)), ROUND[dims].image(A.grid, oversample=6)
    assert (x - truth).norm() < 0.1 * truth.norm()


@pytest.mark.parametrize(
    ("solver", "dims", "model"), [(tt.art, 2, "line"), (tt.art, 3, None), (tt.sart, 2, "line"), (tt.sart, 2, "joseph")]
)
def test_kernels_that_walk_the_rays_find_the_weights_of_the_matrix(solver, dims, model):
    A = projector(dims, 5, model, bins=12)
    M = tt.MatrixOperator(A.to_sparse(), A.image_shape, A.data_shape, view_axis=A.view_axis)
    b = ROUND[dims].project(A.beam)
    torch.testing.assert_close(solver(A, b, iterations=1), solver(M, b, iterations=1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize(("shape", "sizes"), [((3, 4), (2.0, 0.5)), ((2, 2, 3), (0.5, 4.0, 0.5))])
def test_tv_minimises_the_variation_per_length(backend, shape, sizes):
    angles, dims = [0.1, 1.0, 2.2], len(shape)
    beam = tt.ParallelBeam(angles, 7) if dims == 2 else tt.ConeBeam(angles, 3, 9, row_size=0.5, **FAN)
    A = 1.0 * tt.Projector(beam, tt.Grid(shape, sizes))
    matrix, b = A.to_sparse(torch.float64).to_dense().numpy(), A(torch.rand(shape, generator=torch.manual_seed(0)))

    def cost(x):
        image = x.reshape(shape)
        slopes = [np.diff(image, axis=k, append=image.take([-1], k)) / sizes[k] for k in range(dims)]
        variation = np.sqrt(sum(slope**2 for slope in slopes) + 1e-12).sum()
        return ((matrix @ x - b.numpy().ravel()) ** 2).sum() / 2 + 0.03 * variation

    x = tt.tv(A, b, weight=0.03, bounds=None, backend=backend).double().numpy().ravel()
    assert cost(x) < scipy.optimize.minimize(cost, x, options={"maxiter": 30}).fun * 1.001


@DIMS
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_chain_weighs_rays_and_bonds_by_length(dims, backend):
    """The energy is followed move by move, and computed here afresh."""
    A = projector(dims, 3, bins=9)
    b = ROUND[dims].project(A.beam, dtype=torch.float64)
    options = {"levels": [0, 0.1], "smoothness": 0.05, "neighbours": 4, "chains": 1, "backend": backend}
    chains = tt.anneal(A, b, evaluations=150, x0=ROUND[dims].image(A.grid), **options)
    x, sides = chains.images[0], np.array(A.grid.spacing) / np.prod(A.grid.spacing) ** (1 / dims)
    misfit = (A(x) - b).square().sum()
    bonds = sum(x.diff(dim=k).count_nonzero() / sides[k] for k in range(dims))
    assert float(chains.energies[0]) == pytest.approx(float(misfit + 0.05 * bonds))


@DIMS
def test_the_kernel_of_a_chain_makes_the_moves_of_its_definition(dims):
    A = projector(dims, 3, bins=9)
    options = {"levels": [0, 0.1], "smoothness": 0.05, "temperature": 0.2, "evaluations": 150, "chains": 1}
    b, start = ROUND[dims].project(A.beam, dtype=torch.float64), ROUND[dims].image(A.grid)
    first, second = (tt.anneal(A, b, x0=start, backend=name, **options).images for name in ("numba", "torch"))
    assert torch.equal(first, second)


@DIMS
def test_the_automatic_method(dims):
    kind = tt.simulation.Ellipse if dims == 2 else tt.simulation.Ellipsoid
    A, part = projector(dims, 7), tt.simulation.Phantom([kind(0.1, (6.5, 4.5, 5.5)[:dims], (3.5, -1.5, 4.5)[:dims])])
    b, truth = part.project(A.beam), part.image(A.grid, oversample=4) / 0.1
    found = segment(A, tt.simulation.add_poisson_noise(b, 1e5), levels=[0, 0.1], chains=2, iterations=60)
    assert ((found.labels - truth).abs() < 1).all()  # only pixels that the edge crosses may go either way
    assert int(found.labels.sum()) == pytest.approx(float(truth.sum()), rel=0.1)


def test_a_reference_is_turned_in_space_and_not_among_its_pixels():
    grid = tt.Grid((20, 80), (2.0, 0.5))
    before, after = (disc(6.0, centre=at).image(grid, oversample=4) for at in [(10, 0), (0, 10)])
    turned = moved(before[None], np.array([0, 0, np.pi / 2]), sides=grid.spacing)[0]
    assert (turned - after).abs().sum() < 0.2 * after.sum()


def test_the_shells_are_found_on_a_grid_beside_them():
    grid = tt.Grid((260, 500), (0.5, 0.25), (7.0, -6.0))
    assert tt.metrics.gap_mtf(shells().image(grid), grid, torch.tensor([0.1, 0.3])).tolist() == [1, 1]
