"""A scene of a benchmark for few cone-beam views: a scan, the true volume, and the benchmark's own scores."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import as_tensor
from ..geometry import Grid, from_tigre
from ..io.readers.containers.scenes import read_raw_scene
from ..metrics import psnr, ssim
from .scan import CORRECTIONS, Scan

_HALF_WINDOW = 5  # of the Gaussian window of `ssim`
_SECTIONS = 32  # that are scored at a time


@dataclass(frozen=True, eq=False)
class Scene:
    """What `read_scene` returns.

    Attributes
    ----------
    scan : Scan
        The views to reconstruct from. `reconstruct` takes them as they are, without preprocessing.
    test_scan : Scan or None
        The views that the benchmark holds out.
    grid : Grid
    volume : Tensor, ``grid.shape``
        The truth. The files hold it as ``volume.permute(2, 1, 0)``.

    Examples
    --------
    >>> read_scene("chest_50.pickle").grid.shape  # doctest: +SKIP
    (128, 128, 128)
    """

    scan: Scan
    test_scan: Scan | None
    grid: Grid
    volume: Tensor

    def scores(self, volume: Tensor) -> dict[str, float]:
        """Return the figures that the benchmarks print for a reconstruction. All take the truth to lie from 0 to 1.

        "psnr" is over the volume, with a peak of 1. "ssim_naf" is that of NAF and SAX-NeRF: a uniform window of 7³
        voxels and, as their scikit-image 0.19 assumes of floats, a range of 2. "ssim_r2" is that of R2-Gaussian: the
        mean over the three axes of the sections' SSIM, padded with zeros, without sections where the truth is empty.
        """
        from skimage.metrics import structural_similarity

        volume = as_tensor(volume).detach().float()
        if volume.shape != self.volume.shape:
            raise ValueError(
                f"the volume has shape {tuple(volume.shape)}, but the scene's has {self.grid.shape}. "
                "Reconstruct with grid=scene.grid."
            )
        truth = self.volume.to(volume.device)
        arrays = (one.cpu().double().numpy() for one in (volume, truth))
        return {
            "psnr": float(psnr(volume, truth, data_range=1, dims=3)),
            "ssim_naf": float(structural_similarity(*arrays, win_size=7, data_range=2)),
            "ssim_r2": sum(_by_section(volume.movedim(axis, 0), truth.movedim(axis, 0)) for axis in range(3)) / 3,
        }


def read_scene(path: str | os.PathLike[str]) -> Scene:
    """Read a scene of NAF, SAX-NeRF or R2-Gaussian. A pickle is read without running any code from it.

    Parameters
    ----------
    path : path
        A .pickle of any of the three, whose lengths become metres, or a folder of R2-Gaussian with a meta_data.json.

    Examples
    --------
    >>> scene = read_scene("chest_50.pickle")  # doctest: +SKIP
    >>> scene.scores(tt.reconstruct(scene.scan, grid=scene.grid).image)  # doctest: +SKIP
    """
    raw, scans = read_raw_scene(path := Path(path).expanduser()), {}
    if "train" not in raw.views:
        raise ValueError(f"{path} holds no views to reconstruct from.")
    for name, (projections, angles) in raw.views.items():
        try:
            b, beam, grid = from_tigre(projections.astype(np.float32), raw.geometry, angles)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} does not describe its {name} views: {str(error).split('. ')[0]}") from error
        scans[name] = Scan(b, beam, unit=raw.unit)._with(_settled=CORRECTIONS)
    if raw.volume.shape != grid.shape:
        raise ValueError(f"{path} has a volume of shape {raw.volume.shape[::-1]}, but nVoxel is {grid.shape[::-1]}.")
    return Scene(scans["train"], scans.get("test"), grid, torch.from_numpy(raw.volume.astype(np.float32, order="C")))


def _by_section(sections: Tensor, truth: Tensor) -> float:
    filled = truth.amax((1, 2)) > 0
    pairs = zip(sections[filled].split(_SECTIONS), truth[filled].split(_SECTIONS), strict=True)
    scores = [ssim(*(pad(one, (_HALF_WINDOW,) * 4) for one in pair), data_range=1) for pair in pairs]
    return float(torch.cat(scores).mean())
