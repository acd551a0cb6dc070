import signal
import threading

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchtomo as tt
from torchtomo.kernels.samplers.moves.reference import PixelMove, accepts, bits, high, low, pick
from torchtomo.samplers.inputs import Inputs
from torchtomo.samplers.runner import run
from torchtomo.samplers.sampler import Budget, Sampler


def test_a_start_and_a_step_make_a_whole_sampler(enumerable, tmp_path):
    def start(inputs, keys):
        return inputs.state(keys, inputs.images(0.0, len(keys)))

    def step(system, state, rules, active):
        z = bits(state.key, state.clock)
        move = PixelMove(system, state, pick(system, high(z)))
        move.finish(1 - move.old, active, active & accepts(move.rise(1 - move.old), 1.5, low(z)))

    def flips(**options):
        return run("flips", Sampler(start, step), inputs, Budget(100, report_every=40), {}, 3000, 0, **options)

    case, history = enumerable((2, 2, 2), [0.0, 1.0]), tt.History()
    inputs = Inputs(case.A, case.b, case.levels)
    flips(callbacks=[lambda step: True]).save(tmp_path / "begun.npz")
    chains = flips(resume=tt.Chains.load(tmp_path / "begun.npz"), callbacks=[history])
    assert history.iterations == [80, 100]
    assert torch.equal(chains.images, flips().images)
    assert case.p_value(chains.labels, case.residuals.square().sum(1) / 1.5) > 1e-3


@pytest.mark.parametrize("sample", [tt.gibbs, tt.anneal, tt.part, tt.metropolis])
def test_tensorboard_gets_traces_spreads_snapshots_and_settings(sample, fan, tmp_path):
    A, _, b = fan
    budget = {"iterations": 5} if sample is tt.gibbs else {"evaluations": 50, "report_every": 10}
    chains = sample(A, b[0], temperature=0.75, callbacks=[tt.TensorBoard(tmp_path, every=1)], **budget)
    events, name = EventAccumulator(str(tmp_path)).Reload(), sample.__name__

    def last(tag):
        return events.Scalars(tag)[-1].value

    assert [event.step for event in events.Scalars(f"{name}/error")] == [
        n * budget.get("report_every", 1) for n in range(1, 6)
    ]
    assert last(f"{name}/error") == pytest.approx(chains.errors.mean().item(), rel=1e-5)
    assert last(f"{name}_spread/error_min") == pytest.approx(chains.errors.min().item(), rel=1e-5)
    assert last(f"{name}_spread/error_max") == pytest.approx(chains.errors.max().item(), rel=1e-5)
    assert last(f"{name}/best_error") <= last(f"{name}_spread/error_min")
    assert last(f"{name}/temperature") == 0.75
    assert 0 < events.Scalars(f"{name}/acceptance_rate")[0].value <= 1
    assert set(events.Tags()["images"]) == {f"{name}/best_image", f"{name}/mean_image"}
    assert b"chains" in next(iter(events.PluginTagToContent("hparams").values()))


def test_ctrl_c_keeps_the_chains_and_they_can_go_on(fan):
    A, _, b = fan
    options = {"cooling": 1, "rejections": None, "report_every": 10**12}
    tt.anneal(A, b, evaluations=1, **options)
    timer = threading.Timer(0.05, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))

    class PressSoon(tt.Callback):
        def start(self, method, total, settings):
            timer.start()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.warns(UserWarning, match="interrupted; pass its result as resume="):
            begun = tt.anneal(A, b, evaluations=10**12, callbacks=[PressSoon()], **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert begun.interrupted
    assert (begun.reasons == "interrupted").all()
    budget = int(begun.evaluations.max()) + 100
    resumed = tt.anneal(A, b, evaluations=budget, resume=begun, **options)
    assert torch.equal(resumed.images, tt.anneal(A, b, evaluations=budget, **options).images)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 3e3])
def test_zero_error_means_the_exact_image_in_float32(parallel, scale):
    A = parallel(32, 16)
    x = tt.simulation.crescent(13.0).image(A.grid) * scale
    for chains in tt.part(A, A(x), levels=[0, scale], chains=12), tt.anneal(A, A(x), levels=[0, scale], target=0):
        exact = (chains.images == x).flatten(1).all(1)
        assert exact.any()
        assert torch.equal(chains.errors == 0, exact)
        assert ((chains.reasons == "fitted") == exact.numpy()).all()


def test_a_chain_stops_at_the_first_move_that_reaches_the_target(fan):
    A, _, b = fan
    chains = tt.part(A, b[0], target=15.0, chains=1)
    assert chains.reasons == "fitted"
    assert tt.part(A, b[0], chains=1, evaluations=int(chains.evaluations) - 1).errors > 15 >= chains.errors


def test_another_run_cannot_be_resumed(fan):
    A, _, b = fan
    earlier = tt.anneal(A, b, evaluations=10)
    with pytest.raises(ValueError, match=r"had seed=0, but this one has 1"):
        tt.anneal(A, b, seed=1, resume=earlier)
    with pytest.raises(ValueError, match="had method='anneal'"):
        tt.gibbs(A, b, resume=earlier)
    for other in b.flip(0), b[0]:
        with pytest.raises(ValueError, match="A, b or the ray weights differ"):
            tt.anneal(A, other, resume=earlier)
    with pytest.raises(TypeError, match=r"Chains\.load"):
        tt.anneal(A, b, resume="chains.npz")
