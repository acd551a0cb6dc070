"""What every sampler promises, with each of its kinds of move."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchtomo as tt
from torchtomo.kernels.samplers import costs
from torchtomo.samplers import runner

THREE, STEPS = [0.0, 0.5, 1.0], 90
anneal = partial(tt.anneal, evaluations=STEPS, report_every=30)
part = partial(tt.part, evaluations=STEPS, report_every=30)
metropolis = partial(tt.metropolis, evaluations=STEPS, report_every=30)
SAMPLERS = {
    "gibbs": partial(tt.gibbs, iterations=2, noise=0.5),
    "gibbs-tempered": partial(tt.gibbs, iterations=2, levels=THREE, tempering=[1, 1.01], interior=0.5, burn_in=0),
    "anneal-tempered": partial(anneal, temperature=(1, 0.5), tempering=[1, 1.05], evaluations=150),
    "anneal": partial(anneal, variance_window=7, rejections=(8, 12), cooling=0.5),
    "anneal-penalties": partial(
        anneal,
        levels=THREE,
        prototype=torch.eye(11, 13),
        gamma=0.1,
        smoothness=0.02,
        squared=False,
        temperature=(1, 0.1),
    ),
    "part": part,
    "part-boundary": partial(part, levels=THREE, selection="boundary", neighbours=4, p2=0.2, norm=2),
    "part-residual": partial(part, selection="residual", p1=0.5),
    "part-uneven": partial(part, levels=[0, 0.3, 1], particles=[20, 40], temperature=(1, 0.01), norm=1.5),
    "random_search": partial(tt.random_search, evaluations=STEPS, report_every=30),
    "assignment": partial(metropolis, switch=50, temperature=0.01),
    "negotiation": partial(metropolis, mutation="negotiation", switch=40, multigrid=2, bounds=(0, 1)),
}
every_sampler = pytest.mark.parametrize("sample", SAMPLERS.values(), ids=SAMPLERS)
every_method = pytest.mark.parametrize("sample", [SAMPLERS[name] for name in ("gibbs", "anneal", "part", "assignment")])


def assert_same(one, other, **tolerances):
    torch.testing.assert_close(one.images, other.images, **(tolerances or {"rtol": 0, "atol": 0}))
    torch.testing.assert_close(one.energies, other.energies)
    assert torch.equal(one.evaluations, other.evaluations)
    assert torch.equal(one.proposals, other.proposals)
    assert (one.reasons == other.reasons).all()


def awkward(x, b):
    """Return data with NaN in ignored rays, and the options that go with them and with a support for each image."""
    generator = torch.Generator().manual_seed(0)
    ignore, support = torch.rand(b.shape, generator=generator) < 0.1, torch.rand(x.shape, generator=generator) < 0.9
    return b.masked_fill(ignore, torch.nan), {"ignore": ignore, "support": support}


@pytest.mark.slow
@every_sampler
@pytest.mark.parametrize("masked", [False, True])
def test_the_two_forms_make_the_same_moves(sample, masked, any_scan, device):
    A, x, b = any_scan
    b, options = awkward(x, b) if masked else (b, {})
    kernel = sample(A, b, chains=3, backend="numba", **options)
    tensors = sample(A, b.to(device), chains=3, backend="torch", **options)
    assert kernel._state.accepted.min() > 0
    for name, field in kernel._state._asdict().items():
        torch.testing.assert_close(getattr(tensors._state, name).cpu(), field, rtol=1e-8, atol=1e-8, msg=name)


@every_sampler
def test_the_carried_error_is_that_of_the_image(sample, any_scan):
    A, x, b = any_scan
    data, options = awkward(x, b)
    history, budget = tt.History(), "iterations" if sample.func is tt.gibbs else "evaluations"
    longer = {budget: 30 * sample.keywords[budget]}
    chains = sample(A, data, callbacks=[history], **options, **longer)
    residuals = (A(chains.images.double()) - b).masked_fill(options["ignore"], 0).flatten(2)
    power = sample.keywords.get("norm", 1 if sample.func in (tt.part, tt.random_search) else 2)
    squared = sample.func not in (tt.part, tt.random_search) and sample.keywords.get("squared", True)
    expected = residuals.norm(p=power, dim=-1) ** (2 if squared else 1)
    torch.testing.assert_close(history["error"][-1].double(), expected, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(chains.errors.double(), expected, rtol=1e-4, atol=1e-5)
    assert not chains.images[:, ~options["support"]].any()


@every_sampler
def test_threads_batch_mates_and_pauses_change_nothing(sample, fan, monkeypatch):
    A, _, b = fan
    threads, results = torch.get_num_threads(), []
    try:
        for count in 1, 3:
            torch.set_num_threads(count)
            results.append(sample(A, b, chains=5))
    finally:
        torch.set_num_threads(threads)
    assert_same(*results)
    assert torch.equal(sample(A, b[1], chains=2).images, results[0].images[:2, 1])
    assert not torch.equal(results[0].images[0], results[0].images[1])
    assert not torch.equal(sample(A, b, chains=5, seed=1).images, results[0].images)
    monkeypatch.setattr(costs, "WORK", 300)
    assert_same(sample(A, b, chains=5, callbacks=[tt.History()]), results[0])


@every_sampler
def test_a_saved_run_resumes_to_the_same_result(sample, any_scan, tmp_path):
    A, _, b = any_scan
    whole, begun = sample(A, b), sample(A, b, callbacks=[lambda step: True])
    assert "callback" in begun.reasons
    begun.save(tmp_path / "begun.npz")
    for earlier in begun, begun, tt.Chains.load(tmp_path / "begun.npz"):
        resumed = sample(A, b, resume=earlier)
        assert_same(resumed, whole)
    if sample.func is tt.gibbs:
        assert torch.equal(resumed.probabilities, whole.probabilities)
    assert_same(sample(A, b, resume=whole), whole)


class RefuseWaits(TorchDispatchMode):
    """Fail at any operation whose result, or its shape, the host would have to fetch from a device."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        assert name not in ("_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero", "lift_fresh")
        if name.startswith("index") and isinstance(args[1], list | tuple):
            assert all(index is None or index.dtype != torch.bool for index in args[1])
        return function(*args, **(kwargs or {}))


@pytest.mark.slow
@every_sampler
def test_a_block_of_tensor_steps_never_waits_for_the_device(sample, fan, monkeypatch):
    def move(self, until, interrupt):
        with RefuseWaits():
            original(self, self.clock + 2, interrupt)
        raise StopIteration

    original = runner.Runner.move
    monkeypatch.setattr(runner.Runner, "move", move)
    with pytest.raises(StopIteration):
        sample(fan[0], fan[2], backend="torch")


@every_sampler
@pytest.mark.parametrize("data", ["empty", "full", "too dense", "negative", "noise"])
def test_any_data_end_in_a_result(sample, data, fan):
    A, _, b = fan
    full = A(torch.ones(11, 13))
    noise = torch.randn(full.shape, generator=torch.Generator().manual_seed(0)) * 100
    chains = sample(A, {"empty": 0 * full, "full": full, "too dense": 1e6 * full, "negative": -b, "noise": noise}[data])
    assert chains.images.isfinite().all()
    assert chains.errors.isfinite().all()
    assert set(chains.reasons.flat) <= {"budget", "fitted", "frozen", "stuck"}


@every_method
def test_an_empty_support_gives_an_empty_image(sample, fan, backend):
    A, _, b = fan
    assert not sample(A, b, support=torch.zeros(11, 13, dtype=torch.bool), backend=backend).images.any()


@every_method
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains must be a whole number of at least 1"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"backend": "opencl"}, "backend must be one of"),
        ({"x0": torch.zeros(13, 11)}, r"x0 has shape \(13, 11\)"),
        ({"x0": torch.full((11, 13), torch.nan)}, "x0 holds NaN"),
        ({"temperature": -1}, "temperature must be finite and"),
        ({"temperature": (1, 0)}, "temperature"),
    ],
)
def test_bad_options_are_named(sample, options, message, fan):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(fan[0], fan[2], **options)


@every_method
def test_bad_data_are_named(sample, fan):
    A, _, b = fan
    with pytest.raises(ValueError, match="NaN or infinite readings"):
        sample(A, b / 0)
    with pytest.raises(ValueError, match="Pass its transpose"):
        sample(A, b.mT)


@every_method
@given(
    shape=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    batch=st.sampled_from([(), (1,), (2, 3)]),
    seed=st.integers(0, 99),
)
def test_any_matrix_shape_and_batch(sample, shape, batch, seed):
    generator, pixels = torch.Generator().manual_seed(seed), math.prod(shape)
    matrix = torch.randn(6, pixels, generator=generator) * (torch.rand(6, pixels, generator=generator) < 0.6)
    matrix[0, 0] = 1
    A, b = tt.MatrixOperator(matrix, shape, (2, 3)), torch.rand(*batch, 2, 3, generator=generator)
    chains = sample(A, b, chains=2, seed=seed)
    assert chains.images.shape == (2, *batch, *shape)
    assert chains.best.shape == chains.mean.shape == chains.std.shape == (*batch, *shape)
    expected = (A(chains.images) - b).abs().pow(1 if sample.func is tt.part else 2).sum((-1, -2))
    torch.testing.assert_close(chains.errors, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16])
def test_images_keep_the_dtype_of_the_data(sample, dtype, fan):
    assert sample(fan[0], fan[2].to(dtype)).images.dtype == dtype
