"""A segmentation with nothing to tune: estimate, search, vote."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from ..devices import CPU, moved
from ..monitoring.callback import Callbacks
from ..operators import Projector
from .calibration import Calibration
from .estimate import estimate, number_of_materials
from .exact import exact_labels, is_noise_free
from .features import smallest_pore
from .images import layers
from .prior.prototype import ReferencePrior
from .progress import Progress, watch
from .readings import WeightedReadings, estimating_device, searching_device
from .request import Materials, Network, Request, check_reference, is_auto
from .result import Segmentation
from .search import search
from .vote import Vote, vote
from .vote.advice import about_the_arc, about_the_difference, advise


@torch.no_grad()
def segment(
    A: Projector,
    b: Tensor,
    *,
    materials: int | Literal["auto"] | None = None,
    levels: Sequence[float] | Tensor | None = None,
    calibration: Calibration | None = None,
    noise: float | None = None,
    smoothness: float | None = None,
    iterations: int | None = None,
    coupling: float = 0.0,
    outline: bool = True,
    prior: Network | Literal[False] | None = None,
    ignore: Tensor | None = None,
    chains: int = 8,
    seed: int = 0,
    callbacks: Callbacks = (),
    start: Tensor | None = None,
    reference: Tensor | None = None,
    blur: float | None = None,
    discreteness: float | None = None,
) -> Segmentation:
    """Segment an object of a few materials from its readings. This is the method behind `reconstruct`.

    The images of a batch, which are slices or volumes, share their calibration and settings. Given those, and without
    coupling, each is solved on its own.

    Parameters
    ----------
    A : Projector
    b : Tensor, ``(..., *A.data_shape)``
        Readings as line integrals. They may be hardened, and air need not read exactly zero.
    materials : int or "auto", optional
        How many there are, air included. One of `materials`, `levels` and `calibration` is needed.
    levels : sequence of float, optional
        Their attenuations per length, ascending.
    calibration : Calibration, optional
        The levels, the beam-hardening curve and the axis, to use as they are.
    noise : float, optional
        The standard deviation of a typical reading through the object.
    smoothness : float, optional
        The energy of an edge one pixel long, where a reading that is off by `noise` has ½.
    iterations : int, optional
        Steps that find the shapes, on the coarsest grid. All other steps are in proportion.
    coupling : float
        How strongly neighbouring slices are drawn to agree, relative to neighbouring pixels.
    outline : bool
        Whether to take the object for round where all its shadows are those of one circle.
    prior : "learned", path, callable or False, optional
        A shape prior that proposes shapes, as for `torchtomo.learned.label_energies`. By default the shipped one does
        for a round object of one material on an arc under 80°, and with False none ever does.
    ignore : bool Tensor, like `b`, optional
        Rays to leave out.
    chains : int
        Searches with random numbers of their own, whose disagreement gives the uncertainty.
    seed : int
    callbacks : sequence of Callback
        Called up to 200 times, evenly over the work.
    start : Tensor, ``(..., *A.image_shape)``, optional
        Images whose shapes are right, such as a coarser result. Only their edges are then placed.
    reference : Tensor, ``A.image_shape``, optional
        The labels of a good part or an earlier scan, which may lie a little differently. The result follows it where
        the readings allow, and maps its `difference`. It also says how many materials there are.
    blur : float, optional
        The standard deviation of the detector's response to a point, in bins. 0 takes it for sharp.
    discreteness : float, optional
        The share of the image that is of the materials' levels, from 0 to 1. The rest is a grey image of least total
        variation, which suits an object that is spongy or unevenly dense.

    Returns
    -------
    Segmentation

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 48), tt.Grid((32, 32)))
    >>> crescent = tt.simulation.crescent(14.0, 0.05)
    >>> found = segment(A, tt.simulation.add_poisson_noise(crescent.project(A.beam), 1e4), materials=2)
    >>> bool(tt.metrics.mcc(found.labels, crescent.image(A.grid) > 0) > 0.95), round(found.levels[1].item(), 2)
    (True, 0.05)
    """
    tunable = {"noise": noise, "smoothness": smoothness, "iterations": iterations, "chains": chains, "seed": seed}
    tunable |= {"blur": blur, "discreteness": discreteness}
    labels = None if reference is None else check_reference(reference)
    counts = is_auto(materials) and levels is None and calibration is None and labels is None
    count = 2 if counts else None if isinstance(materials, str) else materials
    count = int(labels.max()) + 1 if count is None and labels is not None else count
    request = Request.of(
        count, levels, calibration, prior, coupling=coupling, outline=outline, reference=labels, **tunable
    )
    home = b.device if isinstance(b, Tensor) else CPU
    readings = WeightedReadings.of(A, moved(b, estimating_device(A, home)), ignore)
    b, device = A.check_data(b), searching_device(home)
    if counts:
        request = replace(request, materials=Materials(number_of_materials(A, readings, request)))
    shape = (*b.shape[: -len(A.data_shape)], *A.image_shape)
    if start is not None and start.shape != shape:
        raise ValueError(f"start must have the shape of the images, {shape}, but it has {tuple(start.shape)}.")
    if labels is not None and labels.shape != A.image_shape:
        raise ValueError(f"reference must have the grid's shape, {A.image_shape}, but it has {tuple(labels.shape)}.")
    starts = None if start is None else start.detach().to(device, torch.float32).reshape(-1, *A.image_shape)
    with watch(callbacks, shape, A.grid.ndim, request.given()) as progress:
        found = _three_stages(A, readings, request, starts, device, progress)._as_batch(shape, b)
        progress.finish(found.image, found.uncertainty, found.residual)
    return found


def _three_stages(
    A: Projector,
    readings: WeightedReadings,
    request: Request,
    starts: Tensor | None,
    device: torch.device,
    progress: Progress,
) -> Segmentation:
    everything = list(range(len(readings)))
    parts = [everything] if request.coupling else [[index] for index in everything]
    estimating, *searching = progress.split([request.estimation_cost(), *map(len, parts)])

    model, prior, schedule, settings, reference, grey = estimate(A, readings, request, estimating)
    votes, is_exact = [], True
    for part, whole in zip(parts, searching, strict=True):
        start = None if starts is None else starts[part]
        own = readings[part].to(device)
        stretch = whole.on(part)
        # An exact fit proves itself, so it is sought even if the calibration took wrong shapes for hardening.
        if start is None and not model.calibration.spectrum and is_noise_free(as_read := model.as_read(), own):
            trying, stretch = stretch.split([1, 1])
            # It goes pixel by pixel in two chains, which is work for a CPU.
            labels = exact_labels(as_read, prior.of_images(part), own.to(CPU), schedule, request.seed, trying)
            if labels is not None:
                votes.append(Vote.certain(labels.to(device), as_read.levels))
                continue
        found, is_exact = search(model, prior.of_images(part), own, schedule, request.seed, stretch, start, grey), False
        votes.append(vote(found, model, isinstance(prior, ReferencePrior)))
        del found  # the chains are the largest array, and the next search needs the memory
    result = Vote(*(torch.cat(arrays).to(readings.b.device) for arrays in zip(*votes, strict=True)))
    model = model.as_read() if is_exact else model
    residual, findings = advise(model, readings, result, 1.0 if is_exact else schedule.discreteness)
    difference = None
    if reference:
        difference = reference.difference(
            result.labels, result.uncertainty, layers(result.image, model.calibration.levels)
        )
    is_guided = isinstance(prior, ReferencePrior)
    findings += [] if is_exact or is_guided else about_the_arc(model, prior)
    findings += [] if difference is None else about_the_difference(difference, result.labels, is_guided)
    pore = 0.0 if is_exact else smallest_pore(model, prior.smoothness, readings.b)
    moves = reference.moves if reference else ()
    warnings, verdicts = tuple(one.sentence for one in findings), tuple(one.verdict for one in findings)
    return Segmentation(*result, residual, model.calibration, settings, warnings, verdicts, difference, moves, pore)
