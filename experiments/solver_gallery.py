"""Run every solver at its defaults on one noisy scan of eight views, and draw docs/images/solvers.png."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from PIL import Image

import torchtomo as tt

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "images" / "solvers.png"


def main() -> None:
    A = tt.Projector(tt.ParallelBeam(torch.arange(8) * torch.pi / 8, 182), tt.Grid((128, 128)))
    phantom = tt.simulation.disc_with_holes(58.0)
    b = tt.simulation.add_gaussian_noise(phantom.project(A.beam), relative=0.01)
    truth = phantom.image(A.grid)
    images = {
        **{name: getattr(tt, name)(A, b) for name in ("fbp", "art", "sart", "sirt", "cgls")},
        **{name: getattr(tt, name)(A, b.clamp(min=0)) for name in ("mart", "mlem")},
        "tv": tt.tv(A, b),
        "binary_sart": tt.binary_sart(A, b),
        "mart_ap": tt.mart_ap(A, b.clamp(min=0), levels=[0, 1]),
        "dart": tt.dart(A, b, levels=[0, 1]),
    }
    figure = Figure((8, 6.6), layout="constrained")
    for axis, (name, x) in zip(figure.subplots(3, 4).flat, ({"phantom": truth} | images).items(), strict=True):
        title = name if x is truth else f"{name}: {((x > 0.5) != truth).float().mean():.1%}"
        print(title)
        axis.imshow(x.numpy(), cmap="gray", vmin=0, vmax=1.2)
        axis.set_title(title)
        axis.set_axis_off()
    figure.savefig(PICTURE, dpi=90)
    Image.open(PICTURE).convert("L").save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
