"""Reproduce Konovalov and Vlasov, "Spatial resolution analysis for few-views discrete tomography based on MART-AP
algorithm". Lengths are in millimetres. Nothing here is random, so the seed has no effect."""

import math
from functools import cache, partial

import torch
from common import Run, panels

import torchtomo as tt
from torchtomo.metrics import blur_mtf, gap_mtf, resolution_limit

AIR, IRON = 0.00001, 0.042
SHELLS = tt.simulation.shells(value=IRON)
BIN, MAGNIFICATION = 0.75, 1.5
FREQUENCIES = torch.linspace(0.025, 1.6, 316)
BLUR = blur_mtf(FREQUENCIES, aperture=BIN, focal_spot=1.0, sampling=BIN, magnification=MAGNIFICATION)
# The paper leaves these open. The grid spans the field of view, and the region lies around the point of contact.
SOURCE, FIELD, CONTACT_X, CONTACT_Y = 1000.0, 120.0, (25, 55), (-20, 20)
# Where the first view lies, in steps between views. At 0 its rays run along the gap.
STARTS = {"along the gap": 0.0, "half a step off": 0.5}
ALONG_EDGES = {"along_edges": 4.0, "smoothing": 0.0, "sweeps": 4}


def grid_of(run: Run) -> tt.Grid:
    size = run.pick(500, 60)
    return tt.Grid((size, size), FIELD / size)


def scan(run: Run, views: int, start: str) -> tuple[tt.Projector, torch.Tensor]:
    angles, bins = (torch.arange(views) + STARTS[start]) * math.pi / views, run.pick(240, 60)
    distances = {"source_to_origin": SOURCE, "source_to_detector": SOURCE * MAGNIFICATION}
    beam = tt.FanBeam(angles, bins, BIN * 240 / bins, **distances)
    return tt.Projector(beam, grid_of(run)), SHELLS.project(beam)


@cache
def mart_ap(run: Run, views: int, start: str, **options: float) -> torch.Tensor:
    """Return the image as the paper has it, with undecided pixels still grey."""
    latest = {}
    callbacks = run.log(
        f"{views} views, {start}" + "".join(f", {k}={v}" for k, v in options.items()),
        reference=SHELLS.image(grid_of(run)),
    )
    callbacks += [lambda step: latest.update(step.snapshots)]
    tt.mart_ap(
        *scan(run, views, start), levels=[AIR, IRON], iterations=run.pick(100, 10), callbacks=callbacks, **options
    )
    return latest["grey"]


@cache
def automatic(run: Run, views: int, start: str) -> torch.Tensor:
    """Return the image of `reconstruct`, which is told the levels as `mart_ap` is."""
    return run.reconstruct(*scan(run, views, start), levels=[0, IRON]).image


def reconstructions(run: Run) -> None:
    iron, rows, images = SHELLS.image(grid_of(run)) > 0, [], {}
    for start in STARTS:
        for views in (15, 9, 5):
            plain = tt.mart(*scan(run, views, start), iterations=run.pick(100, 10))
            pair = {"MART": plain, "MART-AP": mart_ap(run, views, start)}
            found = *pair.values(), mart_ap(run, views, start, **ALONG_EDGES), automatic(run, views, start)
            rows.append([start, views, *(100 * ((x > IRON / 2) != iron).float().mean() for x in found)])
            images = {f"{name}, {views} views": x for name, x in pair.items()} | images
    header = ["First view", "Views", "MART (%)", "MART-AP (%)", "Along edges (%)", "reconstruct (%)"]
    run.table("Wrong pixels after thresholding", header, rows)
    ordered = {title: images[title] for name in pair for title in (f"{name}, {views} views" for views in (15, 9, 5))}
    run.images("shells", ordered, columns=3, vmin=0, vmax=IRON)


def resolution(run: Run) -> None:
    figure, axes = panels(3, size=(3.4, 3))
    limit = resolution_limit(FREQUENCIES, BLUR)
    rows = [["blur alone", "", limit, 1 / (2 * limit)]]
    for start, style in zip(STARTS, ("C0", "C1"), strict=True):
        for views, axis in zip((15, 9, 5), axes, strict=True):
            own = gap_mtf(mart_ap(run, views, start), grid_of(run), FREQUENCIES)
            limit = resolution_limit(FREQUENCIES, own * BLUR)
            rows.append([start, views, limit, 1 / (2 * limit)])
            axis.plot(FREQUENCIES, own, style + ":", label=f"MART-AP, {start}")
            axis.plot(FREQUENCIES, own * BLUR, style, label=f"total, {start}")
            axis.set(title=f"{views} views", xlabel="cycles/mm", ylabel="MTF")
    for axis in axes:
        axis.plot(FREQUENCIES, BLUR, "k--", linewidth=1, label="blur alone")
        axis.axhline(0.2, color="grey", linewidth=0.5)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=8)
    run.table("Resolution at 20% contrast", ["First view", "Views", "Cycles/mm", "Detail (mm)"], rows)
    run.save("mtf", figure)


def sensitivity(run: Run) -> None:
    """Vary what the paper leaves open. The phantom itself shows what the grid and the measure allow."""

    def limit(image: torch.Tensor) -> torch.Tensor:
        return resolution_limit(FREQUENCIES, gap_mtf(image, grid_of(run), FREQUENCIES) * BLUR)

    rows = [["the phantom itself", *[limit(SHELLS.image(grid_of(run)))] * 3]]
    for options in [{"tolerance": 0.05}, {"tolerance": 0.15}, {"smoothing": 0.5}, {"smoothing": 0.5, "sweeps": 5}]:
        images = (mart_ap(run, views, "along the gap", **options) for views in (15, 9, 5))
        rows.append([", ".join(f"{name}={value}" for name, value in options.items()), *map(limit, images)])
    for start in STARTS:
        for name, method in {"along edges": partial(mart_ap, **ALONG_EDGES), "reconstruct": automatic}.items():
            rows.append([f"{name}, first view {start}", *(limit(method(run, views, start)) for views in (15, 9, 5))])
    run.table("Resolution with other settings (cycles/mm)", ["Settings", "15 views", "9 views", "5 views"], rows)


def contact(run: Run) -> None:
    (x, y), truth = grid_of(run).centres(), SHELLS.image(grid_of(run))
    across, down = (x >= CONTACT_X[0]) & (x <= CONTACT_X[1]), (y >= CONTACT_Y[0]) & (y <= CONTACT_Y[1])
    counts = run.pick(range(5, 16), (5, 9, 15))
    errors = {start: {n: (mart_ap(run, n, start) - truth).abs()[down][:, across] for n in counts} for start in STARTS}
    figure, (axis,) = panels()
    totals = {start: [10 * error.sum() for error in errors[start].values()] for start in STARTS}
    for start, values in totals.items():
        axis.plot(counts, values, "o-", label=f"first view {start}")
    axis.set(xlabel="views", ylabel="error in the contact region (1/cm)", ylim=(0, None))
    axis.legend()
    run.table("Error in the contact region (1/cm)", ["Views", *STARTS], zip(counts, *totals.values(), strict=True))
    run.save("contact", figure)
    shown = errors["along the gap"]
    run.images("differences", {f"{n} views": shown[n] for n in (15, 9, 8, 7, 6, 5) if n in shown}, columns=6, vmax=IRON)


if __name__ == "__main__":
    run = Run("mart_ap", __doc__)
    for experiment in (reconstructions, resolution, sensitivity, contact):
        experiment(run)
