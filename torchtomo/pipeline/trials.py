"""A problem for each kernel: large enough to show a device's speed, and small enough for its definition."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from trimesh.creation import icosphere

from .. import samplers, simulation, solvers
from ..devices import CPU, is_gpu
from ..geometry import ConeBeam, Grid, ParallelBeam
from ..kernels import phase_field
from ..operators import Projector
from ..operators.mesh import project_mesh

_LEVELS = 0.0, 0.125
_COMPARED_STEPS, _TIMED_SWEEPS = 48, 4  # of a sampler, whose definition takes dozens of launches for each step


def _by_norm(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).norm() / expected.norm())


class Trial(NamedTuple):
    """Two ways to one result. `timed` is a longer call of the `kernel`, if that is too short to be timed."""

    size: str
    kernel: Callable[[], Tensor]
    definition: Callable[[], Tensor]
    difference: Callable[[Tensor, Tensor], float] = _by_norm
    timed: Callable[[], object] | None = None


def trials(device: torch.device, size: int) -> dict[str, Callable[[], Trial]]:
    """Return a function that sets up each trial. At a size of 256, volumes are 256³ and stacks are 32 × 512²."""
    on = _Trials(device, size)
    stack, cone, few = partial(on.stack, 2 * size, size // 8, views=size * 45 // 32), partial(on.cone, size), 12
    projectors = {model: partial(stack, model=model) for model in ("line", "joseph", "strip", "count")}
    # From a source this far below the volume, some rays are walked along the slices.
    poses = {"cone": {}, "rolled cone": {"roll": 0.03}, "steep cone": {"row_offset": 4.0 * size, "height": -2.0 * size}}
    projectors |= {name: partial(cone, size * 45 // 64, **pose) for name, pose in poses.items()}
    rays = partial(on.stack, size // 2, 4 * size if is_gpu(device) else 2, 8)
    return {
        **{
            f"{name}, {'adjoint' if adjoint else 'forward'}": partial(on.projection, scan, adjoint)
            for name, scan in projectors.items()
            for adjoint in (False, True)
        },
        "gradient of a cone": on.gradient,
        "mesh": partial(on.mesh, False),
        "gradient of a mesh": partial(on.mesh, True),
        "fbp": partial(on.solution, solvers.fbp, stack),
        "fbp, cone": partial(on.solution, solvers.fbp, projectors["cone"]),
        "fbp, helix": partial(on.solution, solvers.fbp, partial(cone, size * 45 // 64, rise=size / 2)),
        "fbp, steep cone": partial(
            on.solution,
            solvers.fbp,
            partial(cone, size * 45 // 64, tilt=-1.1, row_offset=3.56 * size, height=-3.93 * size),
        ),
        "sart": partial(on.solution, solvers.sart, partial(stack, views=few), iterations=1),
        "tv": partial(on.solution, solvers.tv, partial(cone, few), iterations=10),
        "art": partial(on.solution, solvers.art, rays, iterations=1),
        "mart": partial(on.solution, solvers.mart, rays, iterations=1),
        "phase field": on.phase_field,
        "part": partial(on.chains, samplers.part, levels=_LEVELS),
        "random_search": partial(on.chains, samplers.random_search, levels=_LEVELS),
        "metropolis": partial(on.chains, samplers.metropolis),
        "anneal": partial(on.chains, samplers.anneal, levels=_LEVELS),
        "gibbs": partial(on.chains, samplers.gibbs, levels=_LEVELS),
        "gibbs, swaps": partial(on.chains, samplers.gibbs, levels=_LEVELS, switches=1.0),
    }


_Scan = Callable[[], tuple[Projector, tuple[int, ...]]]
"""Returns a projector and the shape of a batch for it."""


class _Trials:
    """Definitions run on a GPU too, where they are fast. Other devices may lack the float64 that they need."""

    def __init__(self, device: torch.device, size: int) -> None:
        self.device, self.size, self.home = device, size, device if is_gpu(device) else CPU
        # Asked for by name, a GPU's kernel takes even a small problem, and raises if it fails.
        self.backend = "triton" if is_gpu(device) else None

    def random(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(self.device)

    def stack(self, width: int, slices: int, views: int, model: str = "line") -> tuple[Projector, tuple[int, ...]]:
        beam = ParallelBeam(_angles(views, math.pi), width)
        return Projector(beam, Grid((width, width)), model, backend=self.backend), (slices,)

    def cone(self, width: int, views: int, **pose: Any) -> tuple[Projector, tuple[int, ...]]:
        angles, side = _angles(views, math.tau), width - width % _spacing(width)
        beam = ConeBeam(angles, side, side, 2.0, source_to_origin=2 * width, source_to_detector=4 * width, **pose)
        return Projector(beam, Grid((width,) * 3), backend=self.backend), ()

    def projection(self, scan: _Scan, adjoint: bool) -> Trial:
        """The definition has only some of the rays, and the adjoint's data are zero on the others."""
        A, batch = scan()
        views, beam = slice(1, None, max(1, A.n_views // 3)), A.beam
        chosen: tuple[Any, ...] = (..., views, slice(None))
        if isinstance(beam, ConeBeam):
            spacing = _spacing(A.image_shape[-1])
            beam = beam.resized(beam.n_rows // spacing, beam.n_bins // spacing, spacing, spacing)
            chosen = (slice(spacing // 2, None, spacing), views, slice(spacing // 2, None, spacing))
        some = Projector(beam, A.grid, A.model, backend="torch").subset(views)
        if not adjoint:
            x = self.random(*batch, *A.image_shape)
            return Trial(_size(A, batch), lambda: A(x)[chosen], lambda: some(x.to(self.home)))
        b = torch.zeros(*batch, *A.data_shape, device=self.device)
        b[chosen] = self.random(*batch, *some.data_shape)
        return Trial(_size(A, batch), lambda: A.T(b), lambda: some.T(b[chosen].to(self.home)))

    def gradient(self) -> Trial:
        """The definition of the derivatives stores eight matrices, so this one is small."""
        A, _ = self.cone(8, 3)
        x = self.random(*A.image_shape)

        def by(backend: str | None, device: torch.device) -> Tensor:
            assert isinstance(A.beam, ConeBeam)
            angles = A.beam.angles.clone().requires_grad_()
            B = Projector(replace(A.beam, angles=angles), A.grid, backend=backend)
            return torch.autograd.grad(B.T(B(x.to(device))).square().sum(), angles)[0]

        return self.compared(_size(A, ()), by)

    def mesh(self, is_gradient: bool) -> Trial:
        (A, _), surface = self.cone(self.size, 12), icosphere(subdivisions=self.size // 64, radius=0.4 * self.size)
        weights = self.random(*A.data_shape)

        def by(backend: str | None, device: torch.device) -> Tensor:
            assert isinstance(A.beam, ConeBeam)
            vertices = torch.tensor(surface.vertices, dtype=torch.float32, device=device, requires_grad=is_gradient)
            lengths = project_mesh(vertices, surface.faces, A.beam, backend=backend)
            return torch.autograd.grad(lengths, vertices, weights.to(device))[0] if is_gradient else lengths

        return self.compared(f"{len(surface.faces):,} faces, 12 views of {A.beam.n_bins}²", by)

    def solution(self, solver: Callable[..., Tensor], scan: _Scan, **options: Any) -> Trial:
        A, batch = scan()
        b = self.random(*batch, *A.data_shape) + 1
        return self.compared(
            _size(A, batch), lambda backend, device: solver(A, b.to(device), backend=backend, **options)
        )

    def phase_field(self) -> Trial:
        arrays, sizes = self.random(4, *(self.size,) * 3), phase_field.StepSizes(0.1, 0.1, 0.01, 0.01, 0.02, 0.9)

        def by(backend: str | None, device: torch.device) -> Tensor:
            x, ahead, gradient, force = arrays.to(device, copy=True)
            levels = x.new_tensor([0, 0.4, 1])
            return phase_field.advance(x, ahead, gradient, force, force.round(), levels, 3, sizes, backend=backend)[1]

        return self.compared(f"{self.size}³", by)

    def chains(self, sampler: Callable[..., samplers.Chains], **options: Any) -> Trial:
        width = max(8, self.size // 4)
        (A, _), chains = self.stack(width, 1, width // 2), max(2, self.size**2 // 16)
        b = simulation.crescent(0.4 * width, _LEVELS[1]).project(A.beam, device="cpu")
        b = simulation.add_gaussian_noise(b, relative=0.01)
        short: dict[str, Any] = {"evaluations": _COMPARED_STEPS}
        long = {"evaluations": _TIMED_SWEEPS * width**2}
        if sampler is samplers.gibbs:
            middle = (torch.arange(width, device="cpu") - width // 2).abs() <= math.isqrt(_COMPARED_STEPS) // 2
            start = _LEVELS[1] * self.random(width, width).round().cpu()
            # So hot that the draws decide, and many swaps are made.
            short = {"iterations": 1, "free": middle[:, None] & middle, "x0": start, "noise": 1.0}
            long = {"iterations": _TIMED_SWEEPS}

        def by(backend: str | None, device: torch.device, budget: dict[str, Any] = short) -> Tensor:
            return sampler(A, b.to(device), chains=chains, backend=backend, **budget, **options).images

        trial = self.compared(f"{chains:,} chains, {_TIMED_SWEEPS} sweeps of {width}², {A.n_views} views", by)
        return trial._replace(difference=_by_chains, timed=partial(by, self.backend, self.device, long))

    def compared(self, size: str, by: Callable[[str | None, torch.device], Tensor]) -> Trial:
        return Trial(size, partial(by, self.backend, self.device), partial(by, "torch", self.home))


def _angles(views: int, span: float) -> Tensor:
    return 0.1 + torch.arange(views, dtype=torch.float64, device="cpu") * span / views


def _spacing(width: int) -> int:
    """Return every how many bins and rows a cone is compared. It is odd, so that a merged bin has a bin's centre."""
    return width // 32 * 2 + 1


def _size(A: Projector, batch: tuple[int, ...]) -> str:
    return f"{''.join(f'{count:,} × ' for count in batch)}{A.image_shape[-1]}{'²³'[A.grid.ndim - 2]}, {A.n_views} views"


def _by_chains(found: Tensor, expected: Tensor) -> float:
    """Return the share of the chains that differ. Rounding can tip a rare decision, after which a chain parts ways."""
    return float((~found.isclose(expected, atol=1e-6)).flatten(1).any(1).float().mean())
