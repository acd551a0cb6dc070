"""Hold the axis finder to simulated scans and to algotom's, and draw three measured scans with and without corrections.

Run as ``python experiments/measured_scans.py DATA``, where DATA holds the folders tooth, neutron and rod.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import torch
from algotom.prep.calculation import find_center_vo
from benchmarks.timing import print_table
from matplotlib.figure import Figure

import torchtomo as tt
from torchtomo import simulation

MEASURED = {
    "tooth": ("tooth/tooth.h5", {}, 0),
    "neutron": ("neutron/sinogram_360_neutron_image.tif", {"angles": "0..360"}, 0),
    "rod": ("rod", {}, 95),
}
PHANTOMS = [
    simulation.shepp_logan(100.0, 0.05),
    simulation.crescent(90.0, 0.01),
    simulation.foam(100.0, 0.02),
    simulation.disc_with_holes(100.0, 0.01),
]
SIMULATED = [("parallel", 180, 180), ("parallel", 360, 360), ("parallel", 8, 180), ("fan", 180, 180), ("fan", 360, 360)]


def beam_of(kind, views, degrees, axis=127.5):
    angles = (torch.arange(views) * degrees / views).deg2rad()
    if kind == "parallel":
        return tt.ParallelBeam(angles, 256, offset=127.5 - axis)
    return tt.FanBeam(angles, 256, 2.0, source_to_origin=500, source_to_detector=1000, offset=2 * (127.5 - axis))


def simulated_errors():
    for scan in SIMULATED:
        errors = []
        for seed, (phantom, axis) in enumerate(itertools.product(PHANTOMS, (115.2, 127.5, 133.9))):
            b = simulation.add_poisson_noise(phantom.project(beam_of(*scan, axis)), 1e4, seed=seed)
            errors.append(abs(tt.scans.find_axis(b, beam_of(*scan)) - axis))
        yield scan[0], f"{scan[1]} over {scan[2]}°", f"{max(errors):.2f}"


def axes(scans):
    for name, (_, scan) in scans.items():
        half_turn = scan.beam.angles - scan.beam.angles[0] < torch.pi + 1e-3
        ours = next(step["bin"] for step in scan.steps if step["step"] == "axis")
        theirs = find_center_vo(scan.sinogram[half_turn].numpy(), ncore=1)
        yield name, f"{ours:.2f}", f"{theirs:.2f}", f"{sharpest_axis(scan, theirs):.1f}"


def sharpest_axis(scan, near):
    """A wrong axis blurs the image of a full turn, and draws dark arcs into that of half a turn."""

    def fault(axis):
        beam = tt.ParallelBeam(scan.beam.angles, scan.beam.n_bins, offset=(scan.beam.n_bins - 1) / 2 - axis)
        x = tt.fbp(tt.Projector(beam, beam.default_grid(beam.n_bins * 2 // 3)), scan.sinogram, filter="hann")
        return -x.diff().square().sum() if beam.angles.max() > 6 else x.clamp(max=0).square().sum()

    return min((near + step / 10 for step in range(-20, 21)), key=fault)


def draw(scans, path):
    figure = Figure(figsize=(9, 6.2), layout="constrained")
    for panels, (name, pair) in zip(figure.subplots(2, len(scans)).T, scans.items(), strict=True):
        images = [tt.fbp(tt.Projector(s.beam, s.default_grid(s.beam.n_bins * 2 // 3)), s.sinogram) for s in pair]
        low, high = images[1].quantile(torch.tensor([0.005, 0.97]))
        for panel, image, state in zip(panels, images, ("as read", "preprocessed"), strict=True):
            panel.imshow(image, cmap="gray", vmin=low, vmax=1.3 * high)
            panel.set_title(f"{name}, {state}")
            panel.set_axis_off()
    figure.savefig(path, dpi=100, pil_kwargs={"quality": 80})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--picture", type=Path, default=Path(__file__).parents[1] / "docs/images/measured-scans.jpg")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*unusable")
    off = dict.fromkeys(["open_beam", "find_axis", "outliers", "rings", "pad"], False)
    scans = {}
    for name, (path, options, index) in MEASURED.items():
        scan = tt.read_scan(arguments.data / path, **options)
        scans[name] = tt.preprocess(scan, slices=index, **off), tt.preprocess(tt.preprocess(scan), slices=index)
    print_table(["Beam", "Views", "Largest error, bins"], simulated_errors())
    print_table(["Scan", "torchtomo", "algotom", "Sharpest image"], axes(scans))
    draw(scans, arguments.picture)


if __name__ == "__main__":
    main()
