"""The data and the matrix as the chains see them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..arguments import as_tensor, check_choice
from ..kernels.samplers import moves
from ..kernels.samplers.moves import System
from ..kernels.threads import run_tasks
from ..operators import LinearOperator
from ..solvers.checks import check_fits, check_mask, check_ray_weights, check_readings
from .columns import Columns, columns_of, entries, per_chain
from .lattice import Lattice

Record = TypeVar("Record", bound=tuple)


def as_arrays(record: Record) -> Record:
    """Return a named tuple with its tensors viewed as NumPy arrays, for a Numba kernel."""
    return type(record)(*(field.numpy() if isinstance(field, Tensor) else field for field in record))


class Problem:
    """What every sampler is given, checked once. The batch is flattened to slices, and all sums are float64."""

    def __init__(
        self,
        A: LinearOperator,
        b: Tensor,
        ignore: Tensor | None,
        backend: str | None,
        ray_weights: Tensor | None = None,
        gpu_backend: str = "torch",
    ) -> None:
        b, ignore, self.dtype = check_readings(A, b, ignore)
        if len(A.image_shape) not in (1, 2):
            raise ValueError(f"samplers need images of (rows, cols), but A's have shape {tuple(A.image_shape)}.")
        if not b.numel():
            raise ValueError(f"b has shape {tuple(b.shape)}, which holds no slice to reconstruct.")
        self.A, self.device = A, b.device
        self.backend = self._choose(backend, gpu_backend)
        self.batch = tuple(b.shape[: b.ndim - len(A.data_shape)])
        self.slices = math.prod(self.batch)
        self.views = A.data_shape[0] if len(A.data_shape) == 2 else 1
        self.lattice = Lattice(tuple(A.image_shape))
        self.data = b.detach().reshape(self.slices, -1).double()
        weights = check_ray_weights(ray_weights, self.data, b.shape, ignore).detach()
        self.weights = self.by_slice(weights, A.data_shape).flatten(1).contiguous()
        self.columns = columns_of(A, self.lattice, b.dtype, self.device)

    def _choose(self, backend: str | None, gpu_backend: str) -> str:
        check_choice("backend", backend, dict.fromkeys((None, "torch", "numba", gpu_backend)))
        if backend == "numba" and self.device.type != "cpu":
            raise ValueError(f'backend="numba" needs b on the CPU, but it is on {self.device}; use backend=None.')
        return backend or ("numba" if self.device.type == "cpu" else gpu_backend)

    def by_slice(self, value: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Turn what broadcasts to ``(*batch, *shape)`` into ``(slices, *shape)``, or one row if all share it."""
        batch = self.batch if math.prod(value.shape[: -len(shape)]) > 1 else (1,) * len(self.batch)
        return value.expand(*batch, *shape).reshape(-1, *shape)

    def mask(self, name: str, mask: Tensor | None) -> Tensor:
        """Return a mask of pixels, framed and by slice. None stands for all pixels."""
        shape = self.lattice.shape
        mask = check_mask(name, torch.tensor(True) if mask is None else mask, (*self.batch, *shape), self.device)
        assert mask is not None
        return self.lattice.frame(self.by_slice(mask, shape))

    def image(self, name: str, image: Any, *leading: int) -> Tensor:
        """Return a finite image that broadcasts to ``(*leading, *batch, rows, cols)``."""
        image = check_fits(name, as_tensor(image, self.data).detach(), (*leading, *self.batch, *self.lattice.shape))
        if not image.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinite values; give a finite image.")
        return image

    def start(self, x0: Tensor, chains: int, convert: Callable[[Tensor], Tensor], fill: int = 0) -> Tensor:
        """Return a converted and framed copy of `x0` for every chain and slice."""
        image = convert(self.image("x0", x0, chains))
        return self.lattice.frame(image.expand(chains, *self.batch, *self.lattice.shape), fill)

    def system(self, mask: Tensor, columns: Columns | None = None, order: Tensor | None = None) -> System:
        """Return the system whose candidates are the pixels of `mask`, in the order of an array of pixels."""
        order = torch.arange(mask.shape[1], device=self.device) if order is None else order
        lists = [order[one[order]].int() for one in mask]
        counts = torch.tensor([len(pixels) for pixels in lists], device=self.device)
        candidates = torch.zeros(len(lists), max(1, int(counts.max())), dtype=torch.int32, device=self.device)
        for places, pixels in zip(candidates, lists, strict=True):
            places[: len(pixels)] = pixels
        whole = self.whole if columns is None or columns is self.columns else self._without_candidates(columns)
        return whole._replace(candidates=candidates, counts=counts)

    @cached_property
    def whole(self) -> System:
        """The system of single pixels, before any candidates are chosen."""
        return self._without_candidates(self.columns)

    def _without_candidates(self, columns: Columns) -> System:
        norms = self.data.new_zeros(len(self.weights), self.lattice.size)
        none = norms.new_zeros(1, 1, dtype=torch.int32), norms.new_zeros(1, dtype=torch.int64)
        matrix = columns.starts, columns.rays, columns.values, columns.longest
        system = System(
            *matrix, self.weights, bool((self.weights != 1).any()), norms, *none, self.lattice.rows, self.lattice.width
        )
        if self.backend == "numba":
            arrays, size = as_arrays(system), self.lattice.size
            parts = [(n, first, min(first + 2**14, size)) for n in range(len(norms)) for first in range(0, size, 2**14)]
            run_tasks(lambda task: moves.column_norms(arrays, *parts[task]), len(parts))
        else:
            for pixels in self._pieces(system, len(norms)):
                rays, values = entries(system, pixels)
                norms[:, pixels] = (values**2 * self.weights[:, rays]).sum(-1)
        return system

    def _pieces(self, system: System, rows: int) -> tuple[Tensor, ...]:
        """Split the pixels so that the entries of one piece, for that many rows, take little memory."""
        return torch.arange(self.lattice.size, device=self.device).split(max(1, 2**22 // (system.longest * rows)))

    def residuals(self, images: Tensor, levels: Tensor | None, rows: Tensor) -> Tensor:
        """Return ``weights * (b - A x)`` for some rows of framed images: labels, or grey values without `levels`."""
        weights = self.weights[rows % len(self.weights)]
        residuals = weights * self.data[rows % self.slices]
        # The frame may hold any label: its columns are empty.
        table = None if levels is None else torch.cat([levels, levels.new_zeros(256 - len(levels))])
        if self.backend == "numba":
            system, pictures, chosen = as_arrays(self.whole), images.numpy(), rows.tolist()
            grey, weighted, results = None if table is None else table.numpy(), weights.numpy(), residuals.numpy()

            def project(n: int) -> None:
                image = pictures[chosen[n]]
                moves.subtract_projection(system, weighted[n], results[n], image if grey is None else grey[image])

            run_tasks(project, len(rows))
            return residuals
        for pixels in self._pieces(self.whole, len(rows)):
            rays, values = entries(self.whole, pixels)
            x = images[rows[:, None], pixels]
            x = x if table is None else table[x.long()]
            residuals.index_add_(1, rays.flatten(), (-x[..., None] * values * weights[:, rays]).flatten(1))
        return residuals

    def errors(self, residuals: Tensor, power: float, rows: Tensor | None = None) -> Tensor:
        """Return the sum of ``weights * |b - A x| ** power`` from weighted residuals: all, or those of `rows`."""
        rows = torch.arange(len(residuals), device=self.device) if rows is None else rows
        weights = self.weights[rows % len(self.weights)]
        return (weights * (residuals / weights.where(weights > 0, 1)).abs() ** power).sum(1)

    @cached_property
    def length(self) -> float:
        """The scale of the matrix's entries: a pixel's side, or else their mean magnitude."""
        grid = getattr(self.A, "grid", None)
        return float(self.columns.values.cpu().abs().numpy().mean(dtype=float) if grid is None else grid.pixel_size)

    def rounding(self, power: float, step: float) -> Tensor:
        """Return, for each slice, the error that rounding of the data can explain.

        It is never as large as the error of one pixel that is wrong by `step`.
        """
        # A float32 projection is a long sum of rounded weights, and is good to about a part in a million.
        precision = 4 * max(torch.finfo(self.dtype).eps, 1e-12 if self.dtype == torch.float64 else 1e-6)
        weights = per_chain(self.weights, self.slices)
        tolerance = (weights * (precision * self.data).abs() ** power).sum(1)
        rays = len(self.columns.rays) / math.prod(self.lattice.shape)
        return tolerance.minimum(weights.mean(1) * rays * (step * self.length / 4) ** power)
