"""Before any scan: the smallest pore that some views would show, and where in the part that is hardest."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files import replacing, write_table
from ..geometry import Beam3D, Mesh
from .detectability import detectable_pores
from .exposure import Exposure
from .result import Detectability

TABLE, PLOT = "plan.csv", "plan.png"
COUNTS = (3, 4, 6, 8, 12, 20)


class Forecast(NamedTuple):
    """The pore in mm that is found in half of the part, in 95% of it and anywhere, and the hardest place."""

    views: int
    median: float
    in_95_percent: float
    worst: float
    blind: float  # the share of the part
    x: float
    y: float
    z: float


def plan_views(
    model: Sequence[Mesh], beams: Sequence[Beam3D], exposure: Exposure, pose: np.ndarray
) -> tuple[list[Forecast], list[Detectability]]:
    attenuation, weights = exposure.spectrum(len(model))
    physics: dict[str, Any] = {
        "attenuation": attenuation,
        "weights": weights,
        "photons": exposure.photons,
        "blur": exposure.blur,
        "scatter": exposure.scatter,
    }
    rows, maps = [], [detectable_pores(model, beam, pose=pose, **physics) for beam in beams]
    for beam, found in zip(beams, maps, strict=True):
        sizes = np.quantile(found.diameters, [0.5, 0.95, 1], method="higher").tolist()
        hardest = found.points[found.diameters.argmax()].tolist()
        rows.append(Forecast(beam.n_views, sizes[0], sizes[1], sizes[2], float(found.blind.mean()), *hardest))
    return rows, maps


def save_plan(folder: Path, rows: Sequence[Forecast], found: Detectability, views: int) -> None:
    """Write the table, and a plot of it beside the part from three sides, with the hardest places in front."""
    from matplotlib.figure import Figure

    with replacing(folder / TABLE) as stream:
        write_table(stream, Forecast._fields, rows)
    figure = Figure(figsize=(10, 8), layout="constrained")
    (curves, *sides), counts = figure.subplots(2, 2).flat, [row.views for row in rows]
    for field, label in ("worst", "anywhere"), ("in_95_percent", "in 95% of the part"), ("median", "in half of it"):
        curves.plot(counts, [getattr(row, field) for row in rows], "o-", label=label)
    curves.set(xscale="log", xlabel="views", ylabel="smallest pore that is found / mm", ylim=(0, None))
    curves.set_xticks(counts, map(str, counts))
    curves.minorticks_off()
    curves.grid(alpha=0.3)
    curves.legend()
    order = np.argsort(found.diameters)
    points, sizes, blind = found.points[order], found.diameters[order], found.blind[order]
    for side, axes in zip(sides, ([0, 1], [0, 2], [1, 2]), strict=True):
        dots = side.scatter(*points[~blind][:, axes].T, c=sizes[~blind], s=12, linewidths=0)
        side.scatter(*points[blind][:, axes].T, c="red", s=12, linewidths=0)
        side.set(xlabel=f"{'xyz'[axes[0]]} / mm", ylabel=f"{'xyz'[axes[1]]} / mm")
        side.set_aspect("equal", "datalim")
    figure.colorbar(dots, ax=sides, label=f"smallest pore found from {views} views / mm; red is blind", shrink=0.6)
    with replacing(folder / PLOT) as stream:
        figure.savefig(stream, format="png", dpi=110)
