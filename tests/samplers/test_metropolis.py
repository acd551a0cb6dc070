import math

import pytest
import scipy.stats
import torch

import torchtomo as tt


def papers_views(shape, bins):
    angles = torch.tensor([0.0, 30, 60, 75, 90, 105, 120, 150]).deg2rad()
    return tt.Projector(tt.ParallelBeam(angles, bins), tt.Grid(shape))


def ellipse(A):
    rows, cols = A.image_shape
    graded = tt.simulation.Ellipse(1.0, (0.4 * cols, 0.3 * rows), gradient=(1 / cols, 0))
    return tt.simulation.Phantom([graded]).image(A.grid)


def test_without_bounds_it_samples_the_gaussian_of_its_energy():
    A, b = tt.MatrixOperator(torch.tensor([[2.0, 0], [1, 1]]), (1, 2), (2,)), torch.tensor([2.0, 4])
    options = {"temperature": 0.5, "amplitude": 1.0, "bounds": None, "evaluations": 400}
    residuals = A(tt.metropolis(A, b, chains=2000, **options).images) - b
    assert scipy.stats.kstest(residuals.flatten(), "norm", (0, math.sqrt(0.5 / 2))).pvalue > 1e-3


def test_sequential_sampling_takes_crossings_by_their_squared_residuals(backend):
    A = tt.Projector(tt.ParallelBeam([0.0, math.pi / 2], 3), tt.Grid((3, 3)))
    by_column, from_below = torch.tensor([1.0, 2, 3]), torch.tensor([2.0, 0, 1])
    options = {"temperature": 1e9, "amplitude": 0.1, "evaluations": 1, "chains": 3000, "backend": backend}
    chains = tt.metropolis(
        A, 3 + torch.stack([by_column, from_below]), sampling="sequential", x0=torch.ones(3, 3), **options
    )
    found, expected = (chains.images != 1).sum(0), torch.outer(from_below.flip(0), by_column).double() ** 2 * 3000 / 70
    assert not found[1].any()
    assert scipy.stats.chisquare(found[::2].flatten(), expected[::2].flatten()).pvalue > 1e-3


def test_mixed_sampling_is_sequential_up_to_the_switch(fan):
    A, _, b = fan

    def run(steps, **options):
        return tt.metropolis(A, b, evaluations=steps, amplitude=0.2, **options).images

    assert torch.equal(run(100, switch=100), run(100, sampling="sequential"))
    assert not torch.equal(run(110, switch=100), run(110, sampling="sequential"))
    assert torch.equal(run(100, switch=0), run(100, sampling="fixed"))


def test_sequential_sampling_needs_fewer_steps_than_fixed():
    A = papers_views((64, 64), 64)
    b = A(ellipse(A))
    fixed, sequential = (
        tt.metropolis(A, b, sampling=name, evaluations=3000).errors for name in ("fixed", "sequential")
    )
    assert sequential.max() < fixed.min()


@pytest.mark.parametrize("options", [{}, {"multigrid": 3}, {"multigrid": 3, "bounds": (0.1, 1.1)}])
def test_negotiation_conserves_mass(backend, options):
    A = papers_views((21, 27), 36)
    x, steps = ellipse(A), 20_000 if backend == "numba" else 100
    start = {"x0": (x > 0) * x[x > 0].mean(), "support": x > 0, "mutation": "negotiation"}
    chains = tt.metropolis(A, A(x), evaluations=steps, backend=backend, **start, **options)
    torch.testing.assert_close(chains.images.sum((1, 2)), x.sum().expand(8))
    assert chains.images[:, x > 0].std(1).min() > 0.03
    lowest, highest = options.get("bounds", (0, math.inf))
    assert lowest <= chains.images[:, x > 0].min() <= chains.images.max() <= highest


def test_negotiation_starts_with_the_mass_of_the_data(parallel):
    A = parallel(32, 8)
    x = ellipse(A)
    assert tt.metropolis(A, A(x), mutation="negotiation").mean.sum() == pytest.approx(x.sum().item(), rel=1e-3)


@pytest.mark.parametrize(
    ("noise", "tolerance", "filtered"), [(0, 0, True), (0.01, 0, False), (0.01, 0.02, True), (0, None, False)]
)
def test_the_support_filter_keeps_the_pixels_in_every_shadow(noise, tolerance, filtered):
    A, x = tt.Projector(tt.ParallelBeam([0.0, math.pi / 2], 6), tt.Grid((6, 6))), torch.zeros(6, 6)
    x[1, 1] = x[3, 4] = 1
    hull = torch.outer(x.any(1), x.any(0)) if filtered else torch.ones(6, 6, dtype=torch.bool)
    chains = tt.metropolis(A, A(x) + noise, zero_tolerance=tolerance, temperature=1.0, chains=20)
    assert torch.equal(chains.mean > 0, hull)


def test_multigrid_refines_blocks_on_a_size_that_is_no_power_of_two():
    A, history = papers_views((10, 13), 18), tt.History(images=True)
    options = {"multigrid": 2, "evaluations": [200, 200, 200], "report_every": 100, "zero_tolerance": None}
    tt.metropolis(A, A(ellipse(A) + 1), callbacks=[history], **options)
    for image, side in zip(history.images[::2], (4, 2, 1), strict=True):
        blocks = image[::side, ::side]
        assert torch.equal(image, torch.kron(blocks.contiguous(), torch.ones(side, side))[:10, :13])
        assert len(blocks.unique()) > blocks[::2, ::2].numel()


def test_multigrid_fits_a_large_image_in_fewer_steps():
    A = papers_views((128, 128), 128)
    b = A(tt.simulation.disc_with_holes(55.0, holes=4).image(A.grid))
    plain, multigrid = (tt.metropolis(A, b, multigrid=on, evaluations=40_000, chains=2).errors for on in (False, True))
    assert multigrid.max() < plain.min() / 3


def test_the_mean_of_more_chains_is_nearer_the_truth():
    A = papers_views((48, 48), 48)
    x = ellipse(A)
    images = tt.metropolis(A, A(x), chains=10).images
    one, two, ten = ((images[:count].mean(0) - x).square().mean() for count in (1, 2, 10))
    assert ten < two < one < 0.1 * x.square().mean()


def test_it_stops_at_an_energy(fan):
    chains = tt.metropolis(fan[0], fan[2], target=2.0)
    assert (chains.reasons == "fitted").all()
    assert 1 < chains.errors.min() <= chains.errors.max() <= 2


def test_a_chain_that_stops_on_a_coarse_level_keeps_its_image_and_error(fan):
    A, _, b = fan
    chains = tt.metropolis(A, b, multigrid=2, evaluations=[30, 60, 60], target=40.0, chains=20)
    assert chains.evaluations.min() < 30 < chains.evaluations.max()
    torch.testing.assert_close(chains.errors, (A(chains.images) - b).square().sum((2, 3)), rtol=1e-4, atol=0)


def test_the_defaults_do_not_depend_on_the_units():
    images = []
    for length, value in (1.0, 1.0), (0.125, 2.0**-6):
        A = tt.Projector(tt.ParallelBeam([0.2, 1.0, 2.1], 24, bin_size=length), tt.Grid((16, 16), length))
        images.append(tt.metropolis(A, A(tt.simulation.blobs((16, 16), [0, value])), evaluations=1000).images / value)
    torch.testing.assert_close(*images, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mutation": "swap"}, "mutation must be one of"),
        ({"amplitude": 0}, "amplitude must be finite and positive"),
        ({"bounds": (1, 0)}, "low <= high"),
        ({"multigrid": 5}, "too deep"),
        ({"multigrid": 2, "evaluations": [5, 5]}, "each of the 3 levels"),
        ({"multigrid": 2, "evaluations": 3}, "at least 8 evaluations"),
        ({"zero_tolerance": -1}, "zero_tolerance must be a finite number that is not negative"),
    ],
)
def test_bad_options_are_named(fan, options, message):
    with pytest.raises(ValueError, match=message):
        tt.metropolis(fan[0], fan[2], **options)


def test_sequential_sampling_needs_two_views(fan):
    with pytest.raises(ValueError, match="two views"):
        tt.metropolis(fan[0].subset([0]), fan[2][:, :1], sampling="sequential")
