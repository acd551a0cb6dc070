"""Run kernels that release the GIL on several threads.

After each of its operations, torch's OpenMP threads spin for a while and would take the cores from any other pool. So
tasks run on those very threads where they can be reached, and on a pool of our own elsewhere.

OpenMP does not survive a fork, so a forked child always uses the pool, built anew. For the same reason Numba's
``parallel=True`` is not used anywhere: it would kill a forked DataLoader worker.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

_IMPORTER = os.getpid()
_inside = threading.local()
_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _pool() -> ThreadPoolExecutor:
    # Threads start on demand, so the limit only has to exceed any sensible torch.get_num_threads().
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="torchtomo")


def _was_forked() -> bool:
    """Ask Linux whether this process is a fork that ran no new program. It may have been made before our import."""
    with open("/proc/self/stat") as file:
        return bool(int(file.read().rpartition(")")[2].split()[6]) & 0x40)  # PF_FORKNOEXEC


@cache
def _openmp() -> Any:
    """Return the function that starts a parallel region in torch's own OpenMP library, or None."""
    try:
        if sys.platform != "linux" or os.getpid() != _IMPORTER or _was_forked():
            return None
        return ctypes.CFUNCTYPE(None, _Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)(
            ("GOMP_parallel", ctypes.CDLL(torch._C.__file__))
        )
    except (OSError, AttributeError):
        return None


def _after_fork() -> None:
    _pool.cache_clear()
    _openmp.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def thread_count() -> int:
    """Return how many threads `run_tasks` would use: torch's count, or one inside a task."""
    return 1 if getattr(_inside, "task", False) else torch.get_num_threads()


def run_alone(task: Callable[[], object]) -> None:
    """Call a task of many small operations, none of which may then wake the other threads and wait for them."""
    run_tasks(lambda index: index or task(), 2)


def run_tasks(task: Callable[[int], object], count: int, most_threads: int | None = None) -> None:
    """Call ``task(0)`` to ``task(count - 1)`` on up to `thread_count` threads, the caller's among them.

    No task is still running when this returns or raises. After an exception, Ctrl-C included, the tasks that have
    not begun are skipped.
    """
    team = thread_count()
    threads = min(team, count, most_threads or count)
    if threads <= 1:
        for index in range(count):
            task(index)
        return

    pending, errors = list(range(count - 1, -1, -1)), []

    def work(_: object = None) -> None:
        try:
            _inside.task = True
            while True:
                try:
                    index = pending.pop()
                except IndexError:
                    return
                task(index)
        except BaseException as error:  # it cannot pass through OpenMP, so the caller raises it below
            pending.clear()
            errors.append(error)
        finally:
            _inside.task = False

    # OpenMP ends the threads that a smaller team leaves out. So all are woken, unless most would have nothing to do.
    if team <= 4 * threads and (parallel := _openmp()):
        parallel(_Body(work), None, team, 0)
    else:
        helpers = [_pool().submit(work) for _ in range(threads - 1)]
        try:
            work()
        finally:
            wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[0]
    if pending:  # only a Ctrl-C just as the work began leaves tasks behind without an error
        raise KeyboardInterrupt
