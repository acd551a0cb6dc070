import pytest
import torch

from torchtomo.kernels import dispatch

CPU, OTHER = torch.device("cpu"), torch.device("meta")


@pytest.fixture(autouse=True)
def _no_failures():
    yield
    dispatch.forget_failures()


def test_the_cpu_takes_numba_and_any_device_what_was_asked_for():
    with dispatch.recording() as detours:
        assert dispatch.choose("work", CPU, objection="it is small") == "numba"
        assert dispatch.choose("work", OTHER, "torch") == "torch"
        assert dispatch.choose("work", OTHER, "numba") == "numba"
    assert detours == []
    with pytest.raises(ValueError, match="backend must be"):
        dispatch.choose("work", CPU, "cuda")


@pytest.mark.parametrize(("starts", "cause"), [(True, "it is small"), (False, "it has no kernel there")])
def test_a_planned_detour_is_told_and_recorded(monkeypatch, starts, cause):
    monkeypatch.setattr(dispatch, "has_triton", lambda device: starts)
    with dispatch.recording() as detours, pytest.warns(UserWarning, match=f"work runs on the CPU .* since {cause}"):
        assert dispatch.choose("work", OTHER, objection="it is small") == "numba"
    assert detours == [("work", OTHER, cause, False)]


def test_a_kernel_that_failed_is_not_tried_again_but_is_recorded_again():
    with pytest.warns(UserWarning, match="work does not start on cpu.*division by zero"):
        assert dispatch.attempt("work", CPU, lambda: 1 / 0, lambda: 2) == 2
    with dispatch.recording() as detours:
        assert dispatch.attempt("work", CPU, lambda: 1, lambda: 2) == 2
        assert dispatch.attempt("other work", CPU, lambda: 1, lambda: 2) == 1
    assert detours == [("work", CPU, "division by zero", True)]


def test_nothing_stands_in_for_a_kernel_that_was_asked_for_or_lacks_memory():
    def hungry():
        raise torch.OutOfMemoryError

    with pytest.raises(ZeroDivisionError):
        dispatch.attempt("work", CPU, lambda: 1 / 0, None)
    with pytest.raises(torch.OutOfMemoryError):
        dispatch.attempt("work", CPU, hungry, lambda: 2)
    assert dispatch.attempt("work", CPU, lambda: 1, lambda: 2) == 1
