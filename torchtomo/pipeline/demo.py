"""A simulated scan that takes the path of a real one, from raw counts in a file to labels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import ConeBeam, ParallelBeam
from ..io.writers import Panel, save_panels, write_counts
from ..metrics import mcc
from ..monitoring import Callback
from ..scans import preprocess, read_scan
from ..simulation import Phantom, casting, disc_with_holes, harden, photon_counts
from .preview import style
from .reconstruction import Reconstruction
from .report import REPORT, read_report
from .run import reconstruct

SCAN, PICTURE = "demo-scan.h5", "demo.png"

_WIDTH, _RADIUS, _ATTENUATION = 48.0, 20.0, 0.05  # mm, mm, per mm
_SOURCE, _DETECTOR = 150.0, 300.0  # mm from the source to the axis, and to the detector
_HARDENING, _PHOTONS, _DARK, _FLATS = 0.15, 20_000, 100, 20


class Score(NamedTuple):
    mcc: float
    wrong_pixels: int


def run_demo(
    folder: Path, *, views: int, size: int, is_slice: bool, seed: int, progress: bool, callbacks: Sequence[Callback]
) -> dict[str, Score]:
    """Write the scan, its result and a picture to `folder`, and return the scores of FBP and of the result."""
    folder = folder.expanduser()
    angles, pixel = torch.arange(views, dtype=torch.float64, device="cpu") * torch.pi / views, _WIDTH / size
    beam: ParallelBeam | ConeBeam
    if is_slice:
        phantom, beam = disc_with_holes(_RADIUS, _ATTENUATION, seed=seed), ParallelBeam(angles, size, pixel)
    else:
        distances = {"source_to_origin": _SOURCE, "source_to_detector": _DETECTOR}
        phantom = casting(0.48 * _WIDTH, _ATTENUATION, pores=8, seed=seed)
        beam = ConeBeam(angles, size, size, pixel * _DETECTOR / _SOURCE, **distances)
    overwrite = _holds_demo(folder)
    folder.mkdir(parents=True, exist_ok=True)
    _write_scan(folder / SCAN, phantom, beam, seed)
    scan = preprocess(read_scan(folder / SCAN, beam=None if is_slice else "cone"), slices=0 if is_slice else None)
    result = reconstruct(
        scan, materials=2, output=folder, overwrite=overwrite, seed=seed, progress=progress, callbacks=callbacks
    )
    fbp = reconstruct(scan, materials=2, method="fbp", filter="hann")

    truth = (phantom.image(scan.default_grid(), oversample=4 if is_slice else 2) > _ATTENUATION / 2).to(torch.uint8)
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


def _write_scan(path: Path, phantom: Phantom, beam: ParallelBeam | ConeBeam, seed: int) -> None:
    """Write counts with their flats, darks, angles and lengths."""
    b = harden(phantom.project(beam), _HARDENING).reshape(-1, beam.n_views, beam.n_bins).transpose(0, 1)
    b = torch.cat([b, b.new_zeros(_FLATS, *b.shape[1:])])
    counts = (photon_counts(b, _PHOTONS, seed=seed) + _DARK).numpy().astype("uint16")
    write_counts(path, counts[:-_FLATS], counts[-_FLATS:], 0 * counts[:1] + _DARK, beam)


def _score(result: Reconstruction, truth: Tensor) -> Score:
    assert result.labels is not None
    return Score(mcc(result.labels, truth, dims=truth.ndim).item(), int((result.labels != truth).sum()))


def _draw(path: Path, truth: Tensor, fbp: Reconstruction, result: Reconstruction, scores: Sequence[Score]) -> None:
    assert result.labels is not None
    assert result.uncertainty is not None
    title, limits, colours = style("uncertainty", [], result.report)
    columns = [
        Panel("truth", truth.numpy(), (0, 1)),
        Panel(f"FBP (thresholded: MCC {scores[0].mcc:.3f})", fbp.image.numpy(), (0, 1.5 * _ATTENUATION)),
        Panel(f"torchtomo (MCC {scores[1].mcc:.3f})", result.labels.numpy(), (0, 1)),
        Panel(title, result.uncertainty.numpy(), limits, colours),
    ]
    cuts = [()] if truth.ndim == 2 else [(len(truth) // 2,), (slice(None), truth.shape[1] // 2)]
    rows = [[replace(panel, image=panel.image[cut]) for panel in columns] for cut in cuts]
    save_panels(path, rows, title=f"{result.report['beam']['n_views']} noisy views")
