import pytest

from torchtomo.kernels import dispatch, phase_field
from torchtomo.pipeline import check


@pytest.mark.slow
def test_on_the_cpu_every_kernel_agrees_with_its_definition(run):
    done = run("check --device cpu --size 12 --seconds 600")
    assert (done.status, done.out.count("| ok |")) == (0, 32), done.out


def nan(x, *arguments):
    return x, x * float("nan")


def wrong(*arguments):
    return tuple(1.01 * part for part in phase_field.reference.advance(*arguments))


def fallen_back(x, *arguments):
    return dispatch.attempt("the step", x.device, lambda: 1 / 0, lambda: phase_field.reference.advance(x, *arguments))


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [(nan, "It differs"), (wrong, "It differs"), (fallen_back, "It fell back in the step"), (None, "TypeError")],
)
def test_a_kernel_that_is_wrong_or_falls_back_fails(run, monkeypatch, kernel, fault):
    trials = check.trials
    monkeypatch.setattr(check, "trials", lambda *given: {"phase field": trials(*given)["phase field"]})
    monkeypatch.setattr("torchtomo.kernels.phase_field.cpu.advance", kernel)
    done = run("check --device cpu --size 8")
    assert (done.status, "| phase field | FAILED |" in done.out, fault in done.out) == (1, True, True)
    assert "failed on cpu: phase field." in done.err


def test_rows_that_the_time_does_not_reach_fail(run):
    done = run("check --device cpu --seconds 0")
    assert (done.status, done.out.count("The time ran out")) == (1, 32)


def test_a_device_that_is_not_there_is_named(run):
    done = run("check --device cuda:99")
    assert (done.status, done.out) == (1, "")
    assert "'cuda:99', which cannot be used" in done.err
