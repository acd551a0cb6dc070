"""Run kernels that release the GIL on a pool of threads.

Numba's own ``parallel=True`` is not used anywhere: once its OpenMP layer has run, a forked DataLoader worker that
calls a parallel kernel is killed. This pool is simply built again in the child.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import torch

_inside = threading.local()


@cache
def _pool() -> ThreadPoolExecutor:
    # Threads start on demand, so the limit only has to exceed any sensible torch.get_num_threads().
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="torchtomo")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_count() -> int:
    """Return how many threads `run_tasks` would use: torch's count, or one inside a task."""
    return 1 if getattr(_inside, "task", False) else torch.get_num_threads()


def run_tasks(task: Callable[[int], object], count: int, most_threads: int | None = None) -> None:
    """Call ``task(0)`` to ``task(count - 1)`` on up to `thread_count` threads, the caller's among them.

    No task is still running when this returns or raises. After an exception, Ctrl-C included, the tasks that have
    not begun are skipped.
    """
    threads = min(thread_count(), count, most_threads or count)
    if threads <= 1:
        for index in range(count):
            task(index)
        return

    pending = list(range(count - 1, -1, -1))

    def work() -> None:
        _inside.task = True
        try:
            while True:
                try:
                    index = pending.pop()
                except IndexError:
                    return
                task(index)
        finally:
            pending.clear()
            _inside.task = False

    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
