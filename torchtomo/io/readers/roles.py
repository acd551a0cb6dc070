"""Tell flats and darks by the names that beamlines and scanners give them."""

import re
from collections.abc import Set

_FIELD = ("", "s", "field", "fields")
_ROLES = {
    "darks": {"dark" + end for end in _FIELD} | {"darkend", "drk", "dc", "df", "di"},
    "flats": {word + end for word in ("flat", "white", "bright") for end in _FIELD}
    | {"ff", "ob", "open", "openbeam", "ref", "refs", "bak", "io"},
}
_FILLERS = {
    "field",
    "fields",
    "beam",
    "current",
    "data",
    "image",
    "images",
    "img",
    "hst",
    "before",
    "after",
    "pre",
    "post",
}


def words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def role_of_words(found: Set[str]) -> str | None:
    """Return "flats" or "darks" if any of the words says so."""
    return next((role for role, known in _ROLES.items() if found & known), None)


def role_of_name(name: str) -> str | None:
    """Return "flats" or "darks" if a name says that and nothing else, unlike "flat_corrected"."""
    rest = words(name) - _FILLERS - {"theta"}
    return next((role for role, known in _ROLES.items() if rest and rest <= known), None)
