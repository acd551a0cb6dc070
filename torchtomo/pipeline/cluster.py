"""Run chunks and parts on Dask workers. Nothing else in the package needs Dask."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

import torch

from ..arguments import check_count
from ..devices import is_gpu
from .job import Job
from .stores import FileStore

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")

_CONNECT_SECONDS = 10
_MOST_WORKERS = 256  # on one machine
_ONE_CHUNK = threading.Lock()  # in a worker, which may also be handed the chunk of one that died


class Cluster:
    """Workers that each read a chunk from the scan's files, solve it and write it to the store."""

    def __init__(self, client: "Client", threads: int | None) -> None:
        self._client, self._threads = client, threads

    def run(self, job: Job, chunks: Sequence[range], store: FileStore) -> Iterator[range]:
        """Yield the chunks as they are finished."""
        return self.map(partial(_work, job.for_worker(slices), slices, store, self._threads) for slices in chunks)

    def map(self, calls: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Yield the results as they come, from one call at a time in each worker. Dask hands on a dead worker's."""
        from distributed import KilledWorker, as_completed

        waiting, finishing = iter(calls), as_completed(loop=self._client.loop)
        running: dict[Future, str | None] = {}
        following = next(waiting, None)

        def hand_out() -> None:
            nonlocal following
            # Dask would give a worker a chunk for each thread, but one chunk takes the whole memory budget.
            idle: list[str | None] = [worker for worker in self._workers() if worker not in running.values()]
            for worker in idle or [None] * (not running):
                if following is None:
                    break
                where = {"workers": worker, "allow_other_workers": worker is not None}
                future = self._client.submit(_alone, following, self._threads, pure=False, **where)
                following = next(waiting, None)
                running[future] = worker
                finishing.add(future)

        try:
            hand_out()
            for future in finishing:
                result = future.result()
                del running[future]
                if following is not None:
                    hand_out()
                yield result
        except KilledWorker as error:
            raise ChildProcessError(
                "several workers died on the same chunk, probably for lack of memory. "
                "Use fewer workers or, for a reconstruction, a lower memory= (--memory). What is finished is kept."
            ) from error
        except CancelledError as error:
            raise ConnectionError(
                "the Dask scheduler went away or cancelled the work. Repeat the command: finished work is kept."
            ) from error
        finally:
            for future in running:
                future.release()

    def _workers(self) -> list[str]:
        try:
            return list(self._client.nthreads())
        except (OSError, RuntimeError) as error:
            raise CancelledError from error


def check_cluster(scheduler: str | None, workers: int | None, output: object) -> None:
    """Refuse a request for a cluster that cannot be met."""
    if scheduler is None and workers is None:
        return
    if scheduler is not None and workers is not None:
        raise ValueError("give either scheduler= (--scheduler) or workers= (--workers), not both.")
    if workers is not None:
        check_count("workers= (--workers)", workers, most=_MOST_WORKERS)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise ValueError(
            f"scheduler= (--scheduler) must be an address such as tcp://HOST:PORT, but it is {scheduler!r}."
        )
    if output is None:
        raise ValueError("workers write their own chunks, so they need a folder. Give output=.")
    if not find_spec("distributed"):
        raise ImportError(
            "workers and schedulers need Dask. Install torchtomo's cluster extra, or 'dask[distributed]'."
        )


@contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Cluster | None]:
    """Yield the cluster of a running scheduler, or of new local workers, or None if neither is asked for."""
    if scheduler is None and workers is None:
        yield None
        return
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        threads = None
        if workers is not None:
            threads = max(1, torch.get_num_threads() // workers)
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address=None,
                # Even without a dashboard the scheduler serves HTTP, and would ask for port 8787.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # the chunks are cut to the budget, and a worker has nothing it could spill
                preload=[__name__],  # for dask_setup
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(local).scheduler_address
        try:
            client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"no Dask scheduler answers at {scheduler!r}. Check that it runs, and give it as tcp://HOST:PORT."
            ) from error
        if not client.nthreads():
            warnings.warn(f"the scheduler at {scheduler} has no workers yet; the run waits for them.", stacklevel=1)
        yield Cluster(client, threads)


def dask_setup(worker: object) -> None:
    """Prepare a local worker. Ctrl-C reaches it too, but the caller closes it, with no traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _alone(call: Callable[[], T], threads: int | None) -> T:
    with _ONE_CHUNK:
        torch.set_num_threads(threads or _given_threads())
        return call()


def _work(job: Job, slices: range, store: FileStore, threads: int | None) -> range:
    for path in (store.path, *job.scan.files[:1]):
        if not path.exists():
            raise FileNotFoundError(
                f"a worker cannot see {path}. Workers need the scan and the output at the same paths."
            )
    store.put((_on_own_gpu(job) if threads else job).solve(slices))
    return slices


def _on_own_gpu(job: Job) -> Job:
    """Return the job on this local worker's GPU, unless one was named. Dask numbers such workers from 0."""
    from distributed import get_worker

    if job.device is None or not is_gpu(job.device) or job.device.index is not None:
        return job
    count = torch.get_device_module(job.device).device_count()
    return replace(job, device=torch.device(job.device.type, int(get_worker().name) % count))


def _given_threads() -> int:
    """Return the threads that this worker was started with: by Dask's --nthreads, or by OpenMP's variable if more."""
    from distributed import get_worker

    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(get_worker().state.nthreads, int(asked) if asked.isdecimal() else 1)
