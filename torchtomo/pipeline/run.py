"""`reconstruct`, and the loop that takes a result through its chunks."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..arguments import check_device, check_number
from ..geometry import Grid
from ..monitoring import Callbacks, ProgressBar, Step
from ..monitoring.callback import as_callbacks
from ..scans import Scan, preprocess
from ..scans.preprocessing.selection import without_padding
from ..scans.scan import CORRECTIONS
from ..segmentation.request import is_auto
from .chunks import Memory, budget_on, check_result_fits, parse_bytes
from .cluster import Cluster, check_cluster, connect
from .estimates import count_materials
from .folder import check_format, open_store, publish, unfinished_runs
from .grey import suits_fbp
from .job import Job
from .methods import choose_method
from .products.files import product_files
from .products.surfaces import check_mesh
from .reconstruction import Reconstruction
from .reference import read_reference
from .report import describe, make_report
from .resuming import EarlierRun
from .stack import StackJob
from .stores import FileStore, MemoryStore, Shared, in_hounsfield
from .volume.choice import Layout, layout_of
from .volume.job import VolumeJob
from .volume.stacks import joined_stack

_SHRINKING = 0.8  # of a budget that was too large, until its chunks are half as long


def reconstruct(
    scan: Scan,
    *,
    materials: int | Literal["auto"] | None = None,
    levels: Sequence[float] | Tensor | None = None,
    method: str | Callable[..., Tensor] = "auto",
    grid: Grid | None = None,
    views: int | None = None,
    model: str | None = None,
    output: str | os.PathLike[str] | None = None,
    format: str = "tiff",
    mesh: str | None = None,
    hounsfield: float | None = None,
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
    method : str or callable
        "auto", the name of a solver or a sampler, or a trained network that is called as ``network(A, b)`` on a batch.
        A method without levels of its own is thresholded for labels.
    grid : Grid, optional
        It may have a centre, and a size for each axis. By default ``scan.default_grid()``, which holds what the scan
        sees. For a cone, a grid of three axes is the volume, and one of two gives a slice for each detector row.
    views : int, optional
        Keep this many, spread evenly over the turn or the path that the scan needs.
    model : str, optional
        As for `Projector`. A cone has only "joseph".
    output : path, optional
        A folder to write to, chunk by chunk, so that a volume need not fit in memory. Repeating a call that was cut
        short resumes it.
    format : {"tiff", "hdf5", "zarr", "nrrd", "nifti"}
    mesh : {"stl", "ply"}, optional
        Also write the surface of each material to `output`.
    hounsfield : float, optional
        Water's attenuation per length. A grey image is then in Hounsfield units: 0 for water and -1000 for air.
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
        "learned" or the path of your own weights, and `reference`: a good part's labels, result, folder or mesh. Every
        entry of ``result.report["estimates"]`` is such an option. An unknown one is an error.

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
    unfinished = [] if output is None else list(unfinished_runs(Path(output)).values())
    reference, number = options.get("reference"), None if isinstance(materials, str) else materials
    counts = is_auto(materials) and levels is None and options.get("calibration") is None and reference is None

    def job_for(scan: Scan, layout: Layout, count: int | None, suits_fbp: Callable[[], bool], model: str | None) -> Job:
        given = options
        if reference is not None:
            given = options | {"reference": (labels := read_reference(reference, layout, scan))}
            count = int(labels.max()) + 1 if count is None else count
        chosen = choose_method(method, suits_fbp, count, levels, seed, given)
        scan = scan if chosen.network is None else without_padding(scan)  # it gets the geometry that it learned
        joined = None if model else joined_stack(scan, layout, chosen, device, memory, unfinished)
        return joined or (StackJob if scan.beam.ndim == 2 else VolumeJob).of(scan, layout, model, chosen, device)

    def resumed(earlier: EarlierRun) -> Job | None:
        own = earlier.with_beam(_prepared(*earlier.as_read(scan, views)), exactly=overwrite)
        if own is None or (layout := earlier.layout(own, grid)) is None or format != earlier.plan["format"]:
            return None
        count, used = earlier.plan["materials"] if counts else number, model if own.beam.ndim == 2 else None
        job = job_for(own, layout, count, lambda: earlier.is_fbp, used)
        return job if earlier.is_work_of(job, _plan(job)) else None

    earlier = None if output is None else EarlierRun.in_folder(Path(output))
    if earlier is None or (job := resumed(earlier)) is None:
        earlier, scan = None, _prepared(scan, views)
        layout = layout_of(scan, grid)
        with_count = partial(job_for, scan, layout, suits_fbp=partial(suits_fbp, scan, layout.grid), model=model)
        job = with_count(2 if counts else number)
    check_mesh(mesh, job.shape, job.method.materials is not None)
    scale = _hounsfield(hounsfield, job)
    if mesh and output is None:
        raise ValueError("mesh= writes files, so it needs output=. In memory, call the result's surface(label).")
    job.chunks(memory)  # which refuses too small a budget before anything is written
    budget = _affordable(job, budget_on(job.home, memory))
    watchers = as_callbacks(callbacks)
    if counts and earlier is None:
        # A coarser copy, under another budget, might count otherwise. So a run that is resumed keeps its count.
        begun = ((with_count(plan["materials"]), plan) for plan in unfinished if plan.get("counted"))
        same = next((one for one, plan in begun if _plan(one).items() <= plan.items()), None)
        with torch.no_grad():
            job = same or with_count(count_materials(job.method, *job.sample(budget)))

    if output is None:
        check_result_fits(job.shape, job.arrays)
        held = MemoryStore(job.n_slices)
        job = _fill_as_it_fits(held, job, budget, None, progress, watchers)
        report = make_report(job, held.figures(), time.monotonic() - began) | scale
        if scale:
            held.arrays["image"] = in_hounsfield(held.arrays["image"], scale["hounsfield"])
        result = Reconstruction(
            report, {name: held.arrays[name].reshape(job.shape) for name in _kept(held.arrays, report)}
        )
        result._views = held.views()
    else:
        plan = earlier.plan if earlier else _plan(job) | ({"counted": True} if counts else {})
        plan = {key: value for key, value in plan.items() if key != "hounsfield"} | scale
        products = product_files(job.method.materials or 0, mesh).values()
        with open_store(
            Path(output), plan, format=format, overwrite=overwrite, inputs=scan.files, products=products
        ) as store:
            with connect(scheduler, workers) as cluster:
                job = _fill_as_it_fits(store, job, budget, cluster, progress, watchers)
            report = make_report(job, store.figures(), time.monotonic() - began) | scale
            publish(replace(store, names=_kept(store.names, report)), report, mesh, memory)
        result = Reconstruction.load(output)
    for sentence in result.warnings:
        warnings.warn(sentence, stacklevel=2)
    return result


def _hounsfield(water: float | None, job: Job) -> dict[str, float]:
    """Return what the plan and the report say of the image's scale."""
    if water is None:
        return {}
    if job.method.materials is not None:
        raise ValueError("hounsfield= (--hounsfield) scales a grey image. Leave out the materials and the levels.")
    return {"hounsfield": check_number("hounsfield= (--hounsfield)", water, positive=True)}


def _prepared(scan: Scan, views: int | None) -> Scan:
    return scan if views is None and scan._settled == CORRECTIONS else preprocess(scan, views=views)


def _plan(job: Job) -> dict[str, Any]:
    """Return what identifies a run in its output folder."""
    plan = {**describe(job), "arrays": list(job.arrays), "scan": job.digest_of_scan()}
    return plan | {"prior": digest} if (digest := job.digest_of_prior()) else plan


def _kept(names: Iterable[str], report: dict[str, Any]) -> tuple[str, ...]:
    """Return the names of a result's arrays. The mask of unseen voxels is left out if it is empty."""
    return tuple(name for name in names if name != "unseen" or "unseen_pixels" in report)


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
