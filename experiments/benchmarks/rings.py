"""Rings of each kind after `preprocess`, and after algotom's `remove_all_stripe`.

    python experiments/benchmarks/rings.py [--tuning] [--data DATA] [--times]

The settings of `remove_rings` were chosen on the objects and seeds of --tuning, and on the measured tooth. The default
objects were looked at too, but with other stripes and noise. Errors are those of the filtered back-projection, against
that of the exact views, in percent of the solid's value. "Rings" is the RMS of the error's mean on each half circle.
algotom gets the better, for each scan and each figure, of its default windows (51 and 21) and of small ones (21 and 5).
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from algotom.prep.removal import remove_all_stripe
from matplotlib.figure import Figure
from scipy import ndimage
from timing import best_times, print_table

import torchtomo as tt
from torchtomo import simulation
from torchtomo.simulation import Ellipse, Phantom, disc

WINDOWS = [{}, {"la_size": 21, "sm_size": 5}]
KINDS = ["none", "narrow", "wide", "blurred", "partial", "nonlinear", "stuck", "fluttering", "all"]


def objects(tuning):
    """Yield phantoms of value 1 within a radius of 1, with the bins, the views and the turns of their scans."""
    if tuning:
        yield Phantom([Ellipse(1, (0.85, 0.65), (0.05, -0.04), 0.5)]) + disc(0.15, -1, centre=(0.3, 0.2)), 160, 240, 0.5
        yield simulation.foam(0.9, seed=1), 256, 360, 1.0
        yield simulation.shepp_logan(0.9, 2.0), 256, 180, 0.5
    else:
        yield simulation.disc_with_holes(0.85, seed=5), 200, 300, 0.5
        yield simulation.crescent(0.8), 160, 400, 1.0
        yield simulation.foam(0.88, holes=30, seed=7), 320, 240, 0.5
        yield disc(0.6, centre=(0.2, -0.1)) + disc(0.1, 1.0, centre=(0.0, 0.2)), 400, 400, 0.5


def add_stripes(b, kind, random):
    """Return a copy with three stripes of a kind, or one of each, on top of a faint offset in every bin."""
    (n_views, n_bins), b = b.shape, b.copy()
    if kind != "none":
        b += random.normal(0, 0.01 if kind == "narrow" else 0.003, n_bins)
    kinds = {"none": [], "all": KINDS[1:-1]}.get(kind, [kind] * 3)
    for kind, place in zip(kinds, random.permutation(np.linspace(0.15, 0.8, 9)), strict=False):
        start, size = (
            int(n_bins * (place + random.uniform(0, 0.02))),
            random.choice([-1, 1]) * random.uniform(0.05, 0.2),
        )
        few = slice(start, start + random.integers(1, 5))
        if kind == "narrow":
            b[:, start] += size / 2
        elif kind == "wide":
            b[:, start : start + random.integers(5, n_bins // 16)] += size
        elif kind == "blurred":
            b += size * np.exp(-0.5 * ((np.arange(n_bins) - start) / random.uniform(1, 3)) ** 2)
        elif kind == "partial":
            first = random.integers(0, n_views // 2)
            b[first : first + random.integers(n_views // 5, 2 * n_views // 3), few] += size
        elif kind == "nonlinear":
            b[:, few] *= 1 + size
        elif kind == "stuck":
            b[:, few] = random.uniform(0, 2)
        else:
            b[:, few] += random.normal(0, abs(size), b[:, few].shape)
    return b


def algotom(b, windows):
    return -np.log(remove_all_stripe(np.exp(-b), **windows))


def polar(image):
    """Return the means over the upper and the lower half of each circle. Half a turn draws half rings."""
    rows, cols = np.indices(image.shape) - (len(image) - 1) / 2
    radius = np.hypot(rows, cols).round().astype(int)
    radii = np.arange(3, len(image) // 2 - 3)
    return np.array([ndimage.mean(image, radius * (side * rows > 0), radii) for side in (1, -1)])


def errors(A, difference):
    image = tt.fbp(A, torch.as_tensor(difference, dtype=torch.float32)).numpy()
    inside = disc(0.47 * len(image)).image(A.grid).numpy() > 0
    return np.sqrt([np.mean(polar(image) ** 2), np.mean(image[inside] ** 2)])


def simulated(tuning):
    figures = {kind: [] for kind in KINDS}
    for number, (phantom, n_bins, n_views, turns) in enumerate(objects(tuning)):
        angles = torch.arange(n_views) * 2 * torch.pi * turns / n_views
        beam = tt.ParallelBeam(angles, n_bins)
        A, value = tt.Projector(beam, beam.default_grid()), 2 / n_bins
        exact = phantom.project(tt.ParallelBeam(angles, n_bins, value))
        for seed in range(2):
            seed += 10 * number + 2000 * (not tuning)
            clean = simulation.add_poisson_noise(exact, (1e5, 2e4)[seed % 2], seed=seed).numpy()
            for kind in KINDS:
                b = add_stripes(clean, kind, np.random.default_rng([seed, KINDS.index(kind)]))
                ours = tt.preprocess(tt.Scan(b, beam), open_beam=False, find_axis=False).sinogram.numpy()
                results = [errors(A, each - exact.numpy()) for each in (b, ours, *(algotom(b, w) for w in WINDOWS))]
                figures[kind].append(100 / value * np.array([*results[:2], np.minimum(*results[2:])]))
    for kind, scans in figures.items():
        scans = np.array(scans)
        yield kind, *scans.mean(0).T.ravel().tolist(), f"{(scans[:, 1] > scans[:, 2]).any(1).sum()} of {len(scans)}"


def measured(data, picture):
    """Yield the rings left in the tooth, as the fine detail of the circles' means, and how much else was changed."""
    scan = tt.preprocess(tt.read_scan(data / "tooth/tooth.h5"), slices=0, rings=False)
    A, b = tt.Projector(scan.beam, scan.default_grid()), scan.sinogram.numpy()
    sinograms = {"as read": b, "torchtomo": tt.preprocess(scan, rings=True).sinogram.numpy()}
    sinograms |= {"algotom, default": algotom(b, WINDOWS[0]), "algotom, small windows": algotom(b, WINDOWS[1])}
    figure = Figure(figsize=(16, 8.4), layout="constrained")
    first = tt.fbp(A, torch.from_numpy(b)).numpy()
    solid = np.quantile(first, 0.95)
    for panels, (name, each) in zip(figure.subplots(2, 4).T, sinograms.items(), strict=True):
        image = tt.fbp(A, torch.from_numpy(each)).numpy()
        means = polar(image)
        fine = means - ndimage.median_filter(means, (1, 11))
        change = (each - b) - (each - b).mean(0)
        yield name, *(100 * float(np.std(part) / solid) for part in (fine[:, 190:], fine[:, :190])), float(change.std())
        panels[0].imshow(image, "gray", vmin=-0.08 * solid, vmax=0.15 * solid)
        panels[1].imshow(image[220:420, 220:420], "gray", vmin=-0.1 * solid, vmax=1.2 * solid)
        panels[0].set_title(name)
    if picture:
        figure.savefig(picture, dpi=100)


def times():
    for n_views, n_bins in (240, 160), (720, 640), (1800, 2048):
        beam = tt.ParallelBeam(torch.arange(n_views) * torch.pi / n_views, n_bins, 2 / n_bins)
        clean = simulation.add_poisson_noise(simulation.shepp_logan(0.9, 2.0).project(beam), 1e5).numpy()
        b = add_stripes(clean, "all", np.random.default_rng(0))
        tensor, transmission = torch.from_numpy(b), np.exp(-b)
        contenders = {"ours": lambda tensor=tensor: tt.scans.remove_rings(tensor)}
        contenders |= {str(w): lambda w=w, t=transmission: remove_all_stripe(t, **w) for w in WINDOWS}
        ours, *theirs = best_times(contenders, seconds=0.2).values()
        yield f"{n_views} × {n_bins}", 1000 * ours, *(1000 * each for each in theirs), min(theirs) / ours


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tuning", action="store_true", help="use the scans on which the settings were chosen")
    parser.add_argument("--data", type=Path, help="a folder that holds tooth/tooth.h5")
    parser.add_argument("--picture", type=Path, help="where to draw the tooth")
    parser.add_argument("--times", action="store_true", help="only time both, on one thread")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*unusable")
    if arguments.times:
        torch.set_num_threads(1)
        print_table(["Sinogram", "torchtomo, ms", "algotom, default", "Small windows", "Times faster"], times())
        return
    columns = [f"{figure}, {who}" for figure in ("Rings", "Error") for who in ("as read", "torchtomo", "algotom")]
    print_table(["Stripes", *columns, "Scans worse than algotom"], simulated(arguments.tuning))
    if arguments.data:
        header = ["Tooth", "Rings in the air, %", "Rings and detail inside, %", "Change other than an offset"]
        print_table(header, measured(arguments.data, arguments.picture))


if __name__ == "__main__":
    main()
