import pickle
import time

import numpy as np
import pytest
import torch

from torchtomo.monitoring import Callback, EarlyStop, History, Monitor, ProgressBar, Step


def run(callbacks, residuals, method="demo"):
    """Report one step per residual, and return how many were taken."""
    with Monitor(callbacks, method, len(residuals), {"relaxation": 0.5}) as monitor:
        for i, residual in enumerate(residuals, 1):
            step = Step(
                i,
                i == len(residuals),
                image=lambda i=i: torch.full((2, 2), float(i)),
                scalars=lambda residual=residual: {"residual": torch.tensor(residual)},
            )
            if monitor.report(step):
                break
    return i


def test_a_step_computes_only_what_is_read_and_only_once():
    calls = []
    step = Step(1, image=lambda: calls.append("image"), scalars=lambda: calls.append("scalars") or {"a": 1.0})
    assert step.scalars["a"] == step.scalars["a"] == 1
    assert calls == ["scalars"]


@pytest.mark.parametrize(
    ("answer", "steps"),
    [(True, 1), (np.True_, 1), (torch.tensor([True, True]), 1), (torch.tensor([True, False]), 3), (None, 3), (7, 3)],
)
def test_only_a_true_answer_stops_the_run(answer, steps):
    history = History()
    assert run([lambda step: answer, history], [1.0] * 3) == steps
    assert len(history.iterations) == steps


def test_callbacks_finish_when_the_run_or_another_start_fails():
    class Spy(Callback):
        finished = 0

        def finish(self):
            self.finished += 1

    class Broken(Callback):
        def start(self, method, total, settings):
            raise OSError

    spy = Spy()
    with pytest.raises(ZeroDivisionError):
        run([spy, lambda step: 1 / 0], [1.0])
    with pytest.raises(OSError):  # noqa: PT011
        run([spy, Broken()], [1.0])
    assert spy.finished == 2


@pytest.mark.parametrize("callbacks", [[ProgressBar], ProgressBar, ["logs"], "logs"])
def test_what_is_no_callback_is_refused(callbacks):
    with pytest.raises(TypeError, match="callbacks must be"):
        run(callbacks, [1.0])


def test_history_keeps_each_run():
    history = History(reference=torch.full((2, 2), 2.0), images=True)
    with pytest.raises(ValueError, match="no run"):
        history["residual"]
    run(history, [9.0], "first")
    run(history, [[3.0, 4.0], [1.0, 2.0]], "second")
    assert [record.method for record in history.runs] == ["first", "second"]
    assert history.runs[0]["residual"].tolist() == [9]
    assert history["residual"].tolist() == [[3, 4], [1, 2]]
    assert history["reference_error"].tolist() == [0.5, 0]
    assert [image[0, 0] for image in history.images] == history.iterations == [1, 2]
    with pytest.raises(KeyError, match=r"choose from.*residual"):
        history["loss"]


def test_a_reference_of_another_shape_warns_and_the_run_goes_on():
    with pytest.warns(UserWarning, match=r"reference has shape \(3, 3\)"):
        assert run([History(reference=torch.ones(3, 3))], [1.0, 1.0]) == 2


def test_early_stop_waits_for_every_slice_and_starts_afresh():
    stop = EarlyStop(0.1, patience=2, tolerance=0.1)
    assert run([stop], [[1, 1], [0.05, 0.5], [0.05, 0.09], [0, 0]]) == 3
    assert run([stop], [1, 0.5, 0.49, 0.48, 0.2]) == 4
    assert run([stop], [1, 0.94, 0.88, 0.83, 0.78, 0.7]) == 6  # small gains add up
    assert run([EarlyStop(patience=None)], [1.0] * 20) == 20


def test_early_stop_keeps_to_its_time():
    assert run([lambda step: time.sleep(0.01), EarlyStop(seconds=0.005)], [3.0, 2.0, 1.0]) == 1


@pytest.mark.parametrize(
    "options", [{"patience": 0}, {"tolerance": -1}, {"seconds": 0}, {"target": float("nan")}, {"scalar": "loss"}]
)
def test_early_stop_refuses_bad_options(options):
    with pytest.raises(ValueError, match=r"patience|tolerance|seconds|target|watches 'loss'"):
        run([EarlyStop(**options)], [1.0])


def test_the_progress_bar_shows_method_count_and_residual(capsys):
    bar = ProgressBar()
    run([bar], [[1.0, 1.0], [0.5, 0.25]])
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert all(part in last for part in ("demo", "2/2", "residual=0.375"))
    pickle.dumps(bar)
