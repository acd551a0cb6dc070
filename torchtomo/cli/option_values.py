"""Turn the text of an option into its value."""

import json
from typing import Any

import click

_WORDS = {"true": True, "false": False, "none": None}


def parse_levels(context: click.Context, option: click.Parameter, text: str | None) -> list[float] | None:
    """Read numbers that commas or spaces separate."""
    if text is None:
        return None
    try:
        return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as 0,0.035.") from None


def parse_materials(context: click.Context, option: click.Parameter, text: str | None) -> int | str | None:
    """Read a whole number, or the word auto."""
    if text is None or text.strip().lower() == "auto":
        return text and "auto"
    try:
        return int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a whole number nor auto.") from None


def parse_widths(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    """Read whole numbers that commas or spaces separate."""
    try:
        return None if text is None else [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of whole numbers such as 32,48,64.") from None


def parse_settings(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """Read each NAME=VALUE."""
    settings = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise click.BadParameter(f"{text!r} is not NAME=VALUE, such as iterations=50.")
        settings[name.replace("-", "_")] = _value(value)
    return settings


def override(options: dict[str, Any], name: str, value: Any) -> None:
    """Set an option, or with a name such as ``calibration.levels`` one part of it."""
    *parents, last = name.split(".")
    for parent in parents:
        if not isinstance(options.get(parent), dict):
            raise click.UsageError(f"--set {name} changes a part of {parent}. Give the whole of it with --estimates.")
        options = options[parent]
    if parents and last not in options:
        raise click.UsageError(f"--set {name}: {parents[-1]} has no {last!r}, but {', '.join(options)}.")
    options[last] = value


def _value(text: str) -> Any:
    """Read JSON, a number, a word or a list with commas. Anything else stays text."""
    for parse in json.loads, int, float:
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    if "," in text:
        return [_value(part.strip()) for part in text.strip("[]()").split(",")]
    return _WORDS.get(text.lower(), text)
