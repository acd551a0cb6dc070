"""Lightning data modules: what each kind of network is trained on."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from ..arguments import as_tensor, check_count, check_number
from ..devices import uploaded
from ..operators import Projector
from ..simulation import add_poisson_noise
from .batches import Batch, Batches
from .families import grey_objects, layered_objects
from .image_folder import ImageFolder, few_values
from .phantoms import random_ellipses, random_part, random_shapes, shapes_and_circle
from .random_scans import coarsened, disc_outline, random_scan, standard_normal

Images = str | os.PathLike[str] | Callable[..., Tensor]

_FINER = {2: 4, 3: 2}  # by how much the pixels of a shape that the host draws are finer than those of its scan
_MATERIALS = 0.72, 0.22, 0.06  # the shares of the families' batches with one, two and three materials besides air


class NoisyImages(Batches):
    """Images with Gaussian noise of standard deviations from 0.005 to 0.3, for a denoiser.

    A batch has "image" and "noisy", (batch_size, *shape), and "sigma", (batch_size,). Its images are cut from images
    twice as wide.

    Parameters
    ----------
    images : {"families", "ellipses", "shapes"}, path or callable
        `random_objects`, which are drawn on the training's device; `random_ellipses`; `random_shapes`; a folder of
        images; or a function ``(size, *, seed)`` like the last two.
    size : int
        In pixels.
    batch_size, epoch_steps : int
        Images in a batch, and batches in an epoch. Validation and checkpoints come after each epoch.
    workers : int
        DataLoader processes, which draw on the CPU.
    seed : int
    dims : {2, 3}
        With 3 the images are volumes: "shapes" are `random_part`, each file of a folder is one volume, and a function
        returns ``(size, size, size)``.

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
        dims: int = 2,
    ) -> None:
        super().__init__(batch_size, epoch_steps, workers, seed)
        self.draw, self.size = _Drawer(images, dims=dims), check_count("size", size)

    def _batch(self, rng: Generator, training: bool) -> Batch:
        size, dims = self.size, self.draw.dims
        wholes = self.draw.batch(-(-self.batch_size // 2**dims), 2 * size, 3, rng, training, self._device)
        cuts = []
        for corner in rng.integers(size // 8, size - size // 8 + 1, (2**dims, dims)):
            cuts.append(wholes[:, *(slice(at, at + size) for at in corner)].rot90(int(rng.integers(4)), (-2, -1)))
        shape = self.batch_size, *[1] * dims
        gain, sigma = (
            uploaded(torch.from_numpy(values), wholes.device, wholes.dtype)
            for values in (rng.uniform(0.6, 1.2, shape), 0.005 * 60 ** rng.random(shape))
        )
        image = torch.cat(cuts)[: self.batch_size] * gain
        return {"image": image, "noisy": image + sigma * standard_normal(image, rng), "sigma": sigma.flatten()}


class SimulatedScans(Batches):
    """Noisy scans by one projector, simulated on the fly from a grid twice as fine as its own.

    A batch has "image", (batch_size, *A.image_shape), and "sinogram", (batch_size, *A.data_shape).

    Parameters
    ----------
    A : Projector
    images, batch_size, epoch_steps, workers, seed
        As for `NoisyImages`, with the `dims` of the projector's grid.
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
        attenuation = 4 / max(A.grid.extent) if attenuation is None else attenuation
        self.attenuation = check_number("attenuation", attenuation, positive=True)
        self.draw, self.photons = _Drawer(images, dims=A.grid.ndim), check_number("photons", photons, positive=True)
        # The model "count" has no unit of length, so its readings would change with the grid.
        self._factor = 1 if A.model == "count" else 2
        self._fine = Projector(A.beam, A.grid.resampled(tuple(self._factor * n for n in A.grid.shape)), A.model)

    def _batch(self, rng: Generator, training: bool) -> Batch:
        shape = self._fine.image_shape
        # An image fills the narrower side of a slice. A volume that is lower than that is cut from its middle.
        side = min(shape[-2:])
        margins = [margin for n in reversed(shape) for margin in ((n - side) // 2, n - side - (n - side) // 2)]
        images = self.draw.batch(self.batch_size, side, 2, rng, training, self._device)
        fine = self.attenuation * functional.pad(images, margins)
        with torch.no_grad():
            b = add_poisson_noise(self._fine(fine), self.photons, seed=int(rng.integers(2**62)))
        return {"image": coarsened(fine, self._factor, len(shape)), "sinogram": b}


class ShapeScans(Batches):
    """Scans of objects of a few materials, each batch in another geometry, for a shape prior.

    The scans have few views or a limited arc, parallel or fan beams, a spectrum, blur, scatter, counting noise, and
    errors of calibration.

    Parameters
    ----------
    images, size, batch_size, epoch_steps, workers, seed, dims
        As for `NoisyImages`. An image of more than four values is cut in two at Otsu's threshold. Volumes are scanned
        with a cone beam from 3 to 12 views, and a `size` of 64 suits them.

    Examples
    --------
    >>> next(iter(ShapeScans(size=16).train_dataloader()))["A"].grid.shape
    (16, 16)
    """

    _is_deferred = True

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
        self.draw = _Drawer(images, discrete=True, dims=dims)

    def _batch(self, rng: Generator, training: bool) -> Batch:
        device, dims = self._device, self.draw.dims
        # A trainer's mixed precision would be too coarse for the shapes and their readings.
        with torch.autocast(device.type, enabled=False):
            if self.draw.source is not None:
                layers, levels, outline = self._from_the_host(rng, training)
                return random_scan(uploaded(layers, device), levels, uploaded(outline, device), rng)
            # The network sees each layer as an image, so a batch of more materials has fewer objects.
            count = 1 + int(rng.choice(len(_MATERIALS), p=_MATERIALS))
            layers, outline = layered_objects(max(1, self.batch_size // count), self.size, dims, count, rng, device)
            steps = rng.uniform(0.4, 1, count).cumsum()
            return random_scan(layers, [0.0, *(steps / steps[-1]).tolist()], outline, rng)

    def _from_the_host(self, rng: Generator, training: bool) -> tuple[Tensor, list[float], Tensor]:
        """Return the layers, the levels and the outlines of objects that are drawn one by one."""
        size, dims = self.size, self.draw.dims
        drawn: list[tuple[Tensor, Tensor]] = []
        levels = [0.0, 1.0]
        while len(drawn) < self.batch_size and len(levels) == 2:
            if self.draw.source is random_shapes:
                array, circle = shapes_and_circle(_FINER[dims] * size, rng)
                image = torch.from_numpy(array)
            else:
                image, circle = self.draw(_FINER[dims] * size, rng, training), None
            levels = [0.0, *image[(image > 0) & (image < 1)].unique().tolist(), 1.0]
            layers = (image > image.new_tensor(levels[:-1]).view(-1, *[1] * dims)).float()
            outline = disc_outline(circle, size, rng).expand([size] * dims)
            # The images of a batch share their levels, so one of several materials comes alone.
            drawn = [*(drawn if len(levels) == 2 else ()), (coarsened(layers, _FINER[dims] // 2, dims), outline)]
        layers, outline = (torch.stack(column) for column in zip(*drawn, strict=True))
        return layers, levels, outline


class MeasuredScans(Batches):
    """Sinograms without ground truth, for training on held-out views. A batch has "sinogram" alone.

    Parameters
    ----------
    sinograms : Tensor, ``(slices, views, bins)`` or ``(volumes, detector rows, views, bins)``
        Line integrals. Every tenth is kept for validation; with fewer than ten, all serve for both.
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
        if self.sinograms.ndim not in (3, 4) or not self.sinograms.numel():
            raise ValueError(
                "sinograms must be (slices, views, bins) or (volumes, detector rows, views, bins), but have shape "
                f"{tuple(self.sinograms.shape)}."
            )
        if not self.sinograms.isfinite().all():
            raise ValueError("the sinograms hold NaN or infinite values; preprocess repairs them.")

    def _batch(self, rng: Generator, training: bool) -> Batch:
        slices = np.arange(len(self.sinograms))
        if len(slices) >= 10:
            slices = slices[(slices % 10 == 9) != training]
        return {"sinogram": self.sinograms[rng.choice(slices, self.batch_size)]}


class _Drawer:
    """Draws images from any kind of source. That of the families is None, since they come in batches."""

    def __init__(self, images: Images, discrete: bool = False, dims: int = 2) -> None:
        self.discrete, self.dims = discrete, check_count("dims", dims, 2, 3)
        named: dict[str, Callable[..., Tensor] | None] = {
            "families": None,
            "ellipses": partial(random_ellipses, dims=dims),
            "shapes": random_shapes if dims == 2 else random_part,
        }
        self.source: Callable[..., Tensor] | None
        if callable(images):
            self.source = images
        elif isinstance(images, str) and images in named:
            self.source = named[images]
        else:
            self.source = ImageFolder(images, discrete, dims)

    def __call__(self, size: int, rng: Generator, training: bool) -> Tensor:
        assert self.source is not None
        seed = int(rng.integers(2**62))
        if isinstance(self.source, ImageFolder):
            return self.source(size, seed=seed, training=training)
        image = as_tensor(self.source(size, seed=seed)).float()
        if image.shape != (shape := (size,) * self.dims):
            raise ValueError(f"images({size}, seed=...) must have shape {shape}, not {tuple(image.shape)}.")
        return few_values(image) if self.discrete else image

    def batch(self, count: int, size: int, finer: int, rng: Generator, training: bool, device: torch.device) -> Tensor:
        """Draw grey images. The host smooths their edges by pixels so many times `finer`, but not those of volumes."""
        if self.source is None:
            return grey_objects(count, size, self.dims, rng, device)
        finer = finer if self.dims == 2 else 1
        images = torch.stack([self(finer * size, rng, training) for _ in range(count)])
        return uploaded(coarsened(images, finer, self.dims), device)
