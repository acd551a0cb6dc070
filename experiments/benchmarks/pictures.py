"""The pictures of the automatic method's benchmark."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from objects import Case
from parts import Part

import torchtomo as tt

EDGES = torch.tensor([0, 0.01, 0.03, 0.07, 0.14, 0.22, 0.3, 0.4, 0.51])


def headline(path: Path, case: Case, result: tt.Reconstruction, labels: dict[str, torch.Tensor]) -> None:
    def scored(name: str, found: torch.Tensor) -> str:
        return f"{name}, MCC {tt.metrics.mcc(found, case.truth):.3f}"

    panels = {
        f"FBP, {len(case.b)} views": (tt.fbp(case.A, case.b), "gray", 1.5 * result.levels[-1]),
        scored("SIRT + Otsu", labels["SIRT + Otsu"]): (labels["SIRT + Otsu"], "gray", 1),
        scored("torchtomo", result.labels): (result.labels, "gray", 1),
        "Its uncertainty": (result.uncertainty, "gray_r", 0.5),
    }
    figure = Figure((11, 3), layout="constrained")
    for axes, (title, (image, colours, top)) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image, cmap=colours, vmin=0, vmax=float(top))
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=90)


def volume(path: Path, part: Part, result: tt.Reconstruction) -> None:
    """Draw a level and an upright cut through a part by FDK, by the automatic method, and from its full scan."""
    top, views = len(result.levels) - 1, part.scan.beam.n_views
    fdk = part.reconstruct(method="fbp", filter="hann").image
    panels = {
        f"FDK, {views} views": (fdk, "gray", fdk.quantile(0.999)),
        f"torchtomo, {views} views, MCC {part.mcc(result.labels):.3f}": (result.labels, "gray", top),
        "Its uncertainty": (result.uncertainty, "gray_r", 0.5),
        "The full scan, thresholded": (part.truth, "gray", top),
    }
    level, row = int((part.truth == top).sum((1, 2)).argmax()), int((part.truth > 0).sum((0, 2)).argmax())
    rows, cols = ((part.truth > 0).any(0).any(axis).nonzero()[[0, -1], 0] + torch.tensor([-8, 9]) for axis in (1, 0))
    rows, cols = (slice(*ends.clamp(min=0).tolist()) for ends in (rows, cols))
    figure = Figure((11, 6.4), layout="constrained")
    grid = figure.subplots(2, len(panels), height_ratios=[len(part.truth), rows.stop - rows.start])
    for pair, (title, (array, colours, highest)) in zip(grid.T, panels.items(), strict=True):
        for axes, cut in zip(pair, (array[:, row, cols], array[level, rows, cols]), strict=True):
            axes.imshow(cut, cmap=colours, vmin=0, vmax=float(highest))
            axes.set_axis_off()
        pair[0].set_title(title)
    figure.savefig(path, dpi=90)


def reliability(path: Path, measured: list, simulated: list) -> None:
    """Plot how often pixels are wrong against their stated uncertainty."""
    groups = {f"HTC discs, {n} views": [run for run in measured if len(run[0].b) == n] for n in (6, 8, 12)}
    figure = Figure((9, 4), layout="constrained")
    sides = {"Measured": groups, "Simulated": {run[0].name: [run] for run in simulated}}
    for axes, (title, curves) in zip(figure.subplots(1, 2), sides.items(), strict=True):
        axes.plot([0, 0.5], [0, 0.5], ":", color="grey")
        for name, runs in curves.items():
            doubt = torch.cat([result.uncertainty.flatten() for _, result, _ in runs])
            wrong = torch.cat([(result.labels != case.truth).flatten() for case, result, _ in runs])
            bands = [torch.bucketize(doubt, EDGES, right=True) == band for band in range(1, len(EDGES))]
            axes.plot(
                *zip(*((doubt[band].mean(), wrong[band].float().mean()) for band in bands), strict=True),
                "o-",
                label=name,
            )
        axes.set(title=title, xlabel="Stated uncertainty", ylabel="Share of the pixels that are wrong")
        axes.legend()
    figure.savefig(path, dpi=90)
