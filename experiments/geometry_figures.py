"""Draw docs/images/geometry.png from the beams' own rays, and phantoms.png and parts.png beside it."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchtomo as tt
from torchtomo import simulation

IMAGES = Path(__file__).parents[1] / "docs" / "images"
ANGLE = 0.45
ALONG, AHEAD = np.exp(1j * ANGLE), 1j * np.exp(1j * ANGLE)


def draw_beam(axes, beam, title):
    """Points are complex numbers."""

    def line(*points, **style):
        axes.plot(np.real(points), np.imag(points), **{"color": "black", "linewidth": 0.8} | style)

    def label(text, point, **style):
        axes.text(point.real, point.imag, text, ha="center", va="center", **style)

    def arrow(start, end, kind="->"):
        axes.annotate(
            "",
            (end.real, end.imag),
            (start.real, start.imag),
            arrowprops={"arrowstyle": kind, "shrinkA": 0, "shrinkB": 0},
        )

    for edge in range(-2, 3):
        line(edge - 2j, edge + 2j, color="0.75")
        line(edge * 1j - 2, edge * 1j + 2, color="0.75")
    axes.fill([-2, -1, -1, -2], [1, 1, 2, 2], color="0.88")
    label("[0, 0]", -1.5 + 1.5j, size=8)
    for direction, name in ((1, "x"), (1j, "y")):
        arrow(0j, 3 * direction)
        label(name, 3.3 * direction, style="italic")
    line(0, 3 * ALONG, linestyle=":")
    line(*2.5 * np.exp(1j * np.linspace(0, ANGLE)))
    label("a", 2.8 * np.exp(0.5j * ANGLE), style="italic")

    fan = isinstance(beam, tt.FanBeam)
    source = -AHEAD * (beam.source_to_origin if fan else 3.5)
    distance = beam.source_to_detector if fan else 8

    def on_detector(u, behind=0.0):
        if fan and beam.detector == "arc":
            return source + (distance + behind) * AHEAD * np.exp(-1j * u / distance)
        return source + (distance + behind) * AHEAD + u * ALONG

    line(source, on_detector(0, 0.9), linestyle="--")
    for j, (u, (nx, ny, c)) in enumerate(zip(beam.bin_centres().tolist(), beam.lines()[0].tolist(), strict=True)):
        normal = complex(nx, ny)
        ends = (source if fan else source + u * ALONG), on_detector(u)
        line(*(end + (c - (end / normal).real) * normal for end in ends), color="tab:orange")
        line(
            *(on_detector(u + side * 0.44 * beam.bin_size) for side in (-1, 1)),
            color="tab:blue",
            linewidth=4,
            solid_capstyle="butt",
        )
        if j in (0, beam.n_bins - 1):
            label(f"bin {j}", on_detector(u, 0.45), rotation=np.degrees(ANGLE), color="tab:blue")
    arrow(on_detector(0, 0.6), on_detector(beam.offset, 0.6))
    label("offset", on_detector(beam.offset / 2, 1.2), rotation=np.degrees(ANGLE))
    if fan:
        line(source, marker="o", color="tab:orange")
        label("source", source - 0.5j)
    if fan and beam.detector == "flat":
        for name, aside in (("source_to_origin", -3.1), ("source_to_detector", -4.1)):
            start, span = source + aside * ALONG, getattr(beam, name) * AHEAD
            arrow(start, start + span, "<->")
            label(name, start + span / 2 - 0.35 * ALONG, rotation=np.degrees(ANGLE) - 90, size=9)
    axes.set(title=title, aspect="equal", xlim=(-6, 4.2), ylim=(-7, 6.6))
    axes.set_axis_off()


def draw_parts():
    beam = tt.ConeBeam([0.5], 200, 200, 1.5, source_to_origin=400, source_to_detector=600)
    figure = Figure(figsize=(10.8, 2), layout="constrained")
    axes = figure.subplots(1, 6).reshape(3, 2)
    for (left, right), make in zip(axes, (simulation.bracket, simulation.casting, simulation.lattice), strict=True):
        part = make(98.0)
        left.imshow(part.project(beam)[:, 0], cmap="gray")
        right.imshow(part.image(tt.Grid((200, 1, 200)), oversample=2)[:, 0], cmap="gray")
        for panel, title in ((left, f"{make.__name__}: a view"), (right, "its section at y = 0")):
            panel.set_title(title, size=10)
            panel.set_axis_off()
    figure.savefig(IMAGES / "parts.png", dpi=90)


def main():
    figure = Figure((10, 4.7), layout="constrained")
    fan = {"source_to_origin": 5.5, "source_to_detector": 10, "offset": 0.7}
    beams = {
        "ParallelBeam": tt.ParallelBeam([ANGLE], 5, offset=0.7),
        "FanBeam": tt.FanBeam([ANGLE], 5, 1.3, **fan),
        'FanBeam, detector="arc"': tt.FanBeam([ANGLE], 5, 1.3, detector="arc", **fan),
    }
    for axes, (title, beam) in zip(figure.subplots(1, 3), beams.items(), strict=True):
        draw_beam(axes, beam, title)
    figure.savefig(IMAGES / "geometry.png", dpi=90)

    figure, grid = Figure((10, 1.7), layout="constrained"), tt.Grid((128, 128))
    names = ["shepp_logan", "crescent", "shells", "jaszczak", "disc_with_holes", "foam"]
    images = {name: getattr(simulation, name)(62).image(grid, oversample=2) for name in names}
    images["blobs"] = simulation.blobs(grid.shape, [0, 0.5, 1])
    for axes, (name, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, cmap="gray")
        axes.set_title(name, size=10)
        axes.set_axis_off()
    figure.savefig(IMAGES / "phantoms.png", dpi=90)
    draw_parts()


if __name__ == "__main__":
    main()
