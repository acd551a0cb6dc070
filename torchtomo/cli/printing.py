"""Lines for people. Results go to standard output; progress, warnings and errors to standard error."""

import sys
from collections.abc import Callable, Mapping
from typing import Any

import click

_EXPECTED = (ImportError, OSError, TypeError, ValueError)  # what the package raises for bad input


def one_line(text: object) -> str:
    """Return text in which a file's name or contents can neither break the line nor steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text).strip())


def complain(kind: str, message: object) -> None:
    click.echo(f"{kind}: {one_line(message)}", err=True)


def describe_error(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    if isinstance(error, _EXPECTED):
        return str(error)
    if isinstance(error, MemoryError) or any(words in str(error) for words in ("out of memory", "allocate memory")):
        return "out of memory. Lower --memory or --size, or use --binning."
    return f"unexpected {type(error).__name__}: {error} (TORCHTOMO_TRACEBACK=1 shows where)"


def warning_printer() -> Callable[..., None]:
    """Return a stand-in for `warnings.showwarning` that says each warning once, above any progress bar."""
    said = set()

    def show(message: Warning | str, *origin: object, **more: object) -> None:
        from tqdm import tqdm

        if str(message) not in said:
            said.add(str(message))
            tqdm.write(f"Warning: {one_line(message)}", file=sys.stderr)

    return show


def print_rows(rows: Mapping[str, Any], heading: str = "") -> None:
    """Print names and values in two columns, or nothing if there are none."""
    if heading and rows:
        click.echo(f"\n{heading}")
    width = max(map(len, rows), default=0)
    for name, value in rows.items():
        click.echo(f"{'  ' if heading else ''}{one_line(name):{width}}  {one_line(brief(value))}")


def brief(value: Any) -> str:
    """Return a value of a report with its numbers rounded."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {brief(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(brief, value))
    return f"{value:.5g}" if isinstance(value, float) else str(value)
