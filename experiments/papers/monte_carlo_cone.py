"""Repeat the 3D experiment of Barbuzza, Vénere and Clausse on a measured cone-beam scan of a molar.

The scan is read from $TORCHTOMO_DATA/cone/molar (by default ../shared/data/cone/molar).
"""

import os
import sys
import time
from pathlib import Path

import torch
from common import ROOT, Run, panels
from monte_carlo import ANGLES, deviations, view

import torchtomo as tt

METHODS = {"plain": False, "multigrid": True}
AIR = [0, 1, -2, -1]  # the outermost bins see only air


def radiographs(run: Run) -> tuple[tt.Projector, torch.Tensor, torch.Tensor]:
    """Return the projector and the readings of the paper's 8 angles, and the FDK volume of all views."""
    folder = Path(os.environ.get("TORCHTOMO_DATA", ROOT.parent / "shared" / "data")) / "cone" / "molar"
    if not folder.is_dir():
        sys.exit(f"The scan is not in {folder}; set TORCHTOMO_DATA.")
    # Each view is corrected by its own air alone, so the 8 views gain nothing from the others.
    off = dict.fromkeys(("open_beam", "find_axis", "outliers", "rings", "pad", "lost_views"), False)
    scan = tt.preprocess(tt.read_scan(folder, beam="cone"), binning=run.pick((2, 2), (6, 6)), **off)
    A = tt.Projector(scan.beam, scan.beam.default_grid())
    views = (scan.beam.angles - scan.beam.angles[0] - ANGLES[:, None]).abs().argmin(1)
    b = scan.sinogram - scan.sinogram[..., AIR].mean(-1, keepdim=True)
    return A.subset(views), b[:, views].clamp(min=0), tt.fbp(A, b)


def support_filter(A: tt.Projector, b: torch.Tensor) -> dict:
    """Return the options that hold at zero the voxels on rays through air.

    The shadows are widened by a pixel first. A ray that only grazes a voxel would otherwise take it from the object.
    """
    highest = torch.nn.functional.max_pool2d(b.transpose(0, 1), 3, 1, 1).transpose(0, 1)
    return {"support": A.T((highest <= 0.05 * b.max()).float()) == 0, "zero_tolerance": None}


def convergence(run: Run, A: tt.Projector, b: torch.Tensor) -> None:
    """The paper's Fig. 19. Schedules stretch over the budget, so each budget is a run of its own."""
    budgets, voxels = run.pick([1 / 4, 1, 4, 16], [1, 4]), torch.Size(A.image_shape).numel()
    figure, (axis,) = panels(size=(4.8, 3.4))
    columns = {}
    for method, on in METHODS.items():
        options = {"multigrid": on, "chains": 1, "seed": run.seed} | support_filter(A, b)
        tt.metropolis(A, b, evaluations=4096, **options)  # builds the matrices
        seconds, residuals = [], []
        for budget in budgets:
            began = time.process_time()
            chains = tt.metropolis(A, b, evaluations=round(budget * voxels), **options)
            seconds.append(time.process_time() - began)
            residuals.append(100 * (chains.errors[0].sqrt() / b.norm()).item())
        columns |= {f"Residual (%), {method}": residuals, f"Seconds, {method}": seconds}
        axis.loglog(seconds, residuals, "o-" if on else "o--", label=method)
    axis.set(xlabel="CPU seconds", ylabel="residual (%)")
    axis.legend()
    run.table("One chain, by its budget", ["Steps a voxel", *columns], zip(budgets, *columns.values(), strict=True))
    run.save("convergence", figure)


def volumes(run: Run, A: tt.Projector, b: torch.Tensor, reference: torch.Tensor) -> None:
    """The paper's Fig. 18, beside two classical methods and the automatic one."""
    found = {"FDK": tt.fbp(A, b), "SIRT": tt.sirt(A, b, bounds=(0, None))}
    options = {"chains": run.pick(10, 4), "seed": run.seed} | support_filter(A, b)
    found |= {method: tt.metropolis(A, b, multigrid=on, **options).mean for method, on in METHODS.items()}
    found["reconstruct"] = run.reconstruct(A, b, materials=3).image
    threshold = tt.metrics.otsu(reference)
    rows = []
    for title, x in found.items():
        mcc = tt.metrics.mcc(*(volume.flatten(0, 1) > threshold for volume in (x, reference)))
        rows.append([title, *deviations(A, b, x, reference), mcc])
    header = ["Method", "Residual (%)", "Distance (%)", "MCC"]
    run.table("The molar from 8 views, against FDK of all views", header, rows)

    found = {"FDK, all views": reference} | {f"{title}, 8 views": x for title, x in found.items()}
    cuts = {title: x[int(reference.sum((1, 2)).argmax())] for title, x in found.items()}
    cuts |= {f"{title}, upright": x[:, int(reference.sum((0, 2)).argmax())] for title, x in found.items()}
    run.images("cuts", cuts, columns=len(found), vmin=0, vmax=reference.quantile(0.999).item())
    shown = {title: x for title, x in found.items() if title.startswith(("FDK, all", *METHODS))}
    run.save("volume", view(shown, torch.cat([threshold, threshold + torch.inf])))


if __name__ == "__main__":
    run = Run("monte_carlo_cone", __doc__)
    A, b, reference = radiographs(run)
    convergence(run, A, b)
    volumes(run, A, b, reference)
