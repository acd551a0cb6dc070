"""The options that say how to read and correct a scan. Each is a keyword of `read_scan` or `preprocess`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .sections import Option

if TYPE_CHECKING:
    from ..scans import Scan

_BEAMS, _ROTATIONS = ["parallel", "fan", "cone"], ["as-given", "reversed"]


def _correction(name: str, help: str) -> Option:
    return Option(f"--{name}/--no-{name}", help, default=None)


READING = [
    Option("--dataset", "The array in a file that has several, or a pattern in a folder.", metavar="NAME"),
    Option("--layout", "The array's dimensions, such as views,slices,bins.", metavar="AXES"),
    Option("--kind", "What the numbers are.", type=click.Choice(["intensity", "line-integrals"])),
    Option("--flats", "Open-beam images: a file, a pattern or a number.", metavar="FILES"),
    Option("--darks", "Dark images, likewise.", metavar="FILES"),
    Option("--angles", "Degrees: 0:180 (end left out), 0..360 (end included), 0,30,75, or a file.", metavar="ANGLES"),
    Option("--angle-unit", "The unit of a list of angles.", type=click.Choice(["degrees", "radians"])),
    Option("--geometry", "A TOML file with any options of this section.", metavar="FILE"),
    Option("--bin-size", "The distance between bins on the detector.", type=float),
    Option("--slice-spacing", "The distance between slices at the axis.", type=float),
    Option("--unit", "The unit of all lengths, such as mm."),
    Option("--source-to-origin", "From a point source to the rotation axis.", type=float),
    Option("--source-to-detector", "From a point source to the detector.", type=float),
    Option("--detector", "The shape of a fan's detector.", type=click.Choice(["flat", "arc"])),
    Option("--axis", "The bin, from 0, of the rotation axis. By default it is found.", type=float),
    Option("--beam", "By default a cone, for a point source and several rows.", type=click.Choice(_BEAMS)),
    Option("--row-size", "The distance between rows on the detector.", type=float),
    Option("--central-row", "A cone's row, from 0, that is level with the source.", type=float),
    Option("--roll", "Degrees by which a cone's detector lifts its right side. By default it is found.", type=float),
    Option("--tilt", "Degrees by which its top leans away from the source.", type=float),
    Option("--rise", "How far a helix climbs in one turn.", type=float),
    Option("--rotation", "Whether to negate the angles. For a cone it is found.", type=click.Choice(_ROTATIONS)),
]

PREPROCESSING = [
    Option("--views", "Keep N views, spread evenly over the first half turn.", type=int, metavar="N"),
    Option("--slices", "Keep one slice, or START:STOP[:STEP], from 0.", metavar="RANGE"),
    Option("--crop", "Keep the bins START:STOP.", metavar="RANGE"),
    Option("--binning", "Average N neighbouring bins.", type=int, metavar="N"),
    _correction("open-beam", "Normalise by the air beside the object."),
    _correction("outliers", "Repair dead and hot pixels."),
    _correction("rings", "Remove rings."),
    _correction("pad", "Pad for an object wider than the detector."),
    _correction("find-axis", "Find the rotation axis."),
]

SECTIONS = {
    "Reading (for what the file does not say)": READING,
    "Preprocessing (corrections are by default made where the data call for them)": PREPROCESSING,
}


def open_scan(path: Path, given: dict[str, Any]) -> "Scan":
    """Read and preprocess a scan, and take the options for that out of `given`."""
    from ..scans import preprocess, read_scan

    reading, preprocessing = (
        {option.name: given.pop(option.name) for option in options if option.name in given}
        for options in SECTIONS.values()
    )
    return preprocess(read_scan(path, **reading), **preprocessing)
