"""`torchtomo info`."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .printing import complain, print_rows
from .scan_options import JOINING, SECTIONS, open_scan
from .sections import Command

if TYPE_CHECKING:
    from ..scans import Scan

_SHOWN_APART = ("angles", "vectors", "n_rows", "n_bins", "kind")


@click.command(cls=Command, sections=SECTIONS | JOINING, short_help="Show how a scan is understood.")
@click.argument("path", metavar="SCAN", type=click.Path(path_type=Path))
def info(path: Path, **given: Any) -> None:
    """Show what was found in SCAN, what was assumed, and the corrections that `reconstruct` would make."""
    scan = open_scan(path, given)
    print_rows({"Scan": path, **_geometry(scan)})
    print_rows(scan.found, "Found")
    print_rows(scan.assumed, "Assumed")
    steps = {step["step"]: {name: value for name, value in step.items() if name != "step"} for step in scan.steps}
    print_rows(steps, "Preprocessing")
    for sentence in scan.warnings:
        complain("Warning", sentence)


def _geometry(scan: "Scan") -> dict[str, Any]:
    beam, grid, degrees = scan.beam, scan.default_grid(), scan.beam.angles.rad2deg()
    fields = {field.name: getattr(beam, field.name) for field in dataclasses.fields(beam)}
    fields = {name: value for name, value in fields.items() if name not in _SHOWN_APART}
    fields |= {name: f"{math.degrees(fields[name]):.4g}°" for name in ("roll", "tilt") if name in fields}
    padding = f", {int(scan.padding.sum())} of them padding" if scan.padding.any() else ""
    return {
        "Slices" if beam.ndim == 2 else "Rows": scan.n_slices,
        "Views": f"{beam.n_views}, from {degrees.min():.6g}° to {degrees.max():.6g}°",
        "Bins": f"{beam.n_bins}{padding}",
        type(beam).__name__: fields,
        "Default grid": f"{' × '.join(map(str, grid.shape))} pixels of {grid.pixel_size:.6g} {scan.unit or ''}",
    }
