"""The options that say how to read and correct a scan. Each is a keyword of `read_scan` or `preprocess`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .option_values import parse_levels, parse_widths
from .sections import Option

if TYPE_CHECKING:
    from ..scans import Scan

_BEAMS, _ROTATIONS = ["parallel", "fan", "cone"], ["as-given", "reversed"]


def _correction(name: str, help: str) -> Option:
    return Option(f"--{name}/--no-{name}", help, default=None)


def _parse_margins(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    counts = parse_widths(context, option, text)
    return counts * 2 if counts and len(counts) == 1 else counts


def _parse_binning(context: click.Context, option: click.Parameter, text: str | None) -> int | list[int] | None:
    counts = parse_widths(context, option, text and text.lower().replace("x", ",").replace("×", ","))
    return counts[0] if counts and len(counts) == 1 else counts


_PATH = click.Path(path_type=Path)
# A flag cannot take a value, so these give one to a keyword of `preprocess`.
_VALUES = {
    "drop_views": "lost_views",
    "open_beam_level": "open_beam",
    "air": "open_beam",
    "dead_pixels": "outliers",
    "ring_offsets": "rings",
    "pad_bins": "pad",
}

READING = [
    Option("--dataset", "The array in a file that has several, or a pattern in a folder.", metavar="NAME"),
    Option("--layout", "The array's dimensions, such as views,slices,bins.", metavar="AXES"),
    Option("--tilt-axis", "Degrees between the rotation axis and the images' columns.", type=float),
    Option("--shape", "For raw binary: its shape, such as 360,1024,1024.", metavar="SIZES"),
    Option("--dtype", "For raw binary: its type, such as uint16, or '>u2' if big-endian.", metavar="TYPE"),
    Option("--header-bytes", "For raw binary: the bytes to skip in each file.", type=int, metavar="N"),
    Option("--kind", "What the numbers are.", type=click.Choice(["intensity", "line-integrals"])),
    Option("--flats", "Open-beam images: a file, a pattern or a number.", metavar="FILES"),
    Option("--darks", "Dark images, likewise.", metavar="FILES"),
    Option("--angles", "Degrees: 0:180 (end left out), 0..360 (end included), 0,30,75, or a file.", metavar="ANGLES"),
    Option("--angle-unit", "The unit of a list of angles.", type=click.Choice(["degrees", "radians"])),
    Option("--geometry", "A TOML file with any options of this section, or RTK's XML.", metavar="FILE"),
    Option("--matrices", "A 3 × 4 projection matrix for each view, in text or .npy.", metavar="FILE"),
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
    Option("--lean", "Degrees by which the top of the axis leans away from the source.", type=float),
    Option("--rise", "How far a helix climbs in one turn.", type=float),
    Option("--rotation", "Whether to negate the angles. For a cone it is found.", type=click.Choice(_ROTATIONS)),
    Option("--ignore-fields", "Do without these fields of the file, which cannot be applied.", metavar="NAMES"),
]

PREPROCESSING = [
    Option("--views", "Keep N views, spread evenly over the turn that the scan needs.", type=int, metavar="N"),
    Option("--slices", "Keep one slice, or START:STOP[:STEP], from 0.", metavar="RANGE"),
    Option("--crop", "Keep the bins START:STOP.", metavar="RANGE"),
    Option("--binning", "Average N neighbouring bins, or M rows by N bins.", callback=_parse_binning, metavar="[Mx]N"),
    _correction("lost-views", "Leave out views in which the beam was lost or blocked."),
    Option("--drop-views", "Or name them, such as 3,70:74.", metavar="VIEWS"),
    _correction("open-beam", "Normalise by the air beside the object."),
    Option("--open-beam-level", "Or give the line integral that air reads.", type=float, metavar="B"),
    Option("--air", "Or the bins that are air, such as 0:30.", metavar="BINS"),
    _correction("outliers", "Repair dead and hot pixels."),
    Option("--dead-pixels", "Or name the bins, such as 7,50:53, or a file with a mask.", metavar="BINS"),
    _correction("rings", "Remove rings."),
    Option("--ring-offsets", "Or subtract a file's value for each bin or pixel.", type=_PATH, metavar="FILE"),
    _correction("pad", "Pad for an object wider than the detector."),
    Option("--pad-bins", "Or add so many bins at each end.", callback=_parse_margins, metavar="N[,N]"),
    _correction("find-axis", "Find the rotation axis."),
    _correction("check-geometry", "Test the sense and the span of the rotation, and fan against parallel."),
    _correction("align-views", "Undo a tilted axis, and each view's shift, error of angle and brightness."),
]

JOINING = {
    "Stacked scans of a tall part": [
        Option("--join", "Join the folder's scans, at the heights at which they overlap.", is_flag=True, default=None),
        Option("--heights", "Or say how high on the part each was taken.", callback=parse_levels, metavar="Z,Z"),
    ]
}

SECTIONS = {
    "Reading (for what the file does not say)": READING,
    "Preprocessing (corrections are by default made where the data call for them)": PREPROCESSING,
}


def open_scan(path: Path, given: dict[str, Any], prepare: Callable[..., Any] | None = None) -> "Scan":
    """Read and preprocess a scan, and take the options for that out of `given`.

    In between, `prepare` takes the scan and the number of views to keep, and returns both.
    """
    from ..scans import join_scans, preprocess, read_scan, read_scans

    reading, preprocessing = scan_settings(given)
    join, heights = given.pop("join", None), given.pop("heights", None)
    if join or heights:
        of_whole = {name: preprocessing.pop(name, None) for name in ("slices", "pad")}
        parts = [preprocess(part, pad=False, **preprocessing) for part in read_scans(path, **reading)]
        return preprocess(join_scans(parts, heights), **of_whole)
    scan = read_scan(path, **reading)
    if prepare:
        scan, preprocessing["views"] = prepare(scan, preprocessing.get("views"))
    return preprocess(scan, **preprocessing)


def scan_settings(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Take the keywords of `read_scan` and of `preprocess` out of `given`."""
    reading, preprocessing = (
        {option.name: given.pop(option.name) for option in options if option.name in given}
        for options in SECTIONS.values()
    )
    for name in sorted(_VALUES.keys() & preprocessing.keys()):
        if preprocessing.get(_VALUES[name], True) is not True:
            flag, step = name.replace("_", "-"), _VALUES[name].replace("_", "-")
            raise click.UsageError(f"--{flag} gives a value to --{step}, which is also switched off or given another.")
        preprocessing[_VALUES[name]] = preprocessing.pop(name)
    return reading, preprocessing
