"""A segmentation with nothing to tune: calibrate, search, vote."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...arguments import check_count
from ...monitoring.callback import Callbacks, Monitor
from ...operators import Projector
from ...solvers.checks import check_readings
from ...solvers.levels import check_levels
from .advice import advise
from .calibration import Calibration
from .evidence import Evidence
from .exact import exact_images, is_noise_free
from .fitting import calibrate, calibration_steps
from .noise import in_shadow, noise_level, pixel_error
from .progress import Progress
from .proposal import Prior, Proposer
from .scales import pyramid
from .search import anneal, refine, refinement_steps
from .settings import Settings, default_iterations
from .smoothness import USUAL, choose_smoothness, choosing_steps
from .vote import vote

_MOST_MATERIALS = 16
SAMPLE = 3  # slices of a stack that are calibrated on


@dataclass(frozen=True)
class Segmentation:
    """What `segment` found. The arrays have the shape ``(..., rows, cols)``.

    Attributes
    ----------
    image : Tensor
        Attenuation per length: the mean of the chains, with partly filled pixels along the edges.
    labels : uint8 Tensor
        Each pixel's material, counted from the least dense.
    uncertainty : Tensor
        The probability that the label is wrong.
    residual : float
        The size of the image's residual, as a share of the linearised readings.
    calibration : Calibration
    settings : dict
        The other arguments of `segment`, given or estimated.
    warnings : tuple of str
        Reasons to doubt the result.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(6) * torch.pi / 6, 24), tt.Grid((16, 16)))
    >>> found = segment(A, A(tt.simulation.disc(5.0).image(A.grid)), levels=[0, 1])
    >>> int(found.labels.sum()), found.uncertainty.max(), found.warnings
    (80, tensor(0.), ())
    """

    image: Tensor
    labels: Tensor
    uncertainty: Tensor
    residual: float
    calibration: Calibration
    settings: dict[str, Any]
    warnings: tuple[str, ...]

    @property
    def levels(self) -> Tensor:
        """The attenuation per length of each material."""
        return self.image.new_tensor(self.calibration.levels)


@torch.no_grad()
def segment(
    A: Projector,
    b: Tensor,
    *,
    materials: int | None = None,
    levels: Sequence[float] | Tensor | None = None,
    calibration: Calibration | None = None,
    noise: float | None = None,
    smoothness: float | None = None,
    iterations: int | None = None,
    coupling: float = 0.0,
    outline: bool = True,
    prior: Prior | None = None,
    ignore: Tensor | None = None,
    chains: int = 8,
    seed: int = 0,
    callbacks: Callbacks = (),
) -> Segmentation:
    """Segment an object of a few materials from its sinogram. This is the method behind `reconstruct`.

    Slices share their calibration and settings. Given those, and without coupling, each is solved on its own.

    Parameters
    ----------
    A : Projector
    b : Tensor, ``(..., views, bins)``
        Readings as line integrals. They may be hardened, and air need not read exactly zero.
    materials : int, optional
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
        Steps of annealing. The other stages are in proportion.
    coupling : float
        How strongly neighbouring slices are drawn to agree, relative to neighbouring pixels.
    outline : bool
        Whether to take the object for round where all its shadows are those of one circle.
    prior : "learned", path or callable, optional
        A shape prior to find the shapes with, as for `torchtomo.learned.label_energies`.
    ignore : bool Tensor, like `b`, optional
        Rays to leave out.
    chains : int
        Independent searches, whose disagreement gives the uncertainty.
    seed : int
    callbacks : sequence of Callback
        Called after every step.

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
    if not isinstance(A, Projector):
        raise TypeError(f"the automatic method needs a Projector, for its geometry, but A is a {type(A).__name__}.")
    readings, ignore, dtype = check_readings(A, b, ignore)
    given = None if levels is None else tuple(check_levels(levels).tolist())
    materials = _count_materials(materials, given, calibration)
    b = readings.detach().float().reshape(-1, *A.data_shape)
    used = torch.ones_like(b, dtype=torch.bool) if ignore is None else ~ignore.expand_as(readings).reshape(b.shape)
    proposer = None if prior is None else Proposer(prior, b)
    sample = _sample(b)
    scales = pyramid(A)
    if noise is None:
        bins_per_pixel = A.grid.pixel_size / A.beam.default_grid().pixel_size
        noise = max(noise_level(b[sample], used[sample]), pixel_error(b[sample], used[sample], bins_per_pixel))
    if iterations is None:
        iterations = default_iterations(scales[0].A)
    settings = Settings(noise, USUAL if smoothness is None else smoothness, iterations, chains, coupling, outline, seed)
    evidence = Evidence.gather(A.beam, b, used, outline)
    known = calibration or (Calibration(given) if given else None)
    if known is None and not in_shadow(b, used).any():
        raise ValueError("no reading is above zero, so there is no object whose levels could be estimated.")
    quiet = [index for index in range(len(b)) if known and is_noise_free(scales[-1], evidence[[index]], known)]
    steps = proposer.steps(scales[0], iterations) if proposer else iterations
    total = (len(quiet) + (1 if coupling else len(b))) * (steps + refinement_steps(scales, iterations))
    total += 0 if calibration else calibration_steps(scales, iterations)
    total += choosing_steps(scales, iterations) if smoothness is None else 0

    with Monitor(callbacks, "auto", total + 1, {"materials": materials, **asdict(settings)}) as monitor:
        progress = Progress(monitor, scales[-1], readings)
        exact = exact_images(scales, evidence, quiet, known, settings, progress) if known else {}
        if known and exact.keys() & sample:
            calibration = known
        if calibration is None:
            progress.slices = sample
            calibration = calibrate(scales, evidence[sample], materials, given, settings, progress)
        if calibration.shift:
            scales = pyramid(A, calibration.shift)
        left = [index for index in range(len(b)) if index not in exact]
        if smoothness is None and left:
            progress.slices = [sample[len(sample) // 2]]
            chosen = choose_smoothness(scales, evidence[progress.slices], calibration, settings, progress)
            settings = replace(settings, smoothness=chosen)

        image, uncertainty = progress.image, torch.zeros_like(progress.image)
        labels = torch.zeros_like(image, dtype=torch.uint8)
        for group in [list(range(len(b)))] if coupling and left else [[index] for index in left]:
            progress.slices, problem = group, (evidence[group], calibration, settings, progress)
            images = (
                proposer.search(scales, *problem)
                if proposer
                else refine(scales[1:], *problem, anneal(scales[0], *problem))
            )
            for index, x in zip(group, images.unbind(1), strict=True):
                image[index], (labels[index], uncertainty[index]) = x.mean(0), vote(x, calibration.levels)
        for index, found in exact.items():
            image[index], labels[index], uncertainty[index] = image.new_tensor(calibration.levels)[found], found, 0

        residual, warnings = advise(scales[-1], evidence, calibration, settings, image, labels, uncertainty)
        shape = (*readings.shape[:-2], *A.image_shape)
        image, uncertainty = image.reshape(shape).to(dtype), uncertainty.reshape(shape).to(dtype)
        progress.finish(residual, uncertainty)
    used_settings = {name: value for name, value in asdict(settings).items() if name != "seed"}
    return Segmentation(image, labels.reshape(shape), uncertainty, residual, calibration, used_settings, warnings)


def _count_materials(materials: int | None, levels: Sequence[float] | None, calibration: Calibration | None) -> int:
    if calibration is not None and not isinstance(calibration, Calibration):
        raise TypeError(f"calibration must be a Calibration, but it is a {type(calibration).__name__}.")
    counts = {check_count("materials (air included)", materials, 2)} if materials is not None else set()
    counts |= {len(values) for values in (levels, calibration and calibration.levels) if values}
    if len(counts) != 1:
        problem = f"they say {' and '.join(map(str, sorted(counts)))}" if counts else "none is given"
        raise ValueError(f"materials, levels or calibration must say how many materials there are, but {problem}.")
    if levels and calibration and tuple(levels) != calibration.levels:
        raise ValueError(f"levels are {list(levels)}, but the calibration's are {list(calibration.levels)}. Give one.")
    if levels and levels[-1] <= 0:
        raise ValueError(f"levels must include a positive attenuation, but they are {list(levels)}.")
    if max(counts) > _MOST_MATERIALS:
        raise ValueError(
            f"the automatic method takes at most {_MOST_MATERIALS} materials, but {max(counts)} were asked for. "
            "Leave materials out for a grey-valued image."
        )
    return counts.pop()


def _sample(b: Tensor) -> list[int]:
    """Return a few slices, spread over those that hold a good part of the object."""
    masses = b.sum((1, 2))
    solid = (masses >= masses.max() / 3).nonzero()[:, 0].tolist() or [int(masses.argmax())]
    count = min(SAMPLE, len(solid))
    return [solid[(2 * i + 1) * len(solid) // (2 * count)] for i in range(count)]
