"""`reconstruct`, and the loop that takes a result through its chunks."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..arguments import check_device
from ..geometry import Grid
from ..monitoring import Callbacks, ProgressBar, Step
from ..monitoring.callback import as_callbacks
from ..scans import Scan, preprocess
from ..scans.scan import CORRECTIONS
from .automatic.request import is_auto
from .chunks import Memory, budget_on, check_result_fits, parse_bytes
from .cluster import Cluster, check_cluster, connect
from .estimates import count_materials
from .folder import check_format, open_store, publish, unfinished_plans
from .job import Job
from .methods import choose_method
from .products.files import product_files
from .products.surfaces import check_mesh
from .reconstruction import Reconstruction
from .reference import read_reference
from .report import describe, make_report
from .stack import StackJob
from .stores import FileStore, MemoryStore, Shared
from .volume.choice import result_grid, wants_plane
from .volume.job import VolumeJob
from .volume.stacks import joined_stack

_SHRINKING = 0.8  # of a budget that was too large, until its chunks are half as long


def reconstruct(
    scan: Scan,
    *,
    materials: int | Literal["auto"] | None = None,
    levels: Sequence[float] | Tensor | None = None,
    method: str = "auto",
    grid: Grid | None = None,
    views: int | None = None,
    model: str | None = None,
    output: str | os.PathLike[str] | None = None,
    format: str = "tiff",
    mesh: str | None = None,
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
    """Reconstruct a slice, a stack or a volume, and estimate from the data whatever is not given.

    The scan is corrected as `preprocess` would by default; call that first to choose otherwise. A stack is calibrated
    once, on a few slices, and then solved in chunks. A cone is solved in one piece or, past `memory`, in slabs. So is
    a stack of parallel slices that "auto" segments from few views.
    The result has a `verdict`. Reasons to doubt it are warned of, and kept in it.

    Parameters
    ----------
    scan : Scan
    materials : int or "auto", optional
        How many, air included, or "auto" to let the data say. With neither this nor `levels`, the result is a
        grey-valued image.
    levels : sequence of float, optional
        The attenuation per length of each material, ascending.
    method : str
        "auto", or the name of a solver or a sampler. A method without levels of its own is thresholded for labels.
    grid : Grid, optional
        By default ``scan.default_grid()``: as wide as the detector, with pixels of one bin at the rotation axis.
        For a cone, a grid of three axes is the volume, and one of two gives a slice for each detector row.
    views : int, optional
        Keep this many, spread evenly over the first half turn.
    model : str, optional
        As for `Projector`. A cone has only "joseph", and warns of another.
    output : path, optional
        A folder to write to, chunk by chunk, so that a volume need not fit in memory. Repeating a call that was cut
        short resumes it.
    format : {"tiff", "hdf5", "zarr"}
    mesh : {"stl", "ply"}, optional
        Also write the surface of each material to `output`.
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
        "learned" or the path of your own weights, and `reference`: a good part's labels, result or folder. Every entry
        of ``result.report["estimates"]`` is such an option. An unknown one is an error.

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
    device = None if device is None else check_device(device)
    is_plane = grid.ndim == 2 if grid else wants_plane(scan)
    unfinished = [] if output is None else unfinished_plans(Path(output))
    if views is not None or scan._settled != CORRECTIONS:
        scan = preprocess(scan, views=views)
    grid = grid or result_grid(scan, is_plane)

    if options.get("reference") is not None:
        slices = () if grid.ndim == 3 or len(scan.shape) < 3 else (scan.n_slices,)
        options["reference"] = read_reference(options["reference"], (*slices, *grid.shape))
        materials = int(options["reference"].max()) + 1 if materials is None or is_auto(materials) else materials

    def job_for(count: int | None) -> Job:
        chosen = choose_method(method, scan.beam, grid, count, levels, seed, options)
        joined = None if model else joined_stack(scan, grid, chosen, device, memory, unfinished)
        return joined or (StackJob if scan.beam.ndim == 2 else VolumeJob).of(scan, grid, model, chosen, device)

    counts = is_auto(materials) and levels is None and options.get("calibration") is None
    job = job_for(2 if counts else None if isinstance(materials, str) else materials)
    check_mesh(mesh, job.shape, job.method.materials is not None)
    if mesh and output is None:
        raise ValueError("mesh= writes files, so it needs output=. In memory, call the result's surface(label).")
    job.chunks(memory)  # which refuses too small a budget before anything is written
    budget = _affordable(job, budget_on(job.home, memory))
    watchers = as_callbacks(callbacks)
    if counts:
        with torch.no_grad():
            job = job_for(count_materials(job.method, *job.sample(budget)))

    if output is None:
        check_result_fits(job.shape, job.method.arrays)
        held = MemoryStore(job.n_slices)
        job = _fill_as_it_fits(held, job, budget, None, progress, watchers)
        arrays = {name: array.reshape(job.shape) for name, array in held.arrays.items()}
        result = Reconstruction(make_report(job, held.figures(), time.monotonic() - began), arrays)
        result._views = held.views()
    else:
        plan = {**describe(job), "arrays": job.method.arrays, "scan": job.digest_of_scan()}
        if digest := job.digest_of_prior():
            plan["prior"] = digest
        products = product_files(job.method.materials or 0, mesh).values()
        with open_store(
            Path(output), plan, format=format, overwrite=overwrite, inputs=scan.files, products=products
        ) as store:
            with connect(scheduler, workers) as cluster:
                job = _fill_as_it_fits(store, job, budget, cluster, progress, watchers)
            publish(store, make_report(job, store.figures(), time.monotonic() - began), mesh, memory)
        result = Reconstruction.load(output)
    for sentence in result.warnings:
        warnings.warn(sentence, stacklevel=2)
    return result


def _affordable(job: Job, budget: Memory) -> Memory:
    try:
        job.chunks(budget)
    except ValueError:
        raise MemoryError(
            f"{job.home} has no room for even the smallest chunk. Free some of its memory, or use a smaller grid, "
            "fewer chains, or device='cpu' (--device cpu)."
        ) from None
    return budget


def _fill_as_it_fits(store: MemoryStore | FileStore, job: Job, budget: Memory, *options: Any) -> Job:
    """Call `_fill`. Whenever the device runs out of memory, go on with chunks of half the size."""
    shared: Shared | None = None
    while True:
        try:
            if shared is None or not store.figures():  # one chunk shares nothing, but its halves have to
                is_stale = shared is not None and not shared.estimates
                shared = (None if is_stale else store.shared()) or store.share(
                    job.calibrate(budget, _bar(*options[1:]))
                )
            return _fill(store, job.sharing(shared), budget, *options)
        except torch.OutOfMemoryError:
            if budget is None:
                raise
        longest = max(map(len, job.chunks(budget, store.figures())))
        while max(map(len, job.chunks(budget, store.figures()))) > longest / 2 + 0.5 * (longest > 1):
            budget = _affordable(job, int(_SHRINKING * parse_bytes(budget or 1)))


def _bar(progress: bool, callbacks: list[Callable[[Step], object]]) -> Callbacks:
    return [*callbacks, ProgressBar(leave=False)] if progress else callbacks


def _fill(
    store: MemoryStore | FileStore,
    job: Job,
    memory: Memory,
    cluster: Cluster | None,
    progress: bool,
    callbacks: list[Callable[[Step], object]],
) -> Job:
    """Solve the chunks that the store lacks. Return the job with the estimates that they share."""
    with_bar = _bar(progress, callbacks)
    n_slices, chunks = job.n_slices, job.chunks(memory, store.figures())
    is_whole = chunks == [range(n_slices)]

    def solve_here() -> Iterator[range]:
        for slices in chunks:
            store.put(job.solve(slices, with_bar if is_whole or isinstance(job, VolumeJob) else callbacks))
            yield slices

    finished = cluster.run(job, chunks, store) if cluster and isinstance(store, FileStore) else solve_here()
    done, hidden = n_slices - sum(map(len, chunks)), not progress or is_whole
    with tqdm(desc="slices", total=n_slices, initial=done, unit="slice", disable=hidden, dynamic_ncols=True) as bar:
        for slices in finished:
            bar.update(len(slices))
    return job
