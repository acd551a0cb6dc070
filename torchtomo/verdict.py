"""Whether a result can be trusted, in a word, and why not."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Verdict = Literal["sound", "doubtful", "failed"]
VERDICTS: tuple[Verdict, ...] = ("sound", "doubtful", "failed")


class Finding(NamedTuple):
    """Something to tell the user, with its likely cause and what to try, and the best verdict that it allows."""

    verdict: Verdict
    sentence: str


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the worst of some verdicts.

    Examples
    --------
    >>> worst([]), worst(["failed", "doubtful"])
    ('sound', 'failed')
    """
    return max(verdicts, key=VERDICTS.index, default="sound")
