import multiprocessing
import signal
import threading
import time

import pytest
import torch

from torchtomo.kernels import threads


@pytest.fixture(params=["openmp", "pool"], autouse=True)
def three_threads(request, monkeypatch):
    if request.param == "pool":
        monkeypatch.setattr(threads, "_IMPORTER", -1)
    threads._openmp.cache_clear()
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)
    threads._openmp.cache_clear()


def meet():
    """Run six tasks that can finish only three at a time, and return who ran them."""
    barrier, seen = threading.Barrier(3, timeout=30), {}

    def task(index):
        barrier.wait()
        seen[index] = threading.get_ident(), threads.thread_count()

    threads.run_tasks(task, 6)
    return seen


def test_as_many_threads_as_torch_has_and_one_inside_a_task():
    seen = meet()
    assert sorted(seen) == list(range(6))
    assert len({ident for ident, _ in seen.values()}) == 3
    assert {count for _, count in seen.values()} == {1}
    assert threads.thread_count() == 3


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_skips_the_rest_and_waits_for_running_tasks(error):
    begun, ended = [], []

    def task(index):
        if threading.current_thread() is threading.main_thread():
            if error is KeyboardInterrupt:
                signal.default_int_handler(signal.SIGINT, None)
            raise error
        begun.append(index)
        time.sleep(0.01)
        ended.append(index)

    with pytest.raises(error):
        threads.run_tasks(task, 1000)
    assert len(begun) == len(ended) < 999


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_forked_child_has_threads_of_its_own():
    meet()
    child = multiprocessing.get_context("fork").Process(target=meet, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_task_that_runs_alone_runs_once_and_sees_one_thread():
    seen = []
    threads.run_alone(lambda: seen.append(threads.thread_count()))
    assert (seen, threads.thread_count()) == ([1], 3)
