"""Write docs/api.md from the docstrings, and tests/public_api.txt from the signatures. `make api` runs this."""

import dataclasses
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import click

import torchtomo
from torchtomo.cli import commands

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = [
    "pipeline",
    "pipeline.automatic",
    "inspection",
    "scans",
    "geometry",
    "operators",
    "solvers",
    "samplers",
    "monitoring",
    "metrics",
    "simulation",
    "learned",
]
# Users are handed these and never build one, so their constructors are not public.
RESULTS = {"Chains", "Inspection", "Reconstruction", "Segmentation"}

INTRODUCTION = """\
# API reference

<!-- `make api` writes this page from the docstrings. -->

All names follow `import torchtomo as tt`. What is not here is private: see
[Compatibility](architecture.md#compatibility).
"""


def exports(package: str) -> Iterator[tuple[str, object]]:
    """Yield a package's public objects, each by its shortest name."""
    module = importlib.import_module(f"torchtomo.{package}")
    for name in sorted(module.__all__):
        if not inspect.ismodule(value := getattr(module, name)):
            is_on_top = name in torchtomo.__all__ and getattr(torchtomo, name) is value
            yield f"tt.{name}" if is_on_top else f"tt.{package}.{name}", value


def is_exported(kind: type) -> bool:
    return any(value is kind for package in PACKAGES for _, value in exports(package))


def members(kind: object) -> Iterator[tuple[str, object]]:
    """Yield the public members of a class, but for those that it inherits from a public or a foreign class."""
    if not inspect.isclass(kind):
        return
    found: dict[str, object] = {}
    for owner in reversed(kind.__mro__):
        if owner is kind or (owner.__module__.startswith("torchtomo") and not is_exported(owner)):
            found |= dict.fromkeys(inspect.get_annotations(owner)) | dict(vars(owner))
    if described := re.search(r"^Attributes\n-+\n(.*?)(?=^\w+\n-|\Z)", own_docstring(kind), re.MULTILINE | re.DOTALL):
        for names in re.findall(r"^\w[\w, ]*", described[1], re.MULTILINE):
            found = dict.fromkeys(re.findall(r"\w+", names)) | found
    for name in sorted(found):
        # Subclasses rely on an abstract method, whatever its name.
        if (not name.startswith("_") and name != "extra_repr") or name in getattr(kind, "__abstractmethods__", ()):
            is_method = found[name] is not None and inspect.isroutine(getattr(kind, name))
            is_property = isinstance(found[name], property | cached_property)
            yield name, getattr(kind, name) if is_method or is_property else None


def signature(name: str, value: object) -> str:
    """Return a name with its arguments and their defaults, if it has any to call it with."""
    if not (inspect.isroutine(value) or inspect.isclass(value)) or isinstance(value, cached_property):
        return name
    if inspect.isclass(value) and value.__name__ in RESULTS:
        return name
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    text = str(inspect.Signature([p for p in parameters if p.name != "self"]))
    return name + re.sub(r"<class '(\w+)'>", r"\1", text)


def command_lines() -> Iterator[str]:
    for name, command in sorted(commands.torchtomo.commands.items()):
        for parameter in command.params:
            words = [*parameter.opts, *parameter.secondary_opts]
            if isinstance(parameter.type, click.Choice):
                words.append("|".join(map(str, parameter.type.choices)))
            if isinstance(parameter.default, str | int | float) and parameter.default is not False:
                words.append(f"[{parameter.default}]")
            yield f"torchtomo {name} {' '.join(words)}"


def public_api() -> str:
    """Return a line for each public name, and for each option of the command line."""
    lines = ["# What programs may rely on. `make api` rewrites this file; a release may only add to it."]
    for package in PACKAGES:
        lines += ["", f"# tt.{package}"]
        for name, value in exports(package):
            lines.append(signature(name, value))
            lines += [signature(f"{name}.{member}", each) for member, each in members(value)]
    return "\n".join([*lines, "", "# The command line", *command_lines(), ""])


def markdown(docstring: str) -> str:
    """Turn a NumPy-style docstring into Markdown."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    parts = [summary.strip().replace("::\n", ":\n")]
    for title, body in zip(sections[::2], map(str.strip, sections[1::2]), strict=True):
        if title == "Examples":
            body = f"```pycon\n{body}\n```"
        elif title not in ("Notes", "References"):
            body = "\n".join(map(list_item, re.split(r"\n+(?=\S)", body)))
        parts.append(f"**{title}**\n\n{body}")
    return "\n\n".join(parts)


def list_item(entry: str) -> str:
    head, _, meaning = entry.partition("\n")
    name, _, kind = head.replace("`", "").partition(" : ")
    item = f"- `{name}`" + (f" (`{kind}`)" if kind else "")
    return f"{item}:\n{textwrap.indent(textwrap.dedent(meaning), '  ')}" if meaning else item


def own_docstring(value: object) -> str:
    if isinstance(value, type) and dataclasses.is_dataclass(value) and value.__doc__.startswith(f"{value.__name__}("):
        return ""
    is_ours = isinstance(value, property) or getattr(value, "__module__", "").startswith("torchtomo")
    return inspect.cleandoc(value.__doc__ or "") if is_ours else ""


def reference() -> str:
    """Return the text of docs/api.md."""
    summaries = {package: importlib.import_module(f"torchtomo.{package}").__doc__ for package in PACKAGES}
    rows = [f"| [tt.{name}](#tt{name.replace('.', '')}) | {summary} |" for name, summary in summaries.items()]
    parts = [INTRODUCTION.strip(), "\n".join(["| Package | Holds |", "|---|---|", *rows])]
    for package in PACKAGES:
        parts.append(f"## tt.{package}")
        for name, value in exports(package):
            parts.append(f"### {name}")
            if (call := signature(name, value)) != name:
                parts.append(f"```text\n{textwrap.fill(call, 110, subsequent_indent='    ')}\n```")
            parts.append(markdown(own_docstring(value)))
            for member, each in members(value):
                if docstring := own_docstring(each):
                    parts += [f"#### `{signature(f'{value.__name__}.{member}', each)}`", markdown(docstring)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(reference(), encoding="utf-8")
    (ROOT / "tests" / "public_api.txt").write_text(public_api(), encoding="utf-8")
