import math

import pytest
import torch

import torchtomo as tt


@pytest.mark.slow
@pytest.mark.parametrize("move", ["switches", "shifts"])
@pytest.mark.parametrize(
    ("shape", "levels"), [((2, 5), [0.0, 1.0]), ((2, 4), [0.0, 0.4, 1.0]), ((2, 1, 5), [0.0, 1.0])]
)
def test_swaps_keep_the_enumerated_posterior(enumerable, move, shape, levels):
    case, generator = enumerable(shape, levels), torch.Generator().manual_seed(0)
    prior, weights = torch.rand(len(levels), *shape, generator=generator), torch.rand(len(case.b), generator=generator)
    options = {"levels": levels, "label_energies": prior, "ray_weights": weights, "noise": 0.6, "smoothness": 0.3}
    chains = tt.gibbs(case.A, case.b, iterations=8, temperature=0.8, chains=4000, **options, **{move: 30})
    energies = (weights * case.residuals**2).sum(1) / (2 * 0.6**2) + 0.3 * case.unlike_pairs()
    energies += prior.gather(0, case.labels).flatten(1).sum(1)
    assert chains.evaluations.double().mean() > 8 * (math.prod(shape) + 0.8)  # so swaps were evaluated too
    torch.testing.assert_close(chains.energies, energies[case.index(chains.labels)].float())
    assert case.p_value(chains.labels, energies / 0.8) > 1e-3


def test_switches_reach_all_images_with_the_same_row_and_column_sums(enumerable):
    case = enumerable((4, 4), [0.0, 1.0])
    b, options = case.A(torch.eye(4)), {"noise": 0.01, "smoothness": 0.2, "x0": torch.eye(4), "chains": 2000}
    assert (tt.gibbs(case.A, b, iterations=5, **options).images == torch.eye(4)).all()
    chains = tt.gibbs(case.A, b, iterations=20, switches=10, **options)
    is_permutation = (case.A(case.images) == b).all(1)
    assert len(case.index(chains.labels).unique()) == is_permutation.sum() == 24
    assert case.p_value(chains.labels, (0.2 * case.unlike_pairs()).where(is_permutation, math.inf)) > 1e-3


def test_shifts_slide_a_run_along_the_only_ray():
    A, x0 = tt.MatrixOperator(torch.ones(1, 9), (1, 9), (1,)), torch.tensor([[0.0, 1, 1, 1, 0, 0, 0, 0, 0]])
    chains = tt.gibbs(A, torch.tensor([3.0]), noise=0.01, x0=x0, shifts=10, iterations=30, chains=1000)
    # The run stays a pixel away from both ends, and is equally likely in each of its five places.
    assert chains.mean[0].tolist() == pytest.approx([0, 0.2, 0.4, 0.6, 0.6, 0.6, 0.4, 0.2, 0], abs=0.05)


@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 5)])
def test_the_two_forms_make_the_same_swaps_and_leave_held_pixels(shape):
    generator, angles = torch.Generator().manual_seed(0), [0.1, 1.3]
    if len(shape) == 2:
        beam = tt.ParallelBeam(angles, 7)
    else:
        beam = tt.ConeBeam(angles, 4, 7, bin_size=2.0, source_to_origin=12.0, source_to_detector=24.0)
    A, x0 = tt.Projector(beam, tt.Grid(shape)), torch.randint(3, (2, *shape), generator=generator) / 2
    free, prior = torch.rand(x0.shape, generator=generator) < 0.9, torch.rand(3, *shape, generator=generator)
    options = {"levels": [0, 0.5, 1], "x0": x0, "free": free, "label_energies": prior, "tempering": [1, 1.2]}
    options |= {"noise": 1.0, "smoothness": 0.05, "iterations": 2, "chains": 20}
    kernel, tensors = (
        tt.gibbs(A, A(x0), switches=0.5, shifts=0.5, backend=name, **options) for name in ("numba", "torch")
    )
    for name, field in kernel._state._asdict().items():
        torch.testing.assert_close(getattr(tensors._state, name), field, rtol=1e-8, atol=1e-8, msg=name)
    assert kernel.evaluations.sum() > 2 * 20 * free.sum() + 20
    assert (kernel.images == x0)[:, ~free].all()


def test_a_run_with_swaps_resumes_and_does_not_depend_on_its_batch(fan):
    A, x, b = fan
    options = {"switches": 2, "shifts": 2, "noise": 1.0, "iterations": 4, "support": x + x.roll(1, 1) > 0}
    whole, begun = tt.gibbs(A, b, **options), tt.gibbs(A, b, callbacks=[lambda step: True], **options)
    assert torch.equal(tt.gibbs(A, b, resume=begun, **options).images, whole.images)
    for item, support in enumerate(options["support"]):
        assert torch.equal(tt.gibbs(A, b[item], **options | {"support": support}).images, whole.images[:, item])
    with pytest.raises(ValueError, match=r"had switches=2\.0, but this one has None"):
        tt.gibbs(A, b, resume=begun, **options | {"switches": 0, "shifts": 0})
    with pytest.raises(ValueError, match=r"shifts must be a number in \[0, 1000\]"):
        tt.gibbs(A, b, shifts=-1)
