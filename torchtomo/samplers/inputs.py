"""The checked data and the matrix, in the flat layout that the chains work on."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import scipy.sparse
import torch
from torch import Tensor

from ..arguments import as_tensor, check_choice, check_count
from ..devices import CPU, has_float64, is_gpu
from ..geometry import Beam3D, Grid
from ..kernels import dispatch
from ..kernels.samplers.costs import objection, quota_of
from ..kernels.samplers.moves.columns import column_norms, subtract_projection
from ..kernels.samplers.moves.reference import entries, per_chain
from ..kernels.samplers.state import RUNNING, STUCK, State, System
from ..kernels.threads import run_tasks
from ..operators import LinearOperator, Projector
from ..solvers.checks import check_fits, check_mask, check_ray_weights, check_readings
from ..solvers.levels import check_levels
from .columns import Columns, for_one_thread, stored_columns
from .lattice import OUTSIDE, Lattice
from .options import Numbers, nearest_labels
from .voxels import FramedProjector, voxel_columns

Result = TypeVar("Result")

WHAT = "the sampler"  # in messages
GREY = torch.zeros(0, device="cpu")  # stands for the levels of an image of grey values, which has none

# A Projector's weights cannot change unless its beam is learned, so its columns are kept as long as it lives.
_known_columns: WeakKeyDictionary[LinearOperator, dict[object, Columns]] = WeakKeyDictionary()


def as_arrays(record: Any) -> Any:
    """Return a tensor, or a named tuple that holds some, with NumPy arrays in their place for a Numba kernel.

    They are views of the CPU's tensors, and copies of any others.
    """
    if isinstance(record, tuple):
        return type(record)(*map(as_arrays, record))
    return record.cpu().numpy() if isinstance(record, Tensor) else record


def _places(mask: Tensor) -> Tensor:
    """Return where a flat mask is set. On the CPU, NumPy finds that ten times as fast as torch."""
    return torch.from_numpy(mask.numpy().nonzero()[0]) if mask.is_cpu else mask.nonzero()[:, 0]


class Inputs:
    """What every sampler is given, checked once. The batch is flattened to items, and all sums are float64.

    Images hold labels, or grey values if `levels` is `GREY`. A chain carries the sum of
    ``ray_weights * |b - A x| ** power``, and its error is that to the power of ``1 / root``. The chains are
    kept on `device`, and results go to `home`, where the data came from.
    """

    def __init__(
        self,
        A: LinearOperator,
        b: Tensor,
        levels: Numbers,
        *,
        ignore: Tensor | None = None,
        ray_weights: Tensor | None = None,
        power: float = 2.0,
        root: float = 1.0,
        backend: str | None = None,
        chains: int = 1,
    ) -> None:
        if isinstance(A, LinearOperator) and max(math.prod(A.data_shape), Lattice(A.image_shape).size) >= 2**31:
            raise ValueError(
                f"the samplers number rays and pixels with 32 bits, and so take under 2³¹ of each, but A has data of "
                f"shape {A.data_shape} and images of shape {A.image_shape}. Use fewer views, or bin the scan."
            )
        b, ignore, self.dtype = check_readings(A, b, ignore)
        if len(A.image_shape) > 3:
            raise ValueError(f"samplers need images of one to three axes, but A's have shape {tuple(A.image_shape)}.")
        if not b.numel():
            raise ValueError(f"b has shape {tuple(b.shape)}, which holds nothing to reconstruct.")
        self.A, self.home, self.power, self.root = A, b.device, power, root
        self.batch = tuple(b.shape[: b.ndim - len(A.data_shape)])
        self.items = math.prod(self.batch)
        self.lattice = Lattice(tuple(A.image_shape), A._sides())
        # A 3D projector's columns come straight from its beam and grid.
        self.volume: tuple[Beam3D, Grid] | None = None
        if isinstance(A, Projector) and isinstance(A.beam, Beam3D):
            self.volume = A.beam, A.grid
        self.asked = backend
        self._prepare(check_count("chains", chains) * self.items, b.dtype)
        b, ignore = b.to(self.device), None if ignore is None else ignore.to(self.device)
        self.data = b.detach().reshape(self.items, -1).double()
        weights = check_ray_weights(ray_weights, self.data, b.shape, ignore).detach()
        self.weights = self.by_item(weights, A.data_shape).flatten(1).contiguous()
        self.levels = self.data.new_zeros(0) if levels is GREY else check_levels(levels).to(self.device)

    def _prepare(self, chains: int, dtype: torch.dtype) -> None:
        """Choose the back end and the device, and put the matrix there."""
        self.backend, self.device = self._place(chains)
        try:
            self.columns = self._columns(dtype)
        except (MemoryError, torch.OutOfMemoryError):
            if self.asked or self.is_compiled:
                raise
            dispatch.note_detour(self.device, WHAT, "there is no room there for its matrix")
            self.backend, self.device = "numba", CPU
            self.columns = self._columns(dtype)

    def _place(self, chains: int) -> tuple[str, torch.device]:
        """Return the back end, and the device on which the chains stay."""
        asked, device = self.asked, self.home
        check_choice("backend", asked, (None, *dispatch.BACKENDS, "cuda"))
        if asked == "cuda":
            if not (is_gpu(device) or torch.cuda.is_available()):
                raise ValueError('backend="cuda" needs a GPU, and torch finds none. Leave backend unset.')
            asked, device = "triton", device if is_gpu(device) else torch.device("cuda", torch.cuda.current_device())
        backend = dispatch.choose(WHAT, device, asked, objection(chains, math.prod(self.lattice.shape)))
        if backend == "torch" and not has_float64(device):
            raise ValueError(f'backend="torch" sums in float64, which {device} lacks. Leave backend unset.')
        return backend, CPU if backend == "numba" else device

    def _columns(self, dtype: torch.dtype) -> Columns:
        A, key = self.A, (dtype, self.device, self.needs_matrix)
        known = _known_columns.setdefault(A, {}) if isinstance(A, Projector) and not A.beam.requires_grad else {}
        if key not in known and self.volume:
            known[key] = voxel_columns(*self.volume, 1, dtype, self.device, self.needs_matrix)
        elif key not in known:
            known[key] = stored_columns(A, self.lattice, dtype, self.device)
        return known[key]

    @property
    def needs_matrix(self) -> bool:
        """Whether columns have to be stored, because the kernel that computes them runs only on the CPU."""
        return self.device.type != "cpu" or self.backend == "triton"

    @property
    def is_compiled(self) -> bool:
        """Whether Numba's kernels do the work."""
        return self.backend == "numba"

    @property
    def level_step(self) -> float:
        """The least difference between two levels."""
        return float(self.levels.diff().min()) if len(self.levels) else math.inf

    @property
    def rays_per_pixel(self) -> float:
        return self.columns.count / math.prod(self.lattice.shape)

    @cached_property
    def matrix(self) -> scipy.sparse.csc_array | FramedProjector:
        """The matrix on the CPU, with a column for every pixel of the framed image."""
        if self.volume:
            return FramedProjector(*self.volume, self.columns.values[:0].cpu().numpy().dtype)
        return self.columns.to_scipy(self.data.shape[1])

    @cached_property
    def view_rays(self) -> Tensor:
        """The numbers of each view's rays, ``(views, rays)``, on the CPU. Data of unknown form are one view."""
        shape = self.A.data_shape
        rays = torch.arange(math.prod(shape), dtype=torch.int32, device="cpu").view(shape)
        has_views = len(shape) == 2 or len(shape) == self.lattice.ndim == 3 or self.A.view_axis > 0
        return rays.movedim(self.A.view_axis, 0).flatten(1).contiguous() if has_views else rays.view(1, -1)

    @cached_property
    def ray_places(self) -> Tensor:
        """The reverse of `view_rays`: each ray's view and its place in that, ``(rays, 2)``."""
        order, size = self.view_rays.flatten().argsort().int(), self.view_rays.shape[1]
        return torch.stack([order // size, order % size], 1)

    def by_item(self, value: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Turn what broadcasts to ``(*batch, *shape)`` into ``(items, *shape)``, or one row if all share it."""
        batch = self.batch if math.prod(value.shape[: -len(shape)]) > 1 else (1,) * len(self.batch)
        return value.expand(*batch, *shape).reshape(-1, *shape)

    def mask(self, name: str, mask: Tensor | None) -> Tensor:
        """Return a mask of pixels, framed and by item. None stands for all pixels."""
        shape = self.lattice.shape
        mask = check_mask(
            name, torch.tensor(True, device="cpu") if mask is None else mask, (*self.batch, *shape), self.device
        )
        assert mask is not None
        return self.lattice.frame(self.by_item(mask, shape))

    def image(self, name: str, image: Any, *leading: int) -> Tensor:
        """Return a finite image that broadcasts to ``(*leading, *batch, *image shape)``."""
        image = check_fits(name, as_tensor(image, self.data).detach(), (*leading, *self.batch, *self.lattice.shape))
        if not image.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinite values; give a finite image.")
        return image

    def images(self, x0: Tensor | float, chains: int, support: Tensor | None = None) -> Tensor:
        """Return a framed copy of `x0` for every chain and item: its nearest labels, if there are levels."""
        image = self.image("x0", x0, chains)
        image = nearest_labels(self.levels, image) if len(self.levels) else image
        framed = self.lattice.frame(image.expand(chains, *self.batch, *self.lattice.shape))
        return self.confine(framed, support)

    def confine(self, images: Tensor, support: Tensor | None) -> Tensor:
        """Return framed images with zeros outside the `support`. A frame of labels gets one that no level has."""
        images = images if support is None else images * per_chain(support, len(images))
        return self.lattice.frame(self.lattice.inner(images), OUTSIDE) if len(self.levels) else images

    def state(
        self,
        keys: Tensor,
        images: Tensor,
        *,
        tallies: Sequence[int] = (),
        memory: Sequence[float] = (),
        stuck: Tensor | None = None,
    ) -> State:
        """Return the state of chains that begin at these framed images. The runner fills in residuals and errors.

        `tallies` and `memory` are the first values of whatever whole and real numbers the sampler keeps for each chain.
        `stuck` marks the items in which no move is possible.
        """
        key = keys.repeat_interleave(self.items)
        stop = torch.full_like(key, RUNNING)
        return State(
            image=images.contiguous(),
            residual=self.data.new_zeros(len(key), self.data.shape[1]),
            error=self.data.new_zeros(len(key)),
            floor=self.data.new_full((len(key),), -math.inf),
            key=key,
            clock=torch.zeros_like(key),
            evaluations=torch.zeros_like(key),
            screened=torch.zeros_like(key),
            accepted=torch.zeros_like(key),
            stop=stop if stuck is None else stop.masked_fill(per_chain(stuck, len(key)), STUCK),
            tallies=key.new_tensor(tallies).repeat(len(key), 1),
            memory=self.data.new_tensor(memory).repeat(len(key), 1),
        )

    def system(self, mask: Tensor, columns: Columns | None = None, order: Tensor | None = None) -> System:
        """Return the system whose candidates are the pixels of `mask`, in the order of an array of pixels."""
        lists = [(_places(one) if order is None else order[one[order]]).int() for one in mask]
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
        slices, rows, cols = (1, *self.lattice.extent)[-3:]
        system = System(
            starts=columns.starts,
            rays=columns.rays,
            coefficients=columns.values,
            longest=columns.longest,
            geometry=columns.geometry,
            weights=self.weights,
            weighted=bool((self.weights != 1).any()),
            norms=self.data.new_zeros(0, 0),
            candidates=self.data.new_zeros(1, 1, dtype=torch.int32),
            counts=self.data.new_zeros(1, dtype=torch.int64),
            levels=self.levels,
            slices=slices,
            rows=rows,
            cols=cols,
            origin=sum(self.lattice.strides),
        )
        # Without ray weights the norms depend on the matrix alone. One that is too large to store keeps none.
        is_kept = len(self.weights) == 1 and not system.weighted and columns.geometry is None
        norms = partial(self._norms, system)
        return system._replace(norms=columns.derived(("norms", self.is_compiled), norms) if is_kept else norms())

    def _norms(self, system: System) -> Tensor:
        norms = self.data.new_zeros(len(self.weights), self.lattice.size)
        if self.is_compiled:
            arrays, size = as_arrays(system._replace(norms=norms)), self.lattice.size
            parts = [(n, first, min(first + 2**14, size)) for n in range(len(norms)) for first in range(0, size, 2**14)]
            run_tasks(lambda task: column_norms(for_one_thread(arrays), *parts[task]), len(parts))
        else:
            for pixels in self._pieces(system, len(norms)):
                rays, values = entries(system, pixels)
                norms[:, pixels] = (values**2 * self.weights[:, rays]).sum(-1)
        return norms

    def _pieces(self, system: System, rows: int) -> tuple[Tensor, ...]:
        """Split the pixels so that the entries of one piece, for that many rows, take little memory."""
        return torch.arange(self.lattice.size, device=self.device).split(max(1, 2**22 // (system.longest * rows)))

    def residuals(self, images: Tensor, rows: Tensor, system: System | None = None) -> Tensor:
        """Return ``weights * (b - A x)`` for some rows of framed images, by the columns of `system` or of A."""
        system = system or self.whole
        weights = self.weights[rows % len(self.weights)]
        residuals = weights * self.data[rows % self.items]
        # The frame's pixels may hold any byte. No ray meets them, so any level will do for them.
        table = torch.cat([self.levels, self.levels.new_zeros(256 - len(self.levels))]) if len(self.levels) else None
        if self.is_compiled:
            arrays, pictures, chosen = as_arrays(system), images.numpy(), rows.tolist()
            grey, weighted, results = None if table is None else table.numpy(), weights.numpy(), residuals.numpy()

            def project(n: int) -> None:
                image = pictures[chosen[n]]
                values = image if grey is None else grey[image]
                subtract_projection(for_one_thread(arrays), weighted[n], results[n], values)

            run_tasks(project, len(rows))
            return residuals

        def by_definition() -> Tensor:
            for pixels in self._pieces(system, len(rows)):
                rays, values = entries(system, pixels)
                x = images[rows[:, None], pixels]
                x = x if table is None else table[x.long()]
                residuals.index_add_(1, rays.flatten(), (-x[..., None] * values * weights[:, rays]).flatten(1))
            return residuals

        def by_kernel() -> Tensor:
            from ..kernels.samplers import warp_loop

            every_level = system if table is None else system._replace(levels=table)
            return warp_loop.subtract_projection(every_level, residuals, images, rows, quota_of(system))

        return self.on_gpu(by_kernel, by_definition) if self.backend == "triton" else by_definition()

    def on_gpu(self, kernel: Callable[[], Result], instead: Callable[[], Result]) -> Result:
        """Call what launches a Triton kernel. If that fails and was not asked for by name, call `instead`."""
        return dispatch.attempt(WHAT, self.device, kernel, None if self.asked else instead)

    def errors(self, residuals: Tensor, rows: Tensor | None = None) -> Tensor:
        """Return the sum of ``weights * |b - A x| ** power`` from weighted residuals: all, or those of `rows`."""
        rows = torch.arange(len(residuals), device=self.device) if rows is None else rows
        weights = self.weights[rows % len(self.weights)]
        return (weights * (residuals / weights.where(weights > 0, 1)).abs() ** self.power).sum(1)

    @cached_property
    def length(self) -> float:
        """The scale of the matrix's entries: a pixel's shortest side, or else their mean magnitude."""
        grid = getattr(self.A, "grid", None)
        return float(self.columns.values.cpu().abs().numpy().mean(dtype=float) if grid is None else min(grid.spacing))

    def rounding(self) -> Tensor:
        """Return, for each item, the error that rounding of the data can explain.

        It is never as large as the error of one pixel that is wrong by one level.
        """
        # A float32 projection is a long sum of rounded weights, and is good to about a part in a million.
        precision = 4 * max(torch.finfo(self.dtype).eps, 1e-12 if self.dtype == torch.float64 else 1e-6)
        weights = per_chain(self.weights, self.items)
        tolerance = (weights * (precision * self.data).abs() ** self.power).sum(1)
        return tolerance.minimum(
            weights.mean(1) * self.rays_per_pixel * (self.level_step * self.length / 4) ** self.power
        )


class MatrixFreeInputs(Inputs):
    """The inputs of a sampler that moves all pixels at once, and so needs only the operator's products."""

    def _prepare(self, chains: int, dtype: torch.dtype) -> None:
        self.backend, self.device, self.working_dtype = "torch", self.home, dtype
        if not has_float64(self.home):
            dispatch.note_detour(self.home, WHAT, "it sums in float64")
            self.device = CPU

    def system(self, mask: Tensor, columns: Columns | None = None, order: Tensor | None = None) -> Any:
        return None

    def residuals(self, images: Tensor, rows: Tensor, system: System | None = None) -> Tensor:
        projections = self.A(self.lattice.unframe(images[rows]).to(self.working_dtype)).detach().flatten(1)
        return self.weights[rows % len(self.weights)] * (self.data[rows % self.items] - projections)

    def rounding(self) -> Tensor:
        return self.data.new_zeros(self.items)
