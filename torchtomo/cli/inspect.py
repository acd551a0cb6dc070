"""`torchtomo inspect`."""

import warnings
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .printing import one_line
from .scan_options import PREPROCESSING, READING, scan_settings
from .sections import Command, Option

if TYPE_CHECKING:
    from ..pipeline.batch import Part

# The first that any part has is the command's exit status. Click takes 2 for a command line that it cannot parse.
_STATUSES = {"error": 1, "fail": 3, "undecided": 4}
_PATH = click.Path(path_type=Path)
_CORRECTIONS = {"views", "crop", "binning", "lost_views", "drop_views", "outliers", "dead_pixels"}
_CORRECTIONS |= {"open_beam", "open_beam_level", "air"}

MODEL_UNIT = Option("--model-unit", "The model's length unit, such as mm or inch.", metavar="UNIT")
_OPTIONS = [
    Option(
        "--model",
        "STL, PLY, OBJ or 3MF. Repeat it for each material.",
        type=_PATH,
        multiple=True,
        required=True,
        metavar="FILE",
    ),
    Option("--limits", "A TOML file with pore_diameter, porosity, deviation or wall.", type=_PATH, metavar="FILE"),
    Option("-o --output", "The folder to write to.", type=_PATH, metavar="DIR", required=True),
    MODEL_UNIT,
    Option("--calibration", "Take that of an earlier batch or part.", type=_PATH, metavar="DIR"),
    Option("--overwrite", "Inspect every scan anew, in place of an earlier batch.", is_flag=True),
    Option("--workers", "Inspect parts in N processes of a local Dask cluster.", type=int, metavar="N"),
    Option("--scheduler", "Inspect them on a running Dask cluster.", metavar="ADDRESS"),
    Option("-q --quiet", "Print only the totals.", is_flag=True),
]
_SECTIONS = {
    "Inspection": _OPTIONS,
    "Reading (for what the files do not say)": READING,
    "Preprocessing": [option for option in PREPROCESSING if option.name in _CORRECTIONS],
}


@click.command(cls=Command, sections=_SECTIONS, short_help="Check parts against their CAD model.")
@click.argument("scans", metavar="SCAN...", type=_PATH, nargs=-1, required=True)
def inspect(scans: tuple[Path, ...], output: Path, quiet: bool, **given: Any) -> int:
    """Find the pose, the defects and the deviation of the part in each SCAN, and whether it keeps its limits.

    \b
    torchtomo inspect scans/* --model bracket.stl --limits limits.toml -o out

    The exit status is 1 if a scan could not be inspected, else 3 if a part fails, else 4 if one is undecided, and
    else 0. Repeating the command inspects only what is not finished.
    """
    from ..pipeline import inspect_batch

    reading, preprocessing = scan_settings(given)
    on_part = None if quiet else print_part
    parts = inspect_batch(scans, output=output, reading=reading, preprocessing=preprocessing, on_part=on_part, **given)
    outcomes = print_totals(parts, output)
    return next((status for outcome, status in _STATUSES.items() if outcome in outcomes), 0)


def print_part(part: "Part") -> None:
    if part.warnings:
        warnings.warn(part.warnings, stacklevel=1)  # once, for all parts that share them
    figures = []
    if part.defects is not None:
        unit = f" {part.unit}" if part.unit else ""
        largest = f", up to {part.largest_defect:.3g}{unit}" if part.defects else ""
        figures.append(f"Defects: {part.defects}{largest}.")
        if part.lowest_deviation is not None:
            figures.append(f"Deviation: {part.lowest_deviation:+.2g} to {part.highest_deviation:+.2g}{unit}.")
    click.echo(one_line(f"{_word(part):9}  {part.name}  {' '.join([*figures, part.reason])}"))


def print_totals(parts: "list[Part]", output: Path) -> Counter[str]:
    from ..inspection.storage import PAGE
    from ..pipeline.batch import TABLE

    outcomes = Counter(map(_word, parts))
    totals = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
    page = output / (parts[0].name if len(parts) == 1 else "PART") / PAGE
    click.echo(one_line(f"{totals}. See {output / TABLE}" + ("." if set(outcomes) == {"error"} else f" and {page}.")))
    return outcomes


def _word(part: "Part") -> str:
    return part.outcome or ("undecided" if part.verdict == "failed" else "measured")
