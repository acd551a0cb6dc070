"""Which method the default grey image takes, and the PSNR of FBP and of TV on the same scans.

    python experiments/benchmarks/grey.py

The objects are of uniform materials, which favours TV. Slices have parallel views over a half turn, and volumes
cone-beam views over a full one.
"""

import math
import warnings

import torch
from timing import print_table

import torchtomo as tt
from torchtomo.pipeline.grey import suits_fbp

PARTS = {
    "Jaszczak, 96²": (tt.simulation.jaszczak(43.0, 0.02), 96, (32, 96, 150)),
    "Foam, 64²": (tt.simulation.foam(29.0, 0.04, holes=15, seed=7), 64, (24, 64, 100)),
    "Casting, 40³": (tt.simulation.casting(18.0, 0.05, seed=7), 40, (40, 60, 120)),
}


def cell(name: str, views: int, photons: float) -> str:
    part, size, _ = PARTS[name]
    angles = torch.arange(views) * math.pi / views
    beam = tt.ParallelBeam(angles, size)
    if name.endswith("³"):
        beam = tt.ConeBeam(2 * angles, size, size, 1.5, source_to_origin=160, source_to_detector=240)
    A, b = tt.Projector(beam, beam.default_grid()), tt.simulation.add_poisson_noise(part.project(beam), photons)
    truth = part.image(A.grid, oversample=3)
    fbp, tv = (f"{tt.metrics.psnr(solver(A, b), truth, dims=A.grid.ndim):.1f}" for solver in (tt.fbp, tt.tv))
    return f"**{fbp}** / {tv}" if suits_fbp(tt.Scan(b, beam), A.grid) else f"{fbp} / **{tv}**"


def main() -> None:
    warnings.simplefilter("ignore")
    rows = (
        (name, views, *(cell(name, views, photons) for photons in (1e5, 3e3)))
        for name, (_, _, counts) in PARTS.items()
        for views in counts
    )
    print_table(["Object", "Views", "10⁵ photons", "3,000 photons"], rows)


if __name__ == "__main__":
    main()
