"""The scans that the automatic method is measured on, each with its true labels."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import matplotlib.image
import torch
from torch.nn import functional

import torchtomo as tt
from torchtomo import simulation

DATA = Path(os.environ.get("TORCHTOMO_DATA", Path(__file__).parents[3] / "shared" / "data"))
DISCS = ("ta", "tb", "tc", "td")


@dataclass(frozen=True)
class Case:
    """A scan, what is known of it, and each material's share of each pixel: (materials, rows, cols)."""

    name: str
    A: tt.Projector
    b: torch.Tensor
    shares: torch.Tensor
    known: dict = field(default_factory=dict)

    @property
    def truth(self) -> torch.Tensor:
        return self.shares.max(0).indices

    def wrong(self, labels: torch.Tensor) -> torch.Tensor:
        """Return the pixels of which another material fills more than the one that they are labelled as."""
        return self.shares.gather(0, labels[None].long())[0] < self.shares.amax(0)

    def reconstruct(self, **options) -> tt.Reconstruction:
        known = self.known or {"materials": len(self.shares)}
        return tt.reconstruct(tt.Scan(self.b, self.A.beam), grid=self.A.grid, **known, **options)


def one_hot(values: torch.Tensor) -> torch.Tensor:
    return functional.one_hot(values.unique(return_inverse=True)[1]).permute(2, 0, 1).float()


def picture(path: Path) -> torch.Tensor:
    values = torch.from_numpy(matplotlib.image.imread(path))
    return values if values.ndim == 2 else values[..., 0]


def parallel(views: int, bins: int, size: int, pixel_size: float = 1.0) -> tt.Projector:
    beam = tt.ParallelBeam(torch.arange(views, dtype=torch.float64) * math.pi / views, bins)
    return tt.Projector(beam, tt.Grid((size, size), pixel_size))


@cache
def full_scan(name: str) -> tt.Scan:
    return tt.read_scan(DATA / "htc2022" / f"htc2022_{name}_full.mat")


def disc(name: str, *, views: int = 0, arc: int = 0, start: int = 0) -> Case:
    """Return an HTC disc from some views over 180°, or from all views of an arc. Angles are whole degrees."""
    scan = full_scan(name)
    chosen = (2 * start + (torch.arange(views) * 360 // views if views else torch.arange(2 * arc + 1))) % 720
    truth = picture(DATA / "htc2022" / f"htc2022_{name}_full_recon_fbp_seg.png") > 0
    return Case(
        name, tt.Projector(scan.beam[chosen], scan.beam.default_grid(512)), scan.sinogram[chosen], one_hot(truth)
    )


def arcs(arc: int, starts: int) -> Iterator[Case]:
    """Yield each disc from `starts` start angles. No two cases start in the same direction."""
    count = starts * len(DISCS)
    for index in range(count):
        yield disc(DISCS[index % len(DISCS)], arc=arc, start=round(index * 180 / count) + 180 * (index % 2))


def binary(views: int) -> Iterator[Case]:
    A = parallel(views, 182, 128)
    for path in sorted((DATA / "phantoms" / "binary").glob("*.png")):
        truth = functional.interpolate(picture(path)[None, None], (128, 128), mode="nearest-exact")[0, 0] > 0.5
        yield Case(path.stem, A, A(truth.float()), one_hot(truth), {"levels": [0, 1]})


def multilevel() -> Iterator[Case]:
    for path in sorted((DATA / "phantoms" / "multilevel").glob("*.png")):
        original = picture(path)
        b = simulation.add_gaussian_noise(parallel(10, 364, 512, 0.5)(original), relative=0.01)
        yield Case(path.stem, parallel(10, 364, 256), b, functional.avg_pool2d(one_hot(original), 2))


def tooth() -> Case:
    """Return the tooth from 20 views. Its truth is FBP of the full scan, cut at Otsu's thresholds."""
    scan = tt.preprocess(tt.read_scan(DATA / "tooth" / "tooth.h5"), slices=0)
    full = tt.fbp(tt.Projector(scan.beam, scan.default_grid()), scan.sinogram, filter="hann")
    few = tt.preprocess(scan, views=20)
    truth = torch.bucketize(full, tt.metrics.otsu(full, 3))
    return Case("tooth", tt.Projector(few.beam, scan.default_grid()), few.sinogram, one_hot(truth))


def unseen() -> Iterator[Case]:
    """Yield simulated scans on which no setting was chosen: beam-hardened, with counting noise, at 256²."""
    fan = tt.FanBeam(torch.arange(11) * 2 * math.pi / 11, 300, 1.5, source_to_origin=600, source_to_detector=900)
    wedge = tt.ParallelBeam(torch.deg2rad(torch.arange(50) * 2.0), 256)
    fine = tt.Grid((512, 512), 0.5)
    objects = {
        "blobs, 7 views": (
            simulation.blobs(fine.shape, [0, 0.01], scale=0.04, seed=71),
            parallel(7, 256, 256).beam,
            3e4,
        ),
        "3 materials, fan, 11 views": (simulation.blobs(fine.shape, [0, 0.006, 0.014], scale=0.05, seed=72), fan, 1e4),
        "blobs, 100° arc": (simulation.blobs(fine.shape, [0, 0.01], scale=0.03, seed=73), wedge, 2e3),
        "foam, 24 views": (
            simulation.foam(115, 0.015, holes=120, seed=74).image(fine),
            parallel(24, 256, 256).beam,
            1e5,
        ),
    }
    for name, (image, beam, photons) in objects.items():
        b = simulation.add_poisson_noise(simulation.harden(tt.Projector(beam, fine)(image), 0.15), photons)
        shares = functional.avg_pool2d(one_hot(image.mul(1e4).round()), 2)
        yield Case(name, tt.Projector(beam, tt.Grid((256, 256))), b, shares)
