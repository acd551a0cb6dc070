"""`torchtomo demo`."""

from pathlib import Path

import click

from .inspect import print_part, print_totals
from .printing import print_rows
from .sections import Command, Option
from .watching import WATCHING, tensor_board

_LARGEST_VOLUME = 128
_OPTIONS = [
    Option(
        "-o --output",
        "[default: demo; demo-inspect for inspect]",
        type=click.Path(path_type=Path),
        default="demo",
        metavar="DIR",
    ),
    Option("--views", "[default: 8; 6 for inspect]", type=click.IntRange(2, 3600), default=8, metavar="N"),
    Option(
        "--size",
        "Pixels along a side.  [default: 64; 192 for a slice; 256 for inspect]",
        type=click.IntRange(32, 2048),
        metavar="N",
    ),
    Option("--slice is_slice", f"One slice of a disc, as for any size over {_LARGEST_VOLUME}.", is_flag=True),
    Option("--seed", "Of the object and the noise.  [default: 0]", type=click.IntRange(0), default=0, metavar="S"),
    *WATCHING,
]


@click.command(cls=Command, sections={"Options": _OPTIONS}, short_help="Try it on a simulated scan.")
@click.argument("kind", type=click.Choice(["reconstruct", "inspect"]), default="reconstruct")
def demo(
    kind: str,
    output: Path,
    views: int,
    is_slice: bool,
    seed: int,
    logdir: Path,
    no_log: bool,
    quiet: bool,
    size: int | None = None,
) -> None:
    """Simulate a noisy scan with few views, reconstruct it as a real one, and score it beside FBP.

    Or, with `inspect`, check simulated scans of three brackets against their model.
    """
    if kind == "inspect":
        if is_slice:
            raise click.UsageError("--slice is for the demo of reconstruct.")
        source, default = click.get_current_context().get_parameter_source, click.core.ParameterSource.DEFAULT
        output = Path("demo-inspect") if source("output") is default else output.expanduser()
        _inspect(output, 6 if source("views") is default else views, size or 256, seed, quiet)
        return
    from ..pipeline.demo import PICTURE, SCAN, run_demo

    size = size or (192 if is_slice else 64)
    is_slice = is_slice or size > _LARGEST_VOLUME
    if not quiet:
        what = (
            f"A disc with holes, {size}² pixels,"
            if is_slice
            else f"A casting with pores, {size}³ voxels, in a cone beam,"
        )
        click.echo(f"{what} from {views} noisy, beam-hardened views.", err=True)
        click.echo("The first run on a machine also compiles the kernels.", err=True)
    callbacks = [] if no_log else tensor_board(logdir, "demo")
    scores = run_demo(
        output, views=views, size=size, is_slice=is_slice, seed=seed, progress=not quiet, callbacks=callbacks
    )
    rows = {name: f"MCC {score.mcc:.3f}, {score.wrong_pixels:,} wrong pixels" for name, score in scores.items()}
    print_rows(rows | {"Picture": output / PICTURE, "Report": output / "report.html", "Raw scan": output / SCAN})


def _inspect(folder: Path, views: int, size: int, seed: int, quiet: bool) -> None:
    from ..pipeline.demo_parts import LIMITS, MODEL, RESULTS, SCANS, run_demo_parts

    if not quiet:
        click.echo(f"A good, a porous and a dented bracket, in any pose, each from {views} views of {size}².", err=True)
        click.echo("The first run on a machine also compiles the kernels.", err=True)
    print_totals(run_demo_parts(folder, views=views, size=size, seed=seed, on_part=print_part), folder / RESULTS)
    click.echo(
        f"In {folder}, this does the same: torchtomo inspect {SCANS}/* --model {MODEL} --limits {LIMITS} -o {RESULTS}"
    )
