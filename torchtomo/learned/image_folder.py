"""A user's own images or volumes as training objects."""

import math
import os
from functools import lru_cache
from pathlib import Path

import numpy as np
import tifffile
import torch
from natsort import natsorted
from PIL import Image
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional

from ..metrics import otsu

_SUFFIXES = (".bmp", ".jpeg", ".jpg", ".npy", ".png", ".tif", ".tiff")
_MOST_VALUES = 4
_MOST_PIXELS = 2**28  # of one file


class ImageFolder:
    """Draws the images in a folder and below it: scaled to values from 0 to 1, turned, mirrored and shrunk at random.

    The pages of a stack are images too. With `dims` 3 each file is one volume, which is turned about its first axis.
    With ten files or more, every tenth is kept for validation.
    """

    def __init__(self, folder: str | os.PathLike[str], discrete: bool = False, dims: int = 2) -> None:
        folder = Path(folder).expanduser()
        if not folder.is_dir():
            raise FileNotFoundError(
                f"images must be 'families', 'ellipses', 'shapes' or a folder, but {folder} is not a folder."
            )
        found = (path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES and path.is_file())
        self.paths = natsorted(
            p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts)
        )
        self.discrete, self.dims = discrete, dims
        if not self.paths:
            raise ValueError(f"{folder} holds no images. The formats are {', '.join(_SUFFIXES)}.")
        # A damaged file should stop the training before it starts, not an hour into it.
        if not sum(bool(self._pages(path).any()) for path in self.paths):
            raise ValueError(f"every image in {folder} is blank.")

    def __call__(self, size: int, *, seed: int = 0, training: bool = True) -> Tensor:
        rng, paths = np.random.default_rng(seed), self.paths
        if len(paths) >= 10:
            paths = [path for index, path in enumerate(paths) if (index % 10 == 9) != training]
        pages = self._pages(paths[rng.integers(len(paths))])
        mode = InterpolationMode.NEAREST if self.discrete else InterpolationMode.BILINEAR
        if self.dims == 3:
            return _posed(pages, size, rng if training else None, mode.value)
        image = pages[rng.integers(len(pages))][None]
        shape = [max(1, round(n * size / max(image.shape))) for n in image.shape[1:]]
        image = functional.center_crop(functional.resize(image, shape, mode), [size, size])
        if training:
            image = functional.horizontal_flip(image) if rng.random() < 0.5 else image
            image = functional.affine(image, rng.uniform(-180, 180), [0, 0], rng.uniform(0.8, 1), [0, 0], mode)
        return image[0]

    def _pages(self, path: Path) -> Tensor:
        status = path.stat()
        pages = (_decode if self.dims == 3 else _recent)(path, self.discrete, (status.st_mtime_ns, status.st_size))
        if self.dims == 3 and len(pages) == 1:
            raise ValueError(f"{path} is a single image. Give each volume as one TIFF stack or one NPY file.")
        return pages


def _posed(volume: Tensor, size: int, rng: np.random.Generator | None, mode: str) -> Tensor:
    """Fit a volume into a cube. With `rng` it is also mirrored, shrunk, and turned as on a scanner's table."""
    angle, scale, side = (
        (rng.uniform(0, math.tau), rng.uniform(0.85, 1), int(rng.choice([-1, 1]))) if rng else (0.0, 1.0, 1)
    )
    cos, sin = math.cos(angle), math.sin(angle)
    turn = volume.new_tensor([[side * cos, -sin, 0, 0], [side * sin, cos, 0, 0], [0, 0, 1, 0]])
    stretch = max(volume.shape) / volume.new_tensor(volume.shape[::-1]) / scale
    points = affine_grid((stretch[:, None] * turn)[None], [1, 1, size, size, size], align_corners=False)
    return grid_sample(volume[None, None], points, mode, align_corners=False)[0, 0]


def few_values(image: Tensor) -> Tensor:
    """Return an image with at most four values, from 0 to 1. One with more is cut in two at Otsu's threshold."""
    # Counting stops at the fifth value, where sorting a volume would take longer than learning from it.
    value, highest = image.min(), image.max()
    for _ in range(_MOST_VALUES - 1):
        value = image.where(image > value, highest).min()
    return _unit_range(image) if value == highest else (image > otsu(image, 2)).float()


def _unit_range(image: Tensor) -> Tensor:
    image = image - image.min()
    return image / (image.max() or 1)


def _decode(path: Path, discrete: bool, stamp: tuple[int, int]) -> Tensor:
    """Return a file's images, (pages, rows, cols), with values from 0 to 1."""
    try:
        array = _array(path)
    except (EOFError, IndexError, OSError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from error
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {array.dtype} of shape {array.shape}, not an image or a stack of images.")
    pages = torch.from_numpy(array.astype(np.float32)).reshape(-1, *array.shape[-2:])
    if not pages.isfinite().all():
        raise ValueError(f"{path} holds NaN or infinite values.")
    return few_values(pages) if discrete else _unit_range(pages)


_recent = lru_cache(maxsize=32)(_decode)  # so many volumes would take too much memory


def _array(path: Path) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        array = np.load(path, mmap_mode="r")
        _check_size(array.size)
        return array
    if path.suffix.lower() in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as tiff:
            series = tiff.series[0]
            _check_size(series.size)
            array = series.asarray()
            if "S" in series.axes:
                array = np.moveaxis(array, series.axes.index("S"), 0)
                array = array[: 3 if len(array) > 2 else 1].mean(0)
            return array
    with Image.open(path) as picture:
        return np.array(picture.convert("F"))


def _check_size(pixels: int) -> None:
    if pixels > _MOST_PIXELS:
        raise ValueError(f"it has {pixels:,} pixels, and the limit is {_MOST_PIXELS:,}. Split it into several files.")
