"""`torchtomo study`."""

from pathlib import Path
from typing import Any

import click

from .option_values import parse_widths
from .scan_options import JOINING, SECTIONS, open_scan
from .sections import Command, Option

_PATH = click.Path(path_type=Path)
_OPTIONS = [
    Option("--materials", "How many, air included.", type=int, metavar="K", required=True),
    Option("-o --output", "The folder to write to.  [default: study]", type=_PATH, default="study", metavar="DIR"),
    Option("--counts", "The numbers of views.  [default: 4,6,8,12,20,32]", callback=parse_widths, metavar="N,N,..."),
    Option("--size", "Pixels along a side. By default as many as hold what the scan sees.", type=int, metavar="N"),
    Option("--pixel-size", "By default one bin at the rotation axis.", type=float, metavar="P"),
    Option("--chains", "Of each search.  [default: 8]", type=int, metavar="N"),
    Option("--seed", "Of the random numbers.  [default: 0]", type=int, metavar="S"),
    Option("--device", "Such as cpu or cuda:0.  [default: cpu]", metavar="D"),
    Option("--memory", "The budget of each reconstruction.  [default: 2GB]", metavar="SIZE"),
    Option("--overwrite", "Replace an earlier study.", is_flag=True),
    Option("-q --quiet", "Draw no progress bars.", is_flag=True),
]


@click.command(
    cls=Command, sections={"Study": _OPTIONS, **SECTIONS, **JOINING}, short_help="Find how few views a part needs."
)
@click.argument("path", metavar="SCAN", type=_PATH)
def study(
    path: Path,
    output: Path,
    overwrite: bool,
    quiet: bool,
    counts: list[int] | None = None,
    size: int | None = None,
    pixel_size: float | None = None,
    **given: Any,
) -> None:
    """Segment SCAN, a full scan of a sample part, from all its views and from a few, and compare the results.

    Each few-view result is made as if the other views had never been taken. If the full scan's result fails, the
    study stops.
    """
    from ..pipeline import reconstruct
    from ..pipeline.study import PLOT, TABLE, check_folder, choose_counts, save_study, trials
    from ..pipeline.volume.choice import result_grid, wants_plane

    check_folder(output := output.expanduser(), overwrite)
    options = dict(given)
    scan = open_scan(path, options)
    counts = choose_counts(counts, scan.beam.n_views)
    options |= {"grid": result_grid(scan, wants_plane(scan), size, pixel_size), "progress": not quiet}
    reference, rows = reconstruct(scan, **options), []
    results = trials(lambda views: open_scan(path, given | {"views": views}), counts, reference, **options)
    click.echo("Views    Wrong  Expected     MCC   Volume  Warnings  Verdict")
    for row in results:
        rows.append(row)
        save_study(output, rows, scan.beam.n_views)  # each time, so that Ctrl-C loses one row at most
        figures = f"{row.wrong:8.2%}  {row.expected_wrong:8.2%}  {row.mcc:6.4f}  {row.volume_error:+7.2%}"
        click.echo(f"{row.views:5} {figures}  {row.warnings:8}  {row.verdict}")
    click.echo(f"Shares of the object, against all {scan.beam.n_views} views, whose result is {reference.verdict}.")
    click.echo(f"Wrote {TABLE} and {PLOT} in {output}.")
