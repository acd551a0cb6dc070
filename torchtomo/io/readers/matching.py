"""Give each file of a series its own row in a list of angles, though files are missing or sorted another way."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .images.names import spans, step_of
from .raw import Series

_AGREEMENT = 1.0  # degrees by which two records of a view may differ, as a rounded or a nominal angle does
_FEWEST_LEFT = 0.75  # the share of a list that files without a gap must cover, lest it be another scan's list


class Match(NamedTuple):
    """The `rows` of a list for each file, and the `reason`. With a `warning`, it rests on the list's length alone."""

    rows: np.ndarray
    reason: str
    warning: str = ""


def match_files(series: Series, degrees: np.ndarray, labels: tuple[str, ...], runs: Iterable[range]) -> Match | None:
    """Return the rows of a list that belong to the files, or None if there is nothing to choose.

    `labels` are the files that its rows name, and `runs` the stretches of it that may be the views.
    """
    if (rows := rows_by_name(series, labels)) is not None:
        return Match(rows, "by the files that its rows name")
    by_number = list(_by_number(series, degrees, runs))
    if series.degrees is not None:
        if agreeing := [match for match in by_number if agree(degrees[match.rows], series.degrees)]:
            return agreeing[0]
        if len(degrees) == len(series.names) and agree(degrees, series.degrees):
            return None
        if (nearest := _nearest(degrees, series.degrees)) is not None:
            return Match(nearest, "by the angles that the files themselves give")
    return by_number[0] if by_number else None


def rows_by_name(series: Series, labels: tuple[str, ...]) -> np.ndarray | None:
    """Return the row that names each file, with or without its suffix, if there is one for all."""
    row_of = {label.casefold(): row for row, label in enumerate(labels)}
    rows = [row_of.get(name.casefold(), row_of.get(name.casefold().rpartition(".")[0])) for name in series.names]
    return None if None in rows else np.array(rows)


def places(series: Series) -> np.ndarray | None:
    """Return each file's place, from 0, in the series as it was before any went missing."""
    if series.numbers is None or (step := step_of(series.numbers)) is None:
        return None
    return (series.numbers - series.numbers.min()) // step


def agree(degrees: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether two records of the views differ by no more than the zero of their scale and whole turns."""
    difference = degrees - others
    return bool(np.abs((difference - difference[0] + 180) % 360 - 180).max() <= _AGREEMENT)


def _by_number(series: Series, degrees: np.ndarray, runs: Iterable[range]) -> Iterator[Match]:
    numbers, place, runs = series.numbers, places(series), list(runs)
    if numbers is None:
        return
    for run in runs:
        if len(run) == len(numbers):
            steps = np.diff(degrees[run])
            # A sorted list goes with files that are sorted by angle. Any other is in the order taken.
            is_sorted = (steps >= 0).all() or (steps <= 0).all()
            if is_sorted and series.degrees is None:
                return
            yield Match(run.start + numbers.argsort().argsort(), "in the order of the files' numbers")
    for run in runs:
        if place is not None and len(run) == place.max() + 1 > len(numbers):
            yield Match(run.start + place, "by the files' numbers, of which some are missing")
    for run in reversed(runs):
        first = int(numbers.min() > 0 and numbers.max() == len(run))
        is_subset = np.ptp(numbers) >= len(numbers) or len(numbers) >= _FEWEST_LEFT * len(run)
        if len(numbers) < len(run) and numbers.max() - first < len(run) and is_subset:
            missing = np.setdiff1d(np.arange(len(run)) + first, numbers).tolist()
            warning = (
                f"there are {len(run)} angles for {len(numbers)} files, so the files' numbers, counted from {first}, "
                f"choose among them. The projections {spans(missing)} are missing."
            )
            yield Match(run.start + numbers - first, "by the files' numbers", warning)


def _nearest(degrees: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """Return the row nearest to each wanted angle, if all are there but for rounding."""
    order = np.argsort(degrees)
    rows = order[np.searchsorted((degrees[order][1:] + degrees[order][:-1]) / 2, wanted)]
    rounding = 0.5 if (wanted == wanted.round()).all() else 0.05
    return rows if np.abs(degrees[rows] - wanted).max() <= 1.01 * rounding else None
