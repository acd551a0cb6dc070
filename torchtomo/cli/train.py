"""`torchtomo train`."""

import logging
from pathlib import Path
from typing import Any

import click

from .option_values import parse_widths
from .printing import print_rows
from .sections import Command, Option
from .watching import QUIET

_DATA = [
    Option("--images", "A folder of images, or the phantoms families, ellipses or shapes.", metavar="DIR"),
    Option("--dims", "With 3, learn from volumes, one in each file.  [default: 2]", type=int, metavar="2|3"),
    Option("--size", "Pixels along a side.  [default: 128 for the shapes of slices, else 64]", type=int, metavar="N"),
    Option("--batch-size", "New images a step.  [default: 2 shapes, 1 volume, 16 for denoiser]", type=int, metavar="N"),
]
_TRAINING = [
    Option("-o --output", "The folder to write to.", type=click.Path(path_type=Path), metavar="DIR", required=True),
    Option("--steps", "Of the optimiser.  [default: 5000]", type=int, metavar="N"),
    Option("--learning-rate", "At its peak.  [default: 0.003]", type=float, metavar="R"),
    Option("--start", "Begin from a prior.pt, or with `learned` from the shipped weights.", metavar="PATH"),
    Option("--widths", "Or from a new U-Net with these channels.", callback=parse_widths, metavar="A,B,..."),
    Option("--seed", "Of the random numbers.  [default: 0]", type=int, metavar="S"),
]
_RUNNING = [
    Option("--device", "Such as cpu or cuda:0.  [default: cpu]", metavar="D"),
    Option("--minutes", "Stop after so long. Repeat the command to go on.", type=float, metavar="M"),
    Option("--processes", "Train with DDP in N processes, each on its own GPU if any.", type=int, metavar="N"),
    Option("--workers", "Simulate the data in N more processes.", type=int, metavar="N"),
    QUIET,
]


@click.command(
    cls=Command,
    sections={"Training": _TRAINING, "Data": _DATA, "Running": _RUNNING},
    short_help="Train a prior on phantoms or on your images.",
)
@click.argument("kind", type=click.Choice(["shapes", "denoiser"]))
def train(kind: str, output: Path, quiet: bool, **given: Any) -> None:
    """Train a shape prior for objects of a few materials, or a denoiser for grey images.

    \b
    torchtomo train shapes --images labels/ --start learned --steps 1000 -o mine
    torchtomo reconstruct scan.mat --materials 2 --prior mine/prior.pt -o out

    Repeating a command that was cut short resumes it. `tensorboard --logdir DIR` shows curves and images.
    """
    from ..learned import train
    from ..learned.runs import steps_left

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    try:
        path = train(kind, output, progress=not quiet, **given)
    except SystemExit as stop:  # Lightning's answer to Ctrl-C
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise click.Abort from None
        raise
    left = steps_left(path.parent)
    print_rows({"Wrote": path} | ({"Steps left": f"{left:,}. Repeat the command to go on."} if left else {}))
