"""`reconstruct`, and the loop that takes a stack through its chunks."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..arguments import check_device
from ..geometry import Grid
from ..monitoring import Callbacks, ProgressBar, Step
from ..monitoring.callback import as_callbacks
from ..scans import Scan, preprocess
from ..scans.scan import CORRECTIONS
from .automatic.tuning import TUNING
from .chunks import check_result_fits, missing_chunks
from .cluster import Cluster, check_cluster, connect
from .folder import check_format, open_store, publish
from .job import Job
from .methods import choose_method
from .reconstruction import Reconstruction
from .report import describe, make_report
from .stores import FileStore, MemoryStore


def reconstruct(
    scan: Scan,
    *,
    materials: int | None = None,
    levels: Sequence[float] | Tensor | None = None,
    method: str = "auto",
    grid: Grid | None = None,
    views: int | None = None,
    model: str | None = None,
    output: str | os.PathLike[str] | None = None,
    format: str = "tiff",
    overwrite: bool = False,
    memory: int | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
    progress: bool = False,
    callbacks: Callbacks = (),
    **options: Any,
) -> Reconstruction:
    """Reconstruct a slice or a stack, and estimate from the data whatever is not given.

    The scan is corrected as `preprocess` would by default; call that first to choose otherwise. A stack is calibrated
    once, on a few slices, and then solved in chunks. Reasons to doubt the result are warned of, and kept in it.

    Parameters
    ----------
    scan : Scan
    materials : int, optional
        How many, air included. With neither this nor `levels`, the result is a grey-valued image.
    levels : sequence of float, optional
        The attenuation per length of each material, ascending.
    method : str
        "auto", or the name of a solver or a sampler. A method without levels of its own is thresholded for labels.
    grid : Grid, optional
        By default ``scan.default_grid()``: as wide as the detector, with pixels of one bin at the rotation axis.
    views : int, optional
        Keep this many, spread evenly over the first half turn.
    model : str, optional
        As for `Projector`.
    output : path, optional
        A folder to write to, chunk by chunk, so that a volume need not fit in memory. Repeating a call that was cut
        short resumes it.
    format : {"tiff", "hdf5", "zarr"}
    overwrite : bool
        Replace an earlier result in `output`, once the new one is whole.
    memory : int or str, optional
        The budget of each process for the slices it works on, in bytes or as "500MB". By default 2 GB.
    workers : int, optional
        Solve the chunks in this many processes of a local Dask cluster. Needs `output`.
    scheduler : str, optional
        Solve them on the Dask cluster at this address, whose workers see the scan and `output` at the same paths.
    device : torch.device or str, optional
        Where to compute, and where a result in memory stays. By default where the scan is.
    seed : int
    progress : bool
        Draw progress bars on standard error.
    callbacks : sequence of Callback
        They see every run of a solver or sampler in this process.
    **options
        Those of the method, such as `iterations`; for "auto", also `coupling` between neighbouring slices, and `prior`:
        "learned", or the path of your own weights. Every entry of ``result.report["estimates"]`` is such an option.
        An unknown one is an error.

    Returns
    -------
    Reconstruction

    Examples
    --------
    >>> import torchtomo as tt
    >>> beam = tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 48)
    >>> scan = tt.Scan(tt.simulation.crescent(18.0, 0.05).project(beam), beam)
    >>> result = tt.reconstruct(scan, materials=2)
    >>> result.labels.shape, result.levels.round(decimals=2)
    (torch.Size([48, 48]), tensor([0.0000, 0.0500]))
    """
    began = time.monotonic()
    if not isinstance(scan, Scan):
        raise TypeError(
            f"reconstruct takes a Scan, not a {type(scan).__name__}. Use read_scan(path) or Scan(sinogram, beam)."
        )
    check_format(format)
    check_cluster(scheduler, workers, output)
    if not isinstance(grid, Grid | None):
        raise TypeError(f"grid must be a Grid, such as Grid((512, 512)), but it is a {type(grid).__name__}.")
    if views is not None or scan._settled != CORRECTIONS:
        scan = preprocess(scan, views=views)
    grid, device = grid or scan.default_grid(), None if device is None else check_device(device)
    job = Job.of(scan, grid, model, choose_method(method, scan.beam, grid, materials, levels, seed, options), device)
    size = job.chunk_size(memory)
    watchers = as_callbacks(callbacks)

    if output is None:
        check_result_fits(job.shape, job.method.arrays)
        held = MemoryStore(scan.n_slices)
        job = _fill(held, job, size, None, progress, watchers)
        arrays = {name: array.reshape(job.shape) for name, array in held.arrays.items()}
        result = Reconstruction(make_report(job, held.figures(), time.monotonic() - began), arrays)
    else:
        plan = {**describe(job), "arrays": job.method.arrays, "scan": job.digest_of_scan()}
        if digest := job.digest_of_prior():
            plan["prior"] = digest
        with open_store(Path(output), plan, format=format, overwrite=overwrite, inputs=scan.files) as store:
            with connect(scheduler, workers) as cluster:
                job = _fill(store, job, size, cluster, progress, watchers)
            publish(store, make_report(job, store.figures(), time.monotonic() - began))
        result = Reconstruction.load(output)
    for sentence in result.warnings:
        warnings.warn(sentence, stacklevel=2)
    return result


def _fill(
    store: MemoryStore | FileStore,
    job: Job,
    size: int,
    cluster: Cluster | None,
    progress: bool,
    callbacks: list[Callable[[Step], object]],
) -> Job:
    """Solve the chunks that the store lacks. Return the job with the estimates that they share."""
    n_slices = job.scan.n_slices
    with_bar: Callbacks = [*callbacks, ProgressBar(leave=False)] if progress else callbacks
    estimates = store.estimates()
    if estimates is None:
        # A stack no larger than the sample is one chunk, which calibrates itself.
        shared = job.method.lacks and n_slices > min(size, TUNING.readings.sample)
        estimates = job.calibrate(size, with_bar) if shared else {}
        store.keep_estimates(estimates)
    job = replace(job, method=job.method.with_estimates(estimates))
    chunks = missing_chunks(n_slices, size, store.figures())

    def solve_here() -> Iterator[range]:
        for slices in chunks:
            store.put(job.solve(slices, with_bar if n_slices <= size else callbacks))
            yield slices

    finished = cluster.run(job, chunks, store) if cluster and isinstance(store, FileStore) else solve_here()
    done, hidden = n_slices - sum(map(len, chunks)), not progress or n_slices <= size
    with tqdm(desc="slices", total=n_slices, initial=done, unit="slice", disable=hidden, dynamic_ncols=True) as bar:
        for slices in finished:
            bar.update(len(slices))
    return job
