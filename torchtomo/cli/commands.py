"""The `torchtomo` command, and how it ends."""

import os
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from .. import __version__
from .check import check
from .demo import demo
from .info import info
from .inspect import inspect
from .printing import complain, describe_error, warning_printer
from .process import exit_after
from .radiography import plan, simulate
from .reconstruct import reconstruct
from .study import study
from .train import train

_FAILED, _INTERRUPTED = 1, 130


@click.group(
    commands=[check, demo, info, inspect, plan, reconstruct, simulate, study, train],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, message="torchtomo %(version)s")
def torchtomo() -> None:
    """X-ray tomography from few views: from a scan's files to an image, a segmentation or a volume."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status. What the user can put right is told in one line."""
    with warnings.catch_warnings():
        warnings.showwarning = warning_printer()
        try:
            return torchtomo.main(arguments, "torchtomo", standalone_mode=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return error.exit_code
        except click.ClickException as error:
            complain("Error", error.format_message())
            return error.exit_code
        except click.Abort:
            complain("Interrupted", "repeat the command to go on. Finished work is kept.")
            return _INTERRUPTED
        except Exception as error:
            if os.environ.get("TORCHTOMO_TRACEBACK"):
                raise
            complain("Error", describe_error(error))
            return _FAILED


def run() -> NoReturn:
    """Run the command line as a process of its own."""
    exit_after(main)
