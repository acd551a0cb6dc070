"""A simulated scan that takes the path of a real one, from raw counts in a file to labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import torch
from torch import Tensor

from ..geometry import ParallelBeam
from ..metrics import mcc
from ..monitoring import Callback
from ..scans import preprocess, read_scan
from ..scans.writers import Panel, save_panels
from ..simulation import Phantom, disc_with_holes, harden, photon_counts
from .preview import style
from .reconstruction import Reconstruction
from .report import REPORT, read_report
from .run import reconstruct

SCAN, PICTURE = "demo-scan.h5", "demo.png"

_WIDTH, _RADIUS, _ATTENUATION = 48.0, 20.0, 0.05  # mm, mm, per mm
_HARDENING, _PHOTONS, _DARK, _FLATS = 0.15, 20_000, 100, 20


class Score(NamedTuple):
    mcc: float
    wrong_pixels: int


def run_demo(
    folder: Path, *, views: int, size: int, seed: int, progress: bool, callbacks: Sequence[Callback]
) -> dict[str, Score]:
    """Write the scan, its result and a picture to `folder`, and return the scores of FBP and of the result."""
    folder = folder.expanduser()
    phantom = disc_with_holes(_RADIUS, _ATTENUATION, seed=seed)
    beam = ParallelBeam(torch.arange(views, dtype=torch.float64) * torch.pi / views, size, bin_size=_WIDTH / size)
    overwrite = _holds_demo(folder)
    folder.mkdir(parents=True, exist_ok=True)
    _write_scan(folder / SCAN, phantom, beam, seed)
    scan = preprocess(read_scan(folder / SCAN, bin_size=_WIDTH / size, unit="mm"), slices=0)
    result = reconstruct(
        scan, materials=2, output=folder, overwrite=overwrite, seed=seed, progress=progress, callbacks=callbacks
    )
    fbp = reconstruct(scan, materials=2, method="fbp", filter="hann")

    truth = (phantom.image(result.grid, oversample=4) > _ATTENUATION / 2).to(torch.uint8)
    scores = _score(fbp, truth), _score(result, truth)
    _draw(folder / PICTURE, truth, fbp, result, scores)
    return dict(zip(("FBP, thresholded", "torchtomo"), scores, strict=True))


def _holds_demo(folder: Path) -> bool:
    """Say whether the demo may replace the result in a folder: only its own."""
    if not (folder / REPORT).exists():
        return False
    if [Path(file).name for file in read_report(folder)["scan"]["files"]] != [SCAN]:
        raise FileExistsError(f"{folder} holds a result that is not the demo's. Name another folder with --output.")
    return True


def _write_scan(path: Path, phantom: Phantom, beam: ParallelBeam, seed: int) -> None:
    """Write counts with their flats and darks in the Data Exchange layout, as a beamline would."""
    b = torch.cat([harden(phantom.project(beam), _HARDENING), torch.zeros(_FLATS, beam.n_bins)])
    counts = (photon_counts(b, _PHOTONS, seed=seed) + _DARK)[:, None].numpy().astype("uint16")
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/data_white"] = counts[:-_FLATS], counts[-_FLATS:]
        file["exchange/data_dark"] = 0 * counts[:1] + _DARK
        file["exchange/theta"] = beam.angles.rad2deg().numpy()
        file["exchange/theta"].attrs["units"] = "degrees"


def _score(result: Reconstruction, truth: Tensor) -> Score:
    assert result.labels is not None
    return Score(mcc(result.labels, truth).item(), int((result.labels != truth).sum()))


def _draw(path: Path, truth: Tensor, fbp: Reconstruction, result: Reconstruction, scores: Sequence[Score]) -> None:
    assert result.labels is not None
    assert result.uncertainty is not None
    title, limits, colours = style("uncertainty", [], result.report)
    panels = [
        Panel("truth", truth.numpy(), (0, 1)),
        Panel(f"FBP (thresholded: MCC {scores[0].mcc:.3f})", fbp.image.numpy(), (0, 1.5 * _ATTENUATION)),
        Panel(f"torchtomo (MCC {scores[1].mcc:.3f})", result.labels.numpy(), (0, 1)),
        Panel(title, result.uncertainty.numpy(), limits, colours),
    ]
    save_panels(path, [panels], title=f"{result.report['beam']['n_views']} noisy views")
