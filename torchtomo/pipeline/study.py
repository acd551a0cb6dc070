"""How few views are enough for a part, judged against the result of its full scan."""

import csv
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..arguments import check_count
from ..files import replacing, write_whole
from ..metrics import mcc
from ..scans import Scan
from ..verdict import Verdict
from .reconstruction import Reconstruction
from .run import reconstruct

TABLE, PLOT = "study.csv", "study.png"

_COUNTS = (4, 6, 8, 12, 20, 32)


class Trial(NamedTuple):
    """The result from so many views. The errors are shares of the object's pixels in the result from all views."""

    views: int
    wrong: float
    expected_wrong: float | None
    mcc: float
    volume_error: float
    seconds: float
    warnings: int
    verdict: Verdict | None


def choose_counts(counts: Sequence[int] | None, n_views: int) -> list[int]:
    """Return the numbers of views to try. Beyond half of all, a result would mostly be compared with itself."""
    most = n_views // 2
    chosen = sorted({check_count("each of --counts", count, 2) for count in counts or _COUNTS})
    if chosen[-1 if counts else 0] > most:
        raise ValueError(
            f"a study compares few views with a full scan, which needs at least twice as many. This scan has {n_views} "
            f"views, so --counts can go up to {most}."
        )
    return [count for count in chosen if count <= most]


def trials(
    few_views: Callable[[int], Scan], counts: Sequence[int], reference: Reconstruction, **options: Any
) -> Iterator[Trial]:
    """Reconstruct the scan of each number of views with these options, and take nothing else from the `reference`."""
    if reference.verdict == "failed":
        raise ValueError(f"the result of the full scan failed, so it cannot judge others. {reference.reasons[0]}")
    truth = reference.labels
    if truth is None or not (solid := int((truth > 0).sum())):
        raise ValueError("the full scan shows no material to compare with. Check the scan with `torchtomo info`.")

    def trial(count: int) -> Trial:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = reconstruct(few_views(count), **options)
        assert result.labels is not None
        labels, expected = result.labels.to(truth.device), result.report["expected_wrong_pixels"]
        if reference.unseen is not None:  # where the full scan has nothing to compare with
            labels = labels * (reference.unseen == 0)
        return Trial(
            result.report["beam"]["n_views"],
            int((labels != truth).sum()) / solid,
            expected and expected / solid,
            float(mcc(labels.reshape(1, -1) > 0, truth.reshape(1, -1) > 0)),
            int((labels > 0).sum()) / solid - 1,
            result.report["seconds"],
            len(result.warnings),
            result.verdict,
        )

    return map(trial, counts)


def check_folder(folder: Path, overwrite: bool, files: Sequence[str] = (TABLE, PLOT)) -> None:
    """Refuse a folder that these files cannot be written to, before any work."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} is a file. Name a folder.")
    if not overwrite and (taken := [file for file in files if (folder / file).exists()]):
        raise FileExistsError(f"{folder} already holds {', '.join(taken)}. Name another folder, or use --overwrite.")


def save_study(folder: Path, rows: Sequence[Trial], n_views: int) -> None:
    """Write the table and its plot."""
    from matplotlib.figure import Figure

    folder.mkdir(parents=True, exist_ok=True)
    text = io.StringIO()
    cells = ([f"{cell:.5g}" if isinstance(cell, float) else cell for cell in row] for row in rows)
    csv.writer(text).writerows([Trial._fields, *cells])
    write_whole(folder / TABLE, text.getvalue().encode())

    figure = Figure(figsize=(6, 4), layout="constrained")
    axis, views = figure.subplots(), [row.views for row in rows]
    axis.plot(views, [100 * row.wrong for row in rows], "o-", label=f"unlike the result from {n_views} views")
    if rows[0].expected_wrong is not None:
        expected = [100 * (row.expected_wrong or 0) for row in rows]
        axis.plot(views, expected, "s--", label="expected from the few views alone")
    for verdict, marker, colour in ("doubtful", "o", "goldenrod"), ("failed", "X", "red"):
        if marked := [(row.views, 100 * row.wrong) for row in rows if row.verdict == verdict]:
            axis.plot(*zip(*marked, strict=True), marker, color=colour, markersize=11, label=verdict, clip_on=False)
    axis.set(xscale="log", xlabel="views", ylabel="wrong pixels, % of the object", ylim=(0, None))
    axis.set_xticks(views, map(str, views))
    axis.minorticks_off()
    axis.grid(alpha=0.3)
    axis.legend()
    with replacing(folder / PLOT) as stream:
        figure.savefig(stream, format="png", dpi=130)
