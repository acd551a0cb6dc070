"""The output folder: it shows a whole result or the earlier one, and keeps the work of a run that died.

A run works in ``torchtomo-unfinished/<digest of its plan>/``. Only when every chunk is there do its files move up into
the folder, the report last. So a folder that has a report has a whole result.
"""

import errno
import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..files import write_whole
from ..io.writers import SUFFIXES, is_zarr
from .chunks import Memory, format_bytes
from .products.files import is_product, write_products
from .report import REPORT, read_report, report_bytes
from .stores import DTYPES, SEGMENTS, START, FileStore, bytes_of, receipts

UNFINISHED = "torchtomo-unfinished"

# Of an unfinished run. In 1 Zarr arrays were plain, and up to 2 grids had no centre and some scanners the other hand.
VERSION = 3
_OME_ZARR = 2  # the first version that had it
PLAN = "plan.json"
_ARRAYS = {name + suffix for name in DTYPES for suffix in SUFFIXES.values()} | {SEGMENTS}
_NO_SPACE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def check_format(format: str) -> None:
    if format not in SUFFIXES:
        raise ValueError(f"format= (--format) must be one of {', '.join(SUFFIXES)}, but it is {format!r}.")


@contextmanager
def open_store(
    folder: Path,
    plan: dict[str, Any],
    *,
    format: str,
    overwrite: bool,
    inputs: Sequence[Path] = (),
    products: Iterable[str] = (),
) -> Iterator[FileStore]:
    """Claim `folder`, and yield the store of the run that `plan` identifies, with the chunks it has already finished.

    `plan` is JSON-ready and has the keys "arrays" (their names) and "grid" (as in the report). The caller fills the
    store and calls `publish`. `inputs` are files that the result must not replace, and `products` those that it will
    have beside its arrays and its report. The plan of an earlier release keeps its version until the run is finished.
    """
    check_format(format)
    folder = folder.expanduser().resolve()
    version = max(plan.get("format_version", VERSION), _OME_ZARR)
    plan = json.loads(json.dumps({**plan, "format": format, "format_version": version}))
    digest = hashlib.sha256(json.dumps(plan, sort_keys=True).encode()).hexdigest()[:16]
    *batch, rows, cols = plan["grid"]["shape"]
    shape = (prod(batch), rows, cols) if batch else (rows, cols)
    store = FileStore(folder / UNFINISHED / digest, tuple(plan["arrays"]), shape, format, plan.get("hounsfield"))
    with _explain_full_disk(folder), _claim(folder):
        _check_result(folder, [*store.files.values(), *products], overwrite, inputs)
        _migrate(store, plan)
        _check_other_runs(store, plan, overwrite)
        if not (store.path / PLAN).exists():
            _begin(store, plan)
        yield store


def unfinished_runs(folder: Path) -> dict[Path, dict[str, Any]]:
    """Return the folders and the plans of the runs that were cut short in an output folder."""
    return {path.parent: json.loads(path.read_bytes()) for path in folder.expanduser().glob(f"{UNFINISHED}/*/{PLAN}")}


def publish(store: FileStore, report: dict[str, Any], mesh: str | None = None, memory: Memory = None) -> dict[str, Any]:
    """Move a full store's files into the output folder, in place of an earlier result. Return the stored report."""
    folder = store.path.parent.parent
    report = write_products(store, report, mesh, memory)
    write_whole(store.partial(REPORT), report_bytes(report))
    new = [*_entries(report["files"].values()), REPORT]
    earlier = store.path / "earlier"
    earlier.mkdir()
    for file in [REPORT, *sorted({*new, *_earlier_files(folder)} - {REPORT})]:
        if os.path.lexists(folder / file):
            (folder / file).rename(earlier / file)
    for file in new:
        store.partial(file).rename(folder / file)
    return report


@contextmanager
def _claim(folder: Path) -> Iterator[None]:
    """Hold the folder against other runs. Before and after, put in order what a run left there."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} is a file. Name a folder.")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    unfinished = folder / UNFINISHED
    unfinished.mkdir(parents=True, exist_ok=True)
    lock = FileLock(unfinished / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FileExistsError(
            f"another run is writing to {folder}. Wait for it, or name another folder. If none is running on any "
            f"machine, the lock is stale: delete {lock.lock_file} and repeat the command. Finished slices are kept."
        ) from None
    try:
        _tidy(unfinished)
        yield
    finally:
        try:
            _tidy(unfinished)
        finally:
            lock.release()
        if not _runs(unfinished):
            shutil.rmtree(unfinished, ignore_errors=True)
            with suppress(OSError):  # they stay unless they are empty
                for path in created:
                    path.rmdir()


def _entries(files: Iterable[str]) -> list[str]:
    """Return the files that lie in the folder itself. The others move with those that hold them."""
    return [file for file in files if "/" not in file]


def _runs(unfinished: Path) -> list[Path]:
    return [path for path in unfinished.iterdir() if path.is_dir()]


def _tidy(unfinished: Path) -> None:
    """Undo a publication that was cut short, and delete the runs that are published or have nothing to resume."""
    for run in _runs(unfinished):
        if not (run / PLAN).exists() or not (receipts(run) or (run / START).exists()):
            _discard(run)
        elif (run / "earlier").exists():
            if (run / f"{REPORT}.partial").exists():
                _take_back(run, unfinished.parent)
            else:
                _discard(run)


def _take_back(run: Path, folder: Path) -> None:
    for file in _entries(json.loads((run / f"{REPORT}.partial").read_bytes())["files"].values()):
        if not (run / f"{file}.partial").exists():
            (folder / file).rename(run / f"{file}.partial")
    for path in sorted((run / "earlier").iterdir(), key=lambda path: path.name == REPORT):
        path.rename(folder / path.name)
    (run / "earlier").rmdir()


def _discard(run: Path) -> None:
    (run / PLAN).unlink(missing_ok=True)  # first, so that a half-deleted run is never resumed
    shutil.rmtree(run, ignore_errors=True)


def _earlier_files(folder: Path) -> set[str]:
    """Return the files that the folder's report, if it is one of ours, names as its own."""
    try:
        return {file for file in read_report(folder)["files"].values() if file in _ARRAYS or is_product(file)}
    except (OSError, ValueError):
        return set()


def _check_result(folder: Path, new: Sequence[str], overwrite: bool, inputs: Sequence[Path]) -> None:
    files = {REPORT, *_entries(new), *_earlier_files(folder)}
    taken = sorted(file for file in files if os.path.lexists(folder / file))
    for path in map(Path.resolve, inputs):
        if path.parent == folder and path.name in taken:
            raise FileExistsError(f"the result would replace its own input, {path}. Name another output folder.")
    if taken and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {', '.join(taken)}. "
            "Name another folder, or replace the result with overwrite=True (--overwrite)."
        )
    for file in taken:
        if (folder / file).is_dir() and not is_zarr(folder / file):
            raise IsADirectoryError(f"{folder / file} is a folder and no result. Move it, or name another output.")


def _migrate(store: FileStore, plan: dict[str, Any]) -> None:
    """Take up the work of a run of format version 1 that had the same plan, as far as its plan went."""
    for run in _runs(store.path.parent):
        other = json.loads((run / PLAN).read_bytes())
        if run == store.path or (other.get("format_version"), plan["format_version"]) != (1, _OME_ZARR):
            continue
        if any(plan.get(key) != other[key] for key in other.keys() - {"format_version"}):
            continue
        if store.format == "zarr":
            if not (store.path / PLAN).exists():
                _begin(store, plan)
            store.take_over(run)
            _discard(run)
        elif not store.path.exists():
            run.rename(store.path)
            write_whole(store.path / PLAN, json.dumps(plan).encode())


def _check_other_runs(store: FileStore, plan: dict[str, Any], overwrite: bool) -> None:
    for run in _runs(store.path.parent):
        if run == store.path:
            continue
        other = json.loads((run / PLAN).read_bytes())
        is_earlier = other.get("format_version") in range(VERSION)
        if not overwrite and (receipts(run) or not is_earlier):
            keys = [key for key in plan | other if key != "format_version" and (key in other or not is_earlier)]
            changed = [key for key in keys if not _agrees(plan.get(key), other.get(key))]
            differences = ", ".join(changed or ["readings" if is_earlier else "format"]).replace("given", "options")
            again = "" if other.get("format_version") == VERSION else " with the torchtomo that began it"
            why = " This version may read or align the scan otherwise, even as its mirror image." * is_earlier
            raise FileExistsError(
                f"{store.path.parent.parent} holds an unfinished run that differs in its {differences}.{why} "
                f"Repeat its command{again} to resume it, or discard it with overwrite=True (--overwrite)."
            )
        _discard(run)


def _agrees(ours: Any, theirs: Any) -> bool:
    """Compare two entries of plans. A grid may have gained keys since the other was written."""
    return ours == theirs or (isinstance(ours, dict) and "shape" in ours and (theirs or {}).items() <= ours.items())


def _begin(store: FileStore, plan: dict[str, Any]) -> None:
    needed = bytes_of(store.shape, store.names)
    free = shutil.disk_usage(store.path.parent).free
    if needed > free and store.format != "zarr":  # which is compressed
        raise OSError(
            f"the result needs {format_bytes(needed)}, but the disk of {store.path.parent.parent} has "
            f"{format_bytes(free)} free. Make room, or name a folder on another disk."
        )
    store.path.mkdir()
    store.create(plan["grid"], plan.get("materials") or 0)
    write_whole(store.path / PLAN, json.dumps(plan).encode())


@contextmanager
def _explain_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
        raise OSError(
            error.errno,
            f"the disk is full ({os.strerror(error.errno)}) and the result in {folder} is not finished. "
            "Make room and repeat the command: finished slices are kept.",
        ) from error
