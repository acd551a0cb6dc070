"""Scans in TIFF files: a folder of projections, or one file, with the flats and darks around them."""

import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

from natsort import natsorted, ns

from .arrays import Stack
from .raw import PROJECTIONS, Array, RawScan, ScanError, listing
from .roles import role_of_name, role_of_words, words
from .tiff import open_tiff, tiff_geometry

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")


def read_tiff(path: Path, dataset: str | None) -> RawScan:
    data = open_tiff(path)
    raw = RawScan("TIFF", data, [path], geometry=tiff_geometry(path))
    if len(data.shape) == 3:
        raw.usual_order = PROJECTIONS
        _borrow_fields(raw, path.parent)
    return raw


def read_folder(path: Path, dataset: str | None) -> RawScan:
    """Read the series of numbered files in a folder or one below it. `dataset` is a pattern that chooses the files."""
    series = _series(path)
    # A word that every series has is the sample's name, even if it is "flat".
    names = {pattern: words(pattern.rpartition(".")[0]) for pattern in series}
    shared = set.intersection(*names.values()) if names else set()
    roles = {pattern: role_of_words(names[pattern] - shared) for pattern in series}
    candidates = [pattern for pattern in series if roles[pattern] is None]
    numbered = [pattern for pattern in candidates if len(series[pattern]) > 1] or candidates
    if dataset is not None:
        files = tiffs_in(path / dataset) if (path / dataset).is_dir() else in_order(list(path.glob(dataset)))
        if not files:
            raise FileNotFoundError(f"no file in {path} matches {dataset!r}. It holds {listing(series) or 'no TIFFs'}.")
    elif len(numbered) == 1:
        files = series[numbered[0]]
    elif numbered:
        raise ScanError(
            f"the projections in {path} may be any of {listing(numbered)}. Choose with dataset= (--dataset)."
        )
    else:
        raise FileNotFoundError(f"{path} holds no TIFF projections. Name the scan's file, or the folder of its images.")

    data = open_tiffs(files)
    raw = RawScan("folder of TIFFs", data, [*files], usual_order=PROJECTIONS, geometry=tiff_geometry(files[0]))
    raw.found["dataset"] = _span(files)
    raw.warnings += _gaps(files)
    if dataset is None and (others := [pattern for pattern in candidates if pattern not in numbered]):
        raw.assumed["not projections"] = listing(others)
    for role in ("flats", "darks"):
        fields = [file for pattern in series if roles[pattern] == role for file in series[pattern]]
        if fields := in_order(list(set(fields) - set(files))):
            setattr(raw, role, open_tiffs(fields))
            raw.found[role] = _span(fields)
            raw.files += fields
    _borrow_fields(raw, path.parent)
    return raw


def tiffs_in(folder: Path) -> list[Path]:
    return in_order([file for file in folder.iterdir() if file.suffix.lower() in (".tif", ".tiff")])


def in_order(files: list[Path]) -> list[Path]:
    """Sort so that 2 comes before 10, and drop hidden files, such as those that macOS leaves on other disks."""
    files = [file for file in files if not file.name.startswith(".") and file.is_file()]
    # In "tilt_-20.5" the dash is a sign, but in "tilt-20" it may be a mere separator.
    dashes = {len(re.findall(r"-\d", file.name)) for file in files}
    signed = len(dashes) > 1 or any(re.search(r"(?:^|[_ ])-\d", file.name) for file in files)
    decimal = any(re.search(r"\d\.\d", file.stem) for file in files)
    algorithm = (ns.SIGNED if signed else ns.DEFAULT) | (ns.FLOAT | ns.NOEXP if decimal else ns.DEFAULT)
    return natsorted(files, key=lambda file: str(file.with_suffix("")), alg=algorithm | ns.IGNORECASE)


def open_tiffs(files: list[Path]) -> Array:
    parts = [open_tiff(file) for file in files]
    for file, part in zip(files, parts, strict=True):
        if part.shape[-2:] != parts[0].shape[-2:]:
            raise ScanError(
                f"{file} has images of shape {part.shape[-2:]}, but {files[0].name} has {parts[0].shape[-2:]}. "
                "Move it away, or choose the files with a pattern in dataset= (--dataset)."
            )
    return parts[0] if len(parts) == 1 else Stack(tuple(parts))


def _series(folder: Path) -> dict[str, list[Path]]:
    """Group the files whose names differ only in their numbers, under a pattern that matches them."""
    series = defaultdict(list)
    for inner in [folder, *sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")]:
        for file in tiffs_in(inner):
            name = _NUMBER.sub("*", file.stem) + file.suffix.lower()
            series[(inner / name).relative_to(folder).as_posix()].append(file)
    for pattern, files in list(series.items()):
        # A last number that starts again, as in scan1_000 and scan2_000, marks another scan.
        stems = [re.sub(r"\d+(?=\D*$)", "*", file.stem) for file in files]
        counters = {tuple(re.findall(r"\d+", file.stem)[-1:]) for file in files}
        if 1 < len(set(stems)) < len(counters) < len(files):
            del series[pattern]
            for stem, file in zip(stems, files, strict=True):
                series[file.with_stem(stem).relative_to(folder).as_posix()].append(file)
    return dict(series)


def _borrow_fields(raw: RawScan, folder: Path) -> None:
    """Take the flats and darks that raw counts lack from a folder around them, if name and size leave no doubt."""
    if raw.data.dtype.kind == "f":
        return
    for role in ("flats", "darks"):
        if getattr(raw, role) is not None:
            continue
        folders = [path for path in sorted(folder.iterdir()) if role_of_name(path.name) == role and path.is_dir()]
        files = [file for file in tiffs_in(folder) if role_of_name(file.stem) == role]
        files = [file for file in files + [file for path in folders for file in tiffs_in(path)] if file != raw.files[0]]
        if files and open_tiff(files[0]).shape[-2:] == raw.data.shape[-2:]:
            setattr(raw, role, open_tiffs(files))
            raw.assumed[role] = f"{_span(files)}, in {files[0].parent}; {role}= (--{role}) gives others"
            raw.files += files


def _gaps(files: list[Path]) -> list[str]:
    """Warn of a jump in the files' numbers, after which a range of angles would no longer fit the views."""
    numbers = [int(found[-1]) for file in files if (found := re.findall(r"\d+", file.stem))]
    steps = [after - before for before, after in pairwise(numbers)]
    jumps = [index for index, step in enumerate(steps) if step > 1]
    if not jumps or len(numbers) < len(files) or min(steps) < 1 or steps.count(1) < 0.75 * len(steps):
        return []
    return [
        f"the numbers of the projections jump between {files[jumps[0]].name} and {files[jumps[0] + 1].name}. "
        "If files are missing, the angles must be those of the files that are left."
    ]


def _span(files: list[Path]) -> str:
    return files[0].name if len(files) == 1 else f"{len(files)} files, {files[0].name} to {files[-1].name}"
