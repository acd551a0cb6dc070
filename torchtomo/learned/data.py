"""Lightning data modules. A batch depends on the seed and its number alone, not on workers or interruptions."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from ..geometry import Grid
from ..operators import Projector
from ..simulation import add_poisson_noise
from ..solvers.checks import check_count
from .image_folder import ImageFolder, few_values
from .phantoms import random_ellipses, random_shapes, shapes_and_circle
from .random_scans import random_scan

Batch = dict[str, Any]
Images = str | os.PathLike[str] | Callable[..., Tensor]

_VALIDATION_BATCHES = 4


class _Batches(LightningDataModule):
    """An endless supply of batches, cut into epochs."""

    def __init__(self, batch_size: int, epoch_steps: int, workers: int, seed: int) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.epoch_steps = check_count("epoch_steps", epoch_steps)
        self.workers = check_count("workers", workers, least=0)
        self.seed = check_count("seed", seed, least=0)

    def batch(self, rng: Generator, training: bool) -> Batch:
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.epoch_steps, training=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader(_VALIDATION_BATCHES, training=False)

    def __getstate__(self) -> dict[str, Any]:
        # Workers that are spawned get a copy, and have no use for the trainer.
        return {**self.__dict__, "trainer": None}

    def _loader(self, steps: int, training: bool) -> DataLoader:
        processes, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        dataset = _Numbered(self, steps * processes, training)
        sampler = _Onwards(dataset, processes, rank, shuffle=False)
        sampler.trainer = self.trainer
        workers = self.workers if training else 0
        return DataLoader(dataset, None, sampler=sampler, num_workers=workers, persistent_workers=workers > 0)


class _Numbered(Dataset):
    def __init__(self, source: _Batches, length: int, training: bool) -> None:
        self.source, self.length, self.training = source, length, training

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        number = index if self.training else index % self.length
        return self.source.batch(np.random.default_rng([self.source.seed, self.training, number]), self.training)


class _Onwards(DistributedSampler):
    """Each epoch goes on counting where the last one stopped."""

    trainer: Trainer | None = None

    def __iter__(self) -> Iterator[int]:
        # The epoch that Lightning announces is one too high after a resumption, but its count of steps is right.
        trainer = self.trainer
        done = trainer.global_step * trainer.accumulate_grad_batches if trainer else self.epoch * len(self)
        return (done * self.num_replicas + index for index in super().__iter__())


class NoisyImages(_Batches):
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

    def batch(self, rng: Generator, training: bool) -> Batch:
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


class SimulatedScans(_Batches):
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
        (rows, cols), pixel_size = A.grid.shape, A.grid.pixel_size
        self.attenuation = 4 / (max(rows, cols) * pixel_size) if attenuation is None else attenuation
        for name, value in (("attenuation", self.attenuation), ("photons", photons)):
            if not 0 < value < np.inf:
                raise ValueError(f"{name} must be positive and finite, but it is {value!r}.")
        self.draw, self.photons = _Drawer(images), photons
        # The model "count" has no unit of length, so its readings would change with the grid.
        self._factor = 1 if A.model == "count" else 2
        self._fine = Projector(
            A.beam, Grid((self._factor * rows, self._factor * cols), pixel_size / self._factor), A.model
        )

    def batch(self, rng: Generator, training: bool) -> Batch:
        rows, cols = self._fine.image_shape
        side = min(rows, cols)
        images = torch.stack([self.draw(2 * side, rng, training) for _ in range(self.batch_size)])
        left, top = (cols - side) // 2, (rows - side) // 2
        fine = functional.pad(functional.avg_pool2d(images, 2), (left, cols - side - left, top, rows - side - top))
        fine = self.attenuation * fine
        with torch.no_grad():
            b = add_poisson_noise(self._fine(fine), self.photons, seed=int(rng.integers(2**62)))
        return {"image": functional.avg_pool2d(fine, self._factor), "sinogram": b}


class ShapeScans(_Batches):
    """Scans of objects of a few materials, each batch in another geometry, for a shape prior.

    The scans have few views or a limited arc, parallel or fan beams, noise, and errors of calibration.

    Parameters
    ----------
    images, size, batch_size, epoch_steps, workers, seed
        As for `NoisyImages`. An image of more than four values is cut in two at Otsu's threshold.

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
    ) -> None:
        super().__init__(batch_size, epoch_steps, workers, seed)
        self.draw, self.size = _Drawer(images, discrete=True), check_count("size", size, least=8)

    def batch(self, rng: Generator, training: bool) -> Batch:
        images: list[Tensor] = []
        circles = []
        while len(images) < self.batch_size:
            if self.draw.source is random_shapes:
                array, circle = shapes_and_circle(4 * self.size, rng)
                image = torch.from_numpy(array)
            else:
                image, circle = self.draw(4 * self.size, rng, training), None
            # The images of a batch share their levels, so one of several materials comes alone.
            if ((image > 0) & (image < 1)).any():
                return random_scan(image[None], [circle], self.size, rng)
            images.append(image)
            circles.append(circle)
        return random_scan(torch.stack(images), circles, self.size, rng)


class MeasuredScans(_Batches):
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
        self.sinograms = torch.as_tensor(sinograms).detach().float().cpu()
        if self.sinograms.ndim != 3 or not self.sinograms.numel():
            raise ValueError(f"sinograms must be (slices, views, bins), but have shape {tuple(self.sinograms.shape)}.")
        if not self.sinograms.isfinite().all():
            raise ValueError("the sinograms hold NaN or infinite values; preprocess repairs them.")

    def batch(self, rng: Generator, training: bool) -> Batch:
        slices = np.arange(len(self.sinograms))
        if len(slices) >= 10:
            slices = slices[(slices % 10 == 9) != training]
        return {"sinogram": self.sinograms[rng.choice(slices, self.batch_size)]}


class _Drawer:
    """Draws one image from any kind of source."""

    def __init__(self, images: Images, discrete: bool = False) -> None:
        named = {"ellipses": random_ellipses, "shapes": random_shapes}
        self.discrete = discrete
        self.source: Callable[..., Tensor]
        if callable(images):
            self.source = images
        else:
            self.source = (
                named[images] if isinstance(images, str) and images in named else ImageFolder(images, discrete)
            )

    def __call__(self, size: int, rng: Generator, training: bool) -> Tensor:
        seed = int(rng.integers(2**62))
        if isinstance(self.source, ImageFolder):
            return self.source(size, seed=seed, training=training)
        image = torch.as_tensor(self.source(size, seed=seed)).float()
        if image.shape != (size, size):
            raise ValueError(f"images({size}, seed=...) must have shape {(size, size)}, not {tuple(image.shape)}.")
        return few_values(image) if self.discrete else image
