"""Commands whose many options are listed in sections."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from .process import load_library


class Option(click.Option):
    """An option from its flags, separated by spaces, and its help."""

    name: str

    def __init__(self, flags: str, help: str, **settings: Any) -> None:
        super().__init__(flags.split(), help=help, **settings)


class Command(click.Command):
    """A command that passes on only the options that were given, so that defaults live in the library alone."""

    def __init__(self, *arguments: Any, sections: Mapping[str, Sequence[Option]], **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._sections = sections
        self.params += [option for options in sections.values() for option in options]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        rest = super().parse_args(ctx, _join_levels(args))
        ctx.params = {name: value for name, value in ctx.params.items() if value is not None}
        return rest

    def invoke(self, ctx: click.Context) -> Any:
        load_library()
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, options in self._sections.items():
            with formatter.section(heading):
                formatter.write_dl([record for option in options if (record := option.get_help_record(ctx))], 26)


def _join_levels(words: list[str]) -> list[str]:
    """Make one word of ``--levels 0 0.5 1``, since click has no option with any number of values."""
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == ["--levels"] and _is_number(word.strip(",")):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
