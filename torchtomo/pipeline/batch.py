"""Inspect many parts against one model, into a folder that keeps the work of a run that died."""

import hashlib
import json
import os
import re
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from ..files import replacing, write_table, write_whole
from ..geometry import Mesh
from ..inspection.models import ModelLike, read_model
from ..inspection.physics import Physics
from ..inspection.run import inspect
from ..inspection.storage import RECORD, read_record, read_versioned, save_inspection
from ..inspection.tolerances import Limits, LimitsLike, read_limits
from ..scans import Scan, preprocess, read_scan
from .cluster import check_cluster, connect
from .plain import plain

TABLE, INDEX = "parts.csv", "batch.json"

_FORMAT, _VERSION = "torchtomo-batch", 1
_LOCK = "batch.lock"
_CALIBRATION_TRIES = 3  # parts that are inspected one by one, in the hope of a sound one
_LONGEST_NAME = 120  # bytes
# The fit finds the geometry on the model, far better than a few views alone can. And a pore may look like a ring.
_LEFT_TO_THE_FIT = dict.fromkeys(("find_axis", "check_geometry", "align_views", "rings", "pad"), False)


class Part(NamedTuple):
    """One row of ``parts.csv``. Lengths are in `unit`, and what is not known is None.

    Attributes
    ----------
    name : str
        That of the part's folder in the output, which `Inspection.load` opens.
    outcome : {"pass", "fail", "undecided", "error"} or None
        "error" if the scan could not be inspected, and None without limits.
    verdict : {"sound", "doubtful", "failed"}
    defects : int
    largest_defect : float
        The diameter of the largest.
    porosity, lowest_deviation, highest_deviation, least_wall : float
        The last three are over the surface that the views see.
    unit : str
    reason, warnings : str
        Why the part did not pass or its result is not sound, and what else is worth knowing.
    scan : str
        Its path.

    Examples
    --------
    >>> Part("0042", "error", reason="the file is truncated").verdict is None
    True
    """

    name: str
    outcome: str | None
    verdict: str | None = None
    defects: int | None = None
    largest_defect: float | None = None
    porosity: float | None = None
    lowest_deviation: float | None = None
    highest_deviation: float | None = None
    least_wall: float | None = None
    unit: str | None = None
    reason: str = ""
    warnings: str = ""
    scan: str = ""


def inspect_batch(
    scans: Iterable[Scan | str | os.PathLike[str]],
    model: ModelLike,
    output: str | os.PathLike[str],
    *,
    limits: LimitsLike | None = None,
    model_unit: str | None = None,
    calibration: Any = None,
    reading: Mapping[str, Any] | None = None,
    preprocessing: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    on_part: Callable[[Part], object] | None = None,
) -> list[Part]:
    """Inspect each scan as `inspect` does, and write a folder for each part and ``parts.csv`` with a row for each.

    The first sound part calibrates the others. A scan that cannot be inspected gets the outcome "error", and the batch
    goes on. Repeating the call, also with more scans, inspects only what is not finished.

    Parameters
    ----------
    scans : iterable of paths or Scans
    model, limits, model_unit
        As for `inspect`.
    output : path
    calibration : optional
        That of an `Inspection`, or the folder of an earlier part or batch.
    reading, preprocessing : dict, optional
        Options of `read_scan` and `preprocess`. The corrections of the geometry, rings and padding are off by default.
        One number for `binning` merges rows and bins alike.
    overwrite : bool
        Inspect every scan anew, in place of an earlier batch in `output`.
    workers, scheduler
        A local Dask cluster or a running one, as for `reconstruct`.
    on_part : callable, optional
        It is given each `Part` when that is finished.

    Returns
    -------
    list of Part
        In the order of `scans`.

    Examples
    --------
    >>> import tempfile, trimesh
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [part.outcome for part in inspect_batch(["lost.h5"], trimesh.creation.box(), folder)]
    ['error']
    """
    check_cluster(scheduler, workers, output)
    folder = Path(output).expanduser().resolve()
    others = [folder, limits, *(model if isinstance(model, list | tuple) else [model]), *(reading or {}).values()]
    sources = _sources([scans] if isinstance(scans, Scan | str | os.PathLike) else scans, others)
    job = _Job(
        read_model(model, unit=model_unit),
        None if limits is None else read_limits(limits),
        dict(reading or {}),
        _LEFT_TO_THE_FIT | dict(preprocessing or {}),
        _calibration(calibration),
        folder,
    )
    with _claimed(folder), connect(scheduler, workers) as cluster:
        index = _index(job, sources, overwrite)
        job = replace(job, batch=index["batch"], calibration=index["calibration"])
        names, parts = index["names"], _finished(job, index["names"])
        waiting, tries = list(sources), 0
        try:
            while waiting:
                size = 1 if job.calibration is None and tries < _CALIBRATION_TRIES else len(waiting)
                calls = [partial(job.run, sources[key], key, names[key]) for key in waiting[:size]]
                for part, fitted in cluster.map(calls) if cluster else (call() for call in calls):
                    if fitted and part.verdict == "sound" and size == 1 and job.calibration is None:
                        job = replace(job, calibration=fitted)
                        write_whole(folder / INDEX, json.dumps(index | {"calibration": fitted}, indent=1).encode())
                    parts[part.name], tries = part, tries + (part.verdict == "doubtful")
                    if on_part:
                        on_part(part)
                del waiting[:size]
        finally:
            with replacing(folder / TABLE) as stream:
                write_table(stream, Part._fields, (parts[name] for name in names.values() if name in parts))
    return [parts[names[key]] for key in sources]


@dataclass(frozen=True)
class _Job:
    """What any process needs to inspect one part of a batch."""

    model: tuple[Mesh, ...]
    limits: Limits | None
    reading: dict[str, Any]
    preprocessing: dict[str, Any]
    calibration: dict[str, Any] | None
    folder: Path
    batch: str = ""  # tells this batch's records from those that it replaces

    def plan(self) -> dict[str, Any]:
        """Return what all parts of a batch must share."""
        digest = hashlib.sha256()
        for mesh in self.model:
            digest.update(mesh.vertices.tobytes() + mesh.faces.tobytes() + str(mesh.unit).encode())
        options = {"reading": self.reading, "preprocessing": self.preprocessing, "calibration": self.calibration}
        return plain({"model": digest.hexdigest(), "limits": self.limits and self.limits.as_dict(), **options})

    def record(self, name: str) -> dict[str, Any] | None:
        """Return a part's record, if this batch has finished it."""
        record = read_record(self.folder / name) if (self.folder / name / RECORD).exists() else None
        return record if record and record["source"].get("batch") == self.batch else None

    def run(self, source: Scan | Path, key: str, name: str) -> tuple[Part, dict[str, Any] | None]:
        """Return a part's row, and the calibration that it had."""
        if not (self.folder / INDEX).exists():
            raise FileNotFoundError(f"a worker cannot see {self.folder}. Workers need the output at the same path.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the record has them
                record = self._inspect(source, key, name)
        except Exception as error:
            if os.environ.get("TORCHTOMO_TRACEBACK"):
                raise
            is_expected = isinstance(error, ImportError | OSError | TypeError | ValueError)
            reason = str(error) if is_expected else f"unexpected {type(error).__name__}: {error}"
            return Part(name, "error", reason=reason, scan=key), None
        return _row(record, key, name), record["calibration"]

    def _inspect(self, source: Scan | Path, key: str, name: str) -> dict[str, Any]:
        began = time.monotonic()
        scan = source if isinstance(source, Scan) else read_scan(source, **self.reading)
        # Noise makes one detector row tell a scan from any other, wherever and whenever its files were copied.
        row = scan.load(scan.n_slices // 2, scan.n_slices // 2 + 1).sinogram
        digest = hashlib.sha256(row.detach().cpu().mul(1000).round().numpy().tobytes()).hexdigest()
        if record := self.record(name):
            if record["source"]["digest"] != digest:
                raise FileExistsError(
                    f"the scan has changed since {self.folder / name} was made from it. Delete that folder to inspect "
                    "it again, or give the scan another name."
                )
            return record
        options = dict(self.preprocessing)
        if isinstance(binning := options.get("binning"), int):
            options["binning"] = (binning, binning)  # the fit is for square pixels
        scan = preprocess(scan, **options)
        found = inspect(
            scan, self.model, limits=self.limits, calibration=self.calibration, model_unit=self.model[0].unit
        )
        about: dict[str, Any] = {
            "name": name,
            "scan": key,
            "model": [mesh.name for mesh in self.model],
            "assumed": scan.assumed,
        }
        about |= {"limits": self.limits and self.limits.as_dict(), "preprocessing": plain(scan.steps)}
        about |= {"seconds": round(time.monotonic() - began, 2), "digest": digest, "batch": self.batch}
        return save_inspection(found, self.folder / name, True, about)


def _sources(scans: Iterable[Any], others: Iterable[Any]) -> dict[str, Scan | Path]:
    """Return the scans by what identifies them. A pattern may also have matched the `others`, which are left out."""
    skipped = {os.path.realpath(os.path.expanduser(path)) for path in others if isinstance(path, str | os.PathLike)}
    sources: dict[str, Scan | Path] = {}
    for number, scan in enumerate(scans, 1):
        if isinstance(scan, Scan):
            key = str(scan.files[0]) if scan.files else f"part-{number}"
            sources[f"{key} ({number})" if key in sources else key] = scan
        elif os.path.realpath(path := Path(os.path.abspath(Path(scan).expanduser()))) not in skipped:
            sources[str(path)] = path
    if not sources:
        raise ValueError("there is no scan to inspect. Name at least one, other than the model and the output.")
    return sources


def _calibration(given: Any) -> dict[str, Any] | None:
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        record = read_versioned(path / INDEX, _FORMAT, _VERSION) if (path / INDEX).exists() else read_record(path)
        if not record["calibration"] or record.get("verdict") == "failed":
            raise ValueError(f"{path} has no calibration to take, since no part of it was measured soundly.")
        return record["calibration"]
    return given and (Physics.from_dict(given) if isinstance(given, Mapping) else given).to_dict()


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} is a file. Name a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / _LOCK, timeout=0).acquire()
    except Timeout:
        raise FileExistsError(f"another run is writing to {folder}. Wait for it, or name another folder.") from None
    with held:
        yield


def _index(job: _Job, keys: Iterable[str], overwrite: bool) -> dict[str, Any]:
    """Begin a batch or take one up, and give each new scan a folder's name that nothing else has."""
    path, plan = job.folder / INDEX, job.plan()
    index = {"format": _FORMAT, "format_version": _VERSION, "batch": uuid.uuid4().hex, "plan": plan}
    index |= {"calibration": job.calibration, "names": {}}
    if path.exists():
        earlier = read_versioned(path, _FORMAT, _VERSION)
        changed = [key for key in plan if plan[key] != earlier["plan"].get(key)]
        if not overwrite and not changed:
            index = earlier
        elif not overwrite and _finished(replace(job, batch=earlier["batch"]), earlier["names"]):
            raise FileExistsError(
                f"{job.folder} holds a batch that differs in its {', '.join(changed)}. Name another folder, or "
                "inspect every part anew with overwrite=True (--overwrite)."
            )
        index["names"] = earlier["names"]
    elif (job.folder / TABLE).exists() and not overwrite:
        raise FileExistsError(f"{job.folder} already holds a {TABLE} that is no batch's. Name another folder.")
    names: Any = index["names"]
    taken = {name.casefold() for name in (*names.values(), *os.listdir(job.folder), TABLE, INDEX)}
    for key in keys:
        if key not in names:
            names[key] = next(name for name in _names(Path(key)) if name.casefold() not in taken)
            taken.add(names[key].casefold())
    write_whole(path, json.dumps(index, indent=1).encode())
    return index


def _names(path: Path) -> Iterator[str]:
    """Yield names for a scan's folder, the plainest first."""
    stem = path.name if path.is_dir() else path.stem
    for name in chain([stem, f"{path.parent.name}-{stem}"], (f"{number}-{stem}" for number in count(2))):
        name = os.fsencode(name)[:_LONGEST_NAME].decode(errors="ignore")
        yield re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", name).strip(". ") or "part"


def _finished(job: _Job, names: Mapping[str, str]) -> dict[str, Part]:
    return {name: _row(record, key, name) for key, name in names.items() if (record := job.record(name))}


def _row(record: Mapping[str, Any], key: str, name: str) -> Part:
    diameters = [row["diameter"] for row in record["defects"]]
    figures = {
        "defects": len(diameters),
        "largest_defect": max(diameters, default=None),
        "porosity": record["porosity"],
    }
    figures |= {field: record["summary"][field] for field in ("lowest_deviation", "highest_deviation", "least_wall")}
    reasons = dict.fromkeys([*record["outcome_reasons"] * (record["outcome"] != "pass"), *record["reasons"]])
    part = Part(name, record["outcome"], record["verdict"], unit=record["unit"], reason=" ".join(reasons), scan=key)
    part = part._replace(warnings=" ".join(record["warnings"]))
    return part if part.verdict == "failed" else part._replace(**figures)
