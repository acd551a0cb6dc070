"""Lightning data modules: what each kind of network is trained on."""

import os
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from ..arguments import as_tensor, check_count, check_number
from ..operators import Projector
from ..simulation import add_poisson_noise
from .batches import Batch, Batches
from .calling import require_plane
from .image_folder import ImageFolder, few_values
from .phantoms import random_ellipses, random_part, random_shapes, shapes_and_circle
from .random_scans import FINER, random_scan

Images = str | os.PathLike[str] | Callable[..., Tensor]


class NoisyImages(Batches):
    """Images with Gaussian noise of standard deviations from 0.005 to 0.3, for a denoiser.

    A batch has "image" and "noisy", (batch_size, size, size), and "sigma", (batch_size,). Its images are quarters of
    images twice as wide.

    Parameters
    ----------
    images : {"ellipses", "shapes"}, path or callable
        `random_ellipses`, `random_shapes`, a folder of images, or a function ``(size, *, seed)`` like those two.
    size : int
        In pixels.
    batch_size, epoch_steps : int
        Images in a batch, and batches in an epoch. Validation and checkpoints come after each epoch.
    workers : int
        DataLoader processes.
    seed : int

    Examples
    --------
    >>> next(iter(NoisyImages(size=16).train_dataloader()))["noisy"].shape
    torch.Size([16, 16, 16])
    """

    def __init__(
        self,
        images: Images = "ellipses",
        *,
        size: int = 64,
        batch_size: int = 16,
        epoch_steps: int = 200,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, epoch_steps, workers, seed)
        self.draw, self.size = _Drawer(images), check_count("size", size)

    def _batch(self, rng: Generator, training: bool) -> Batch:
        size = self.size
        quarters: list[Tensor] = []
        while len(quarters) < self.batch_size:
            whole = functional.avg_pool2d(self.draw(6 * size, rng, training)[None], 3)[0]
            for row, col in rng.integers(size // 8, size - size // 8 + 1, (4, 2)):
                quarter = whole[row : row + size, col : col + size].rot90(int(rng.integers(4)))
                quarters.append(quarter * rng.uniform(0.6, 1.2))
        image = torch.stack(quarters[: self.batch_size])
        sigma = torch.from_numpy(0.005 * 60 ** rng.random(len(image))).float()
        noise = torch.from_numpy(rng.standard_normal(image.shape, np.float32))
        return {"image": image, "noisy": image + sigma[:, None, None] * noise, "sigma": sigma}


class SimulatedScans(Batches):
    """Noisy scans by one projector, simulated on the fly from a grid twice as fine as its own.

    A batch has "image", (batch_size, rows, cols), and "sinogram", (batch_size, views, bins).

    Parameters
    ----------
    A : Projector
    images, batch_size, epoch_steps, workers, seed
        As for `NoisyImages`.
    attenuation : float, optional
        Per length, for an image's value of 1. By default 4 over the grid's width.
    photons : float
        The mean count of a bin in the open beam.

    Examples
    --------
    >>> import torchtomo as tt
    >>> A = tt.Projector(tt.ParallelBeam(torch.arange(5) * torch.pi / 5, 24), tt.Grid((16, 16)))
    >>> next(iter(SimulatedScans(A).train_dataloader()))["sinogram"].shape
    torch.Size([4, 5, 24])
    """

    def __init__(
        self,
        A: Projector,
        images: Images = "ellipses",
        *,
        attenuation: float | None = None,
        photons: float = 1e4,
        batch_size: int = 4,
        epoch_steps: int = 200,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, epoch_steps, workers, seed)
        require_plane("SimulatedScans", A)
        attenuation = 4 / max(A.grid.extent) if attenuation is None else attenuation
        self.attenuation = check_number("attenuation", attenuation, positive=True)
        self.draw, self.photons = _Drawer(images), check_number("photons", photons, positive=True)
        # The model "count" has no unit of length, so its readings would change with the grid.
        self._factor = 1 if A.model == "count" else 2
        self._fine = Projector(A.beam, A.grid.resampled(tuple(self._factor * n for n in A.grid.shape)), A.model)

    def _batch(self, rng: Generator, training: bool) -> Batch:
        rows, cols = self._fine.image_shape
        side = min(rows, cols)
        images = torch.stack([self.draw(2 * side, rng, training) for _ in range(self.batch_size)])
        left, top = (cols - side) // 2, (rows - side) // 2
        fine = functional.pad(functional.avg_pool2d(images, 2), (left, cols - side - left, top, rows - side - top))
        fine = self.attenuation * fine
        with torch.no_grad():
            b = add_poisson_noise(self._fine(fine), self.photons, seed=int(rng.integers(2**62)))
        return {"image": functional.avg_pool2d(fine, self._factor), "sinogram": b}


class ShapeScans(Batches):
    """Scans of objects of a few materials, each batch in another geometry, for a shape prior.

    The scans have few views or a limited arc, parallel or fan beams, noise, and errors of calibration.

    Parameters
    ----------
    images, size, batch_size, epoch_steps, workers, seed
        As for `NoisyImages`. An image of more than four values is cut in two at Otsu's threshold.
    dims : {2, 3}
        With 3 the objects are volumes, scanned with a cone beam from 3 to 12 views: "shapes" are `random_part`, each
        file of a folder is one volume, and a function returns ``(size, size, size)``. A `size` of 64 suits.

    Examples
    --------
    >>> next(iter(ShapeScans(size=16).train_dataloader()))["A"].grid.shape
    (16, 16)
    """

    def __init__(
        self,
        images: Images = "shapes",
        *,
        size: int = 128,
        batch_size: int = 2,
        epoch_steps: int = 200,
        workers: int = 0,
        seed: int = 0,
        dims: int = 2,
    ) -> None:
        super().__init__(batch_size, epoch_steps, workers, seed)
        self.size = check_count("size", size, least=8)
        self.draw = _Drawer(images, discrete=True, dims=check_count("dims", dims, 2, 3))

    def _batch(self, rng: Generator, training: bool) -> Batch:
        images: list[Tensor] = []
        circles = []
        while len(images) < self.batch_size:
            if self.draw.source is random_shapes:
                array, circle = shapes_and_circle(4 * self.size, rng)
                image = torch.from_numpy(array)
            else:
                image, circle = self.draw(FINER[self.draw.dims] * self.size, rng, training), None
            # The images of a batch share their levels, so one of several materials comes alone.
            if ((image > 0) & (image < 1)).any():
                return random_scan(image[None], [circle], self.size, rng)
            images.append(image)
            circles.append(circle)
        return random_scan(torch.stack(images), circles, self.size, rng)


class MeasuredScans(Batches):
    """Sinograms without ground truth, for training on held-out views. A batch has "sinogram" alone.

    Parameters
    ----------
    sinograms : Tensor, ``(slices, views, bins)``
        Line integrals. Every tenth slice is kept for validation; with fewer than ten, all serve for both.
    batch_size, epoch_steps, workers, seed
        As for `NoisyImages`.

    Examples
    --------
    >>> next(iter(MeasuredScans(torch.rand(20, 6, 16)).train_dataloader()))["sinogram"].shape
    torch.Size([4, 6, 16])
    """

    def __init__(
        self, sinograms: Tensor, *, batch_size: int = 4, epoch_steps: int = 200, workers: int = 0, seed: int = 0
    ) -> None:
        super().__init__(batch_size, epoch_steps, workers, seed)
        self.sinograms = as_tensor(sinograms).detach().float().cpu()
        if self.sinograms.ndim != 3 or not self.sinograms.numel():
            raise ValueError(f"sinograms must be (slices, views, bins), but have shape {tuple(self.sinograms.shape)}.")
        if not self.sinograms.isfinite().all():
            raise ValueError("the sinograms hold NaN or infinite values; preprocess repairs them.")

    def _batch(self, rng: Generator, training: bool) -> Batch:
        slices = np.arange(len(self.sinograms))
        if len(slices) >= 10:
            slices = slices[(slices % 10 == 9) != training]
        return {"sinogram": self.sinograms[rng.choice(slices, self.batch_size)]}


class _Drawer:
    """Draws one image from any kind of source."""

    def __init__(self, images: Images, discrete: bool = False, dims: int = 2) -> None:
        named = {"ellipses": random_ellipses, "shapes": random_shapes} if dims == 2 else {"shapes": random_part}
        self.discrete, self.dims = discrete, dims
        self.source: Callable[..., Tensor]
        if callable(images):
            self.source = images
        elif isinstance(images, str) and images in named:
            self.source = named[images]
        else:
            self.source = ImageFolder(images, discrete, dims)

    def __call__(self, size: int, rng: Generator, training: bool) -> Tensor:
        seed = int(rng.integers(2**62))
        if isinstance(self.source, ImageFolder):
            return self.source(size, seed=seed, training=training)
        image = as_tensor(self.source(size, seed=seed)).float()
        if image.shape != (shape := (size,) * self.dims):
            raise ValueError(f"images({size}, seed=...) must have shape {shape}, not {tuple(image.shape)}.")
        return few_values(image) if self.discrete else image
