"""The samplers' Triton kernel: on a GPU, or else in the interpreter, which takes some 50 ms for a round."""

import math
from functools import partial
from unittest.mock import patch

import pytest
import scipy.stats
import torch

import torchtomo as tt
from torchtomo.kernels import dispatch
from torchtomo.kernels.samplers import costs
from torchtomo.samplers import runner

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, where parallel rays meet at infinity

THREE = [0.0, 0.5, 1.0]


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def plane():
    """One slice, with more than 32 rays in a view and more than 64 in a column, so that every loop goes round."""
    A = tt.Projector(tt.ParallelBeam([0.1, 1.2, 2.0], 90, bin_size=0.04), tt.Grid((3, 4)))
    return A, A((random(3, 4) < 0.5).float()).double(), {"chains": 1}


def stack():
    """Two slices, each with its own support and its own rays to leave out."""
    A = tt.Projector(tt.ParallelBeam([0.1, 1.2, 2.0], 7), tt.Grid((3, 5)))
    masks = {"support": random(2, 3, 5, seed=1) < 0.85, "ignore": random(2, 3, 7, seed=2) < 0.1}
    return A, A((random(2, 3, 5) < 0.5).float()), {"chains": 1, **masks}


def volume():
    A = tt.Projector(tt.ConeBeam([0.2, 1.5], 3, 5, source_to_origin=9.0, source_to_detector=11.0), tt.Grid((2, 2, 3)))
    return A, A((random(2, 2, 3) < 0.5).float()), {"chains": 1}


anneal, part = partial(tt.anneal, evaluations=24), partial(tt.part, evaluations=8)
metropolis = partial(tt.metropolis, evaluations=8, zero_tolerance=None)
gibbs = partial(tt.gibbs, iterations=1, noise=2.0)
PRIOR = {"levels": THREE, "label_energies": random(2, 3, 3, 5), "ray_weights": random(2, 3, 7, seed=3)}
PENALTIES = {"levels": THREE, "prototype": random(2, 3, 5), "gamma": 0.3, "smoothness": 0.1, "squared": False}
CASES = {
    "anneal-cooling": (
        plane,
        partial(anneal, evaluations=90, temperature=40, variance_window=5, cooling=0.3, rejections=(17, 20)),
    ),
    "anneal-penalties": (stack, partial(anneal, evaluations=12, temperature=(1, 0.1), **PENALTIES)),
    "anneal-volume": (volume, partial(anneal, evaluations=14, smoothness=0.1, tempering=[1, 1.1], temperature=0.3)),
    "gibbs": (plane, partial(gibbs, iterations=2, noise=5.0, neighbours=4, chains=2)),
    "gibbs-prior": (stack, partial(gibbs, interior=0.3, x0=torch.zeros(3, 5), tempering=[1, 2], **PRIOR)),
    "gibbs-swaps": (stack, partial(gibbs, switches=20, shifts=2, smoothness=0.1, **PRIOR)),
    "gibbs-volume": (volume, partial(gibbs, smoothness=0.1, switches=8, shifts=1)),
    "random_search": (plane, partial(tt.random_search, evaluations=40)),
    "part": (stack, partial(part, p2=0.2, norm=2)),
    "part-boundary": (
        stack,
        partial(part, evaluations=4, levels=THREE, selection="boundary", neighbours=4, temperature=1),
    ),
    "part-residual": (volume, partial(part, evaluations=3, selection="residual", p1=0.5, levels=THREE)),
    "part-uneven": (plane, partial(part, levels=[0, 0.3, 1], particles=[3, 4], temperature=(3, 0.1), norm=1.5)),
    "assignment": (plane, partial(metropolis, evaluations=14, switch=4, temperature=0.1)),
    "negotiation": (stack, partial(metropolis, mutation="negotiation", switch=3, multigrid=1, bounds=(0, 1))),
    "assignment-volume": (volume, partial(metropolis, evaluations=6, switch=4, temperature=0.1)),
}


def assert_same_state(found, expected):
    for name, field in expected._state._asdict().items():
        torch.testing.assert_close(getattr(found._state, name).cpu(), field, rtol=1e-10, atol=1e-10, msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("scene", "sample"), CASES.values(), ids=CASES)
def test_the_kernel_makes_the_moves_of_the_definition(scene, sample, triton_device, launches):
    A, b, options = scene()
    options |= sample.keywords
    expected, found = (
        sample(A, b, backend="torch", **options),
        sample(A, b.to(triton_device), backend="triton", **options),
    )
    assert set(launches) == {"advance_chains", "subtract_projections"}
    assert found._state.image.device == found.errors.device == triton_device
    assert 0 < expected._state.accepted.sum() < expected._state.evaluations.sum()
    assert_same_state(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["anneal-cooling", "part", "assignment"])
def test_launches_of_one_round_and_a_run_begun_on_the_cpu_change_nothing(name, triton_device, monkeypatch):
    (A, b, options), sample = CASES[name][0](), CASES[name][1]
    begun = sample(A, b, report_every=3, callbacks=[lambda step: True], **options)
    expected = sample(A, b, **options)
    monkeypatch.setattr(costs, "WORK", 1)
    assert_same_state(sample(A, b.to(triton_device), backend="triton", resume=begun, **options), expected)


@pytest.mark.slow
def test_chains_stop_where_they_fit_or_find_no_move(triton_device):
    A, b = tt.MatrixOperator(torch.eye(4), (2, 2), (4,)), torch.tensor([1.0, 0, 0, 1])
    # No ray is too full for the second, so that none of its moves promises to help.
    fitting, stuck = {"particles": 2}, {"particles": 1, "x0": b.view(2, 2), "selection": "residual", "p1": 1}
    for options, reason in (fitting, "fitted"), (stuck, "stuck"):
        found = tt.part(A, b.to(triton_device), chains=1, seed=1, backend="triton", **options)
        assert found.reasons.tolist() == [reason]
        assert_same_state(found, tt.part(A, b, chains=1, seed=1, **options))


POSTERIORS = {
    "gibbs": lambda longer: partial(tt.gibbs, noise=0.5**0.5, smoothness=0.3, iterations=longer),
    "anneal": lambda longer: partial(tt.anneal, smoothness=0.3, temperature=1, cooling=1, evaluations=3 * longer),
    "part": lambda longer: partial(tt.part, particles=1, p1=1, temperature=1, evaluations=longer),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POSTERIORS)
def test_the_chains_keep_the_enumerated_posterior(name, enumerable, triton_device):
    """They begin in it, since the interpreter can afford only a few steps."""
    case, (chains, longer) = enumerable((1, 3), [0.0, 1.0]), (64, 1) if triton_device.type == "cpu" else (20_000, 30)
    b = torch.tensor([1.0, 1.0, 0.2, -0.6] if name == "part" else [1.0, 0.9, 0.5, -0.6])
    residuals = case.residuals + case.b - b
    if name == "part":
        energies = residuals.abs().sum(1).masked_fill(case.labels.flatten(1).sum(1) != 1, math.inf)
    else:
        energies = residuals.square().sum(1) + 0.3 * case.unlike_pairs()
    begun = case.labels[(-energies).softmax(0).multinomial(chains, True, generator=torch.Generator().manual_seed(0))]
    sample = POSTERIORS[name](longer)
    found = sample(case.A, b.to(triton_device), x0=begun.float(), chains=chains, backend="triton").labels.cpu()
    assert (found != begun).flatten(1).any(1).float().mean() > 0.2
    assert case.p_value(found, energies, common=1) > 1e-3
    assert case.p_value(found, energies / 8, common=1) < 1e-3


@pytest.mark.slow
def test_metropolis_samples_a_normal_distribution(triton_device):
    chains, steps = (1, 400) if triton_device.type == "cpu" else (200, 20_000)
    A, b = tt.MatrixOperator(torch.eye(48), (6, 8), (48,)), random(48)
    options = {"bounds": None, "zero_tolerance": None, "temperature": 2, "amplitude": 3, "x0": b.view(6, 8) + 1}
    found = tt.metropolis(A, b.to(triton_device), chains=chains, evaluations=steps, backend="triton", **options)
    deviations = (found.images.cpu().flatten(1) - b).flatten()
    assert scipy.stats.kstest(deviations, "norm").pvalue > 1e-3
    assert scipy.stats.kstest(deviations / 4, "norm").pvalue < 1e-3


@pytest.fixture
def as_if_on_a_gpu(triton_device, monkeypatch):
    """Have the default back end be Triton's."""
    monkeypatch.setattr(dispatch, "choose", lambda what, device, asked, objection: asked or "triton")
    return triton_device


@pytest.mark.parametrize("broken", ["advance_chains", "subtract_projections"])
def test_if_a_kernel_fails_the_cpu_makes_its_moves_unless_it_was_asked_for(broken, as_if_on_a_gpu, monkeypatch):
    monkeypatch.setattr(f"torchtomo.kernels.samplers.warp_loop.{broken}", None)
    A, b, options = stack()
    with pytest.warns(UserWarning, match="the sampler does not start"):
        found = part(A, b.to(as_if_on_a_gpu), **options)
    assert_same_state(found, part(A, b, backend="numba", **options))
    with pytest.raises(TypeError):
        part(A, b.to(as_if_on_a_gpu), backend="triton", **options)


def test_a_matrix_too_large_for_the_gpu_leaves_the_chains_on_the_cpu(as_if_on_a_gpu, launches, monkeypatch):
    monkeypatch.setattr("torchtomo.operators.sparse.free_memory", lambda device: 100)
    A, b, options = volume()
    with pytest.warns(UserWarning, match="no room there for its matrix"):
        found = part(A, b.to(as_if_on_a_gpu), **options)
    assert not launches
    assert_same_state(found, part(A, b, backend="numba", **options))
    with pytest.raises(MemoryError, match="sparse matrix"):
        part(A, b.to(as_if_on_a_gpu), backend="triton", **options)


def test_few_chains_and_tiny_images_are_for_the_cpu(monkeypatch):
    monkeypatch.setattr(costs, "thread_count", lambda: 16)
    assert "too few chains" in costs.objection(8, 512**2)
    assert "too small" in costs.objection(4096, 3 * 3)
    assert costs.objection(4096, 64**2) is None


def test_the_back_end_cuda_takes_data_to_a_gpu_or_says_that_there_is_none(launches):
    A, b, options = stack()
    if torch.cuda.is_available():
        assert_same_state(found := part(A, b, backend="cuda", **options), part(A, b, **options))
        assert found.images.is_cpu
        assert "advance_chains" in launches
    else:
        with pytest.raises(ValueError, match="needs a GPU, and torch finds none"):
            part(A, b, backend="cuda")


def launch_each_method():
    """Between them, these take both sides of nearly every choice that is made while compiling."""
    import triton

    move, is_nvidia = runner.Runner.move, triton.runtime.driver.active.get_current_target().backend == "cuda"
    names = "anneal-penalties", "gibbs-swaps", "part-boundary", "part-residual", "assignment", "negotiation"

    def move_in_no_time(self, until, interrupt):
        move(self, until, interrupt)
        self.state.clock.fill_(until)

    with patch.object(runner.Runner, "move", move_in_no_time), patch.object(dispatch, "require_triton"):
        for name in names if is_nvidia else names[:1]:
            (A, b, options), sample = CASES[name][0](), CASES[name][1]
            sample(A, b, backend="triton", **options | sample.keywords)


@pytest.mark.slow
def test_every_method_compiles_with_its_state_in_registers(compiled):
    kernels = [kernel for kernel in compiled(launch_each_method, ["90", "gfx942"]) if kernel.name == "advance_chains"]
    hopper = [kernel for kernel in kernels if kernel.arch == "90"]
    assert 8 <= len(hopper) < len(kernels)
    assert max(kernel.registers for kernel in hopper) <= 128
    assert not any(kernel.crosswise for kernel in hopper)
    # The assembler may spill a few words to get down to 64 registers, with which a multiprocessor holds 32 chains.
    assert all(kernel.spilled <= (128 if kernel.registers <= 64 else 0) for kernel in hopper)
