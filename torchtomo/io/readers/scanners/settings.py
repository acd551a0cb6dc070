"""The named values of a sidecar, however its software or its user's locale spells them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..limits import LONGEST_AXIS, read_text
from ..raw import ScanError
from ..text.tables import number

_QUOTES = "\"'“”„‘’"
_SECTION = re.compile(r"\[([^\[\]]*)\]")
_MOST_LINES = 100_000


class Entry(NamedTuple):
    section: str
    key: str
    value: str
    line: int


class Settings:
    """Values by name. A name is "key" or "section/key", and only its letters and digits count.

    Each getter takes several names, for the versions of a vendor's software, and returns the first that has a value.
    """

    def __init__(self, path: Path, entries: Iterable[Entry]) -> None:
        self.path = path
        self._entries: dict[str, list[Entry]] = {}
        for entry in entries:
            if entry.value:
                self._entries.setdefault(_plain(entry.key), []).append(entry)

    def has(self, *names: str) -> bool:
        return self._find(names) is not None

    def text(self, *names: str) -> str:
        """Return a value as it is written, or "" if there is none."""
        return entry.value if (entry := self._find(names)) else ""

    def numbers(self, *names: str) -> list[float]:
        """Return the numbers of a value, between which there are blanks."""
        if (entry := self._find(names)) is None:
            return []
        values = [number(word) for word in entry.value.replace("−", "-").split()]
        if not all(value is not None and math.isfinite(value) for value in values):
            raise self._error(entry, "a number")
        return [value for value in values if value is not None]

    def number(self, *names: str, default: float | None = None) -> float:
        """Return a number. Without a default it has to be there."""
        if default is not None and not self.has(*names):
            return default
        entry, values = self._required(names), self.numbers(*names)
        if len(values) != 1:
            raise self._error(entry, "one number")
        return values[0]

    def length(self, *names: str) -> float:
        if (value := self.number(*names)) <= 0:
            raise self._error(self._required(names), "a positive number")
        return value

    def count(self, *names: str) -> int:
        value = self.number(*names)
        # Where a comma may also group thousands, "1,000" is no count of 1.
        is_grouped = re.fullmatch(r"\d+[.,]\d{3}", self.text(*names))
        if is_grouped or not (value.is_integer() and 0 < value <= LONGEST_AXIS):
            raise self._error(self._required(names), f"a count from 1 to {LONGEST_AXIS}, without a separator,")
        return int(value)

    def stated(self, *names: str) -> dict[str, str]:
        """Return those of the values that are there, as they are written."""
        return {name: self.text(name) for name in names if self.has(name)}

    def _required(self, names: tuple[str, ...]) -> Entry:
        if (entry := self._find(names)) is None:
            raise ScanError(f"{self.path} gives no {names[0].rpartition('/')[2]}. Copy it from the scanner again.")
        return entry

    def _find(self, names: tuple[str, ...]) -> Entry | None:
        for name in names:
            section, _, key = map(_plain, name.rpartition("/"))
            entries = [entry for entry in self._entries.get(key, []) if section in ("", _plain(entry.section))]
            for other in entries[1:]:
                if other.section == entries[0].section and other.value != entries[0].value:
                    raise ScanError(
                        f"{self.path} gives {other.key} twice, in lines {entries[0].line} and {other.line}. Remove one."
                    )
            if entries:
                return entries[0]
        return None

    def _error(self, entry: Entry, wanted: str) -> ScanError:
        return ScanError(
            f"line {entry.line} of {self.path} has {entry.key} = {entry.value[:40]!r} where {wanted} should be. "
            "Correct it, or copy the file from the scanner again."
        )


def read_settings(path: Path) -> Settings:
    """Read lines of ``key = value`` under headings in square brackets.

    configparser does not serve: these files repeat keys, lack headings, and have lines that are neither.
    """
    entries, section = [], ""
    for index, line in enumerate(read_lines(path), 1):
        key, is_pair, value = (part.strip() for part in line.partition("="))
        if heading := _SECTION.match(key):
            section = heading[1]
        elif is_pair and not key.startswith(("#", ";")):
            entries.append(Entry(section, key, _without_comment(value), index))
    return Settings(path, entries)


def read_lines(path: Path) -> list[str]:
    text = read_text(path)
    if text.count("\n") > _MOST_LINES:
        raise ScanError(f"{path} has more than the limit of {_MOST_LINES:,} lines for a scanner's settings.")
    return text.split("\n")


def _without_comment(value: str) -> str:
    if quoted := re.match(f"[{_QUOTES}]([^{_QUOTES}]*)[{_QUOTES}]", value):
        return quoted[1].strip()
    return re.split(r"\s[#;]", value, maxsplit=1)[0].strip()


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", name).lower().replace("μ", "u"))
