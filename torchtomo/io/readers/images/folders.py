"""Scans in image files: a folder of projections, or one TIFF, with the flats and darks around them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from natsort import natsorted, ns

from ...units import in_degrees
from ..raw import PROJECTIONS, RawScan, ScanError, Series, listing
from ..roles import role_of_name, role_of_words, words
from ..text.mdoc import apply_mdoc, mdoc_beside
from .binary import Binary
from .dicom import is_dicom
from .names import pattern_of, read_names, spans, split_last_number, step_of
from .stacks import BINARY_SUFFIXES, IMAGE_SUFFIXES, TIFF_SUFFIXES, read_images
from .tiff import read_tiff_file

_Finder = Callable[[Path], list[Path]]


def read_tiff(path: Path, dataset: str | None) -> RawScan:
    raw = read_tiff_file(path)
    if len(raw.data.shape) == 3:
        if mdoc := mdoc_beside(path):
            apply_mdoc(raw, mdoc, rows_rise=False)
        _borrow_fields(raw, path.parent, tiffs_in, None)
    return raw


def read_folder(path: Path, dataset: str | None, binary: Binary | None = None) -> RawScan:
    """Read the series of numbered files in a folder or one below it. `dataset` is a pattern that chooses the files."""
    chosen = None
    if dataset is not None:
        chosen = images_in(path / dataset, binary) if (path / dataset).is_dir() else in_order(list(path.glob(dataset)))
    finder = _finder_of(chosen[0]) if chosen else _likeliest_finder(path, binary)
    series = _series(path, finder)
    roles = _roles(series)
    candidates = [pattern for pattern in series if roles[pattern] is None]
    numbered = [pattern for pattern in candidates if len(series[pattern]) > 1] or candidates
    if dataset is not None:
        if not (files := chosen or []):
            raise FileNotFoundError(
                f"no file in {path} matches {dataset!r}. It holds {listing(series) or 'no images'}."
            )
    elif len(numbered) == 1:
        files = series[numbered[0]]
    elif numbered:
        raise ScanError(
            f"the projections in {path} may be any of {listing(numbered)}. Choose with dataset= (--dataset)."
        )
    else:
        raise FileNotFoundError(
            f"{path} holds no TIFF projections, nor images of another kind. "
            "Name the scan's file, or the folder of its images."
        )

    raw = read_images(files, binary)
    raw.format = "folder of TIFFs" if raw.format == "TIFF" else f"folder of {raw.format} files"
    if len(files) > 1:
        files = [*raw.files]
        _read_series(raw, files, [file for pattern in series if roles[pattern] for file in series[pattern]])
        if mdoc := mdoc_beside(files[0].parent):
            apply_mdoc(raw, mdoc, rows_rise=files[0].suffix.lower() == ".mrc")
    raw.usual_order = raw.usual_order or PROJECTIONS
    raw.found["dataset"] = _span(files)
    if dataset is None and (others := [pattern for pattern in candidates if pattern not in numbered]):
        raw.assumed["not projections"] = listing(others)
    for role in ("flats", "darks"):
        fields = [file for pattern in series if roles[pattern] == role for file in series[pattern]]
        if fields := in_order(list(set(fields) - set(files))):
            setattr(raw, role, read_images(fields, binary).data)
            raw.found[role] = _span(fields)
            raw.files += fields
    _borrow_fields(raw, path.parent, finder, binary)
    return raw


def tiffs_in(folder: Path) -> list[Path]:
    return _files_in(TIFF_SUFFIXES, folder)


def images_in(folder: Path, binary: Binary | None) -> list[Path]:
    """Return a folder's images of the format that is the likeliest to hold measurements."""
    return next(filter(None, (finder(folder) for finder in _finders(binary))), [])


def in_order(files: list[Path]) -> list[Path]:
    """Sort so that 2 comes before 10, and drop hidden files, such as those that macOS leaves on other disks."""
    files = [file for file in files if not file.name.startswith(".") and file.is_file()]
    # In "tilt_-20.5" the dash is a sign, but in "tilt-20" it may be a mere separator.
    dashes = {len(re.findall(r"-\d", file.name)) for file in files}
    signed = len(dashes) > 1 or any(re.search(r"(?:^|[_ ])-\d", file.name) for file in files)
    decimal = any(re.search(r"\d\.\d", file.stem) for file in files)
    algorithm = (ns.SIGNED if signed else ns.DEFAULT) | (ns.FLOAT | ns.NOEXP if decimal else ns.DEFAULT)
    return natsorted(files, key=lambda file: str(file.with_suffix("")), alg=algorithm | ns.IGNORECASE)


def _files_in(suffixes: tuple[str, ...], folder: Path) -> list[Path]:
    return in_order([file for file in folder.iterdir() if file.suffix.lower() in suffixes])


def _bare_dicoms_in(folder: Path) -> list[Path]:
    """Return the DICOM files that have no suffix, or only the end of a dotted number."""
    files = in_order([file for file in folder.iterdir() if re.fullmatch(r"[.\d]*", file.suffix)])
    return [file for file in files if file.name != "DICOMDIR" and is_dicom(file)]


def _finders(binary: Binary | None) -> Iterator[_Finder]:
    if binary is not None:
        yield partial(_files_in, (*BINARY_SUFFIXES, ".dat", ".img"))
        return
    yield from (partial(_files_in, suffixes) for suffixes in (*IMAGE_SUFFIXES, BINARY_SUFFIXES))
    yield _bare_dicoms_in


def _finder_of(file: Path) -> _Finder:
    suffix = file.suffix.lower()
    if re.fullmatch(r"[.\d]*", suffix):
        return _bare_dicoms_in
    return partial(_files_in, next((suffixes for suffixes in IMAGE_SUFFIXES if suffix in suffixes), (suffix,)))


def _likeliest_finder(folder: Path, binary: Binary | None) -> _Finder:
    """Return what finds the first format that has a series of projections, or else the first that has any image."""
    fallback = None
    for finder in _finders(binary):
        series = _series(folder, finder)
        for files in [series[pattern] for pattern, role in _roles(series).items() if role is None]:
            is_tiff = files[0].suffix.lower() in TIFF_SUFFIXES
            if len(files) > 1 or (is_tiff and _is_stack(files[0])):
                return finder
            fallback = fallback or finder
    return fallback or tiffs_in


def _is_stack(tiff: Path) -> bool:
    try:
        return len(read_tiff_file(tiff).data.shape) == 3
    except ScanError:  # such as a photograph of the sample
        return False


def _roles(series: dict[str, list[Path]]) -> dict[str, str | None]:
    # A word that every series has is the sample's name, even if it is "flat".
    names = {pattern: words(pattern.rpartition(".")[0] or pattern) for pattern in series}
    shared = set.intersection(*names.values()) if names else set()
    return {pattern: role_of_words(names[pattern] - shared) for pattern in series}


def _stem(file: Path) -> str:
    return file.name if file.suffix[1:].isdecimal() else file.stem


def _series(folder: Path, finder: _Finder) -> dict[str, list[Path]]:
    """Group the files whose names differ only in their numbers, under a pattern that matches them."""
    series = defaultdict(list)
    for inner in [folder, *sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")]:
        for file in finder(inner):
            name = pattern_of(stem := _stem(file)) + file.name.removeprefix(stem).lower()
            series[(inner / name).relative_to(folder).as_posix()].append(file)
    for pattern, files in list(series.items()):
        # A last number that starts again, as in scan1_000 and scan2_000, marks another scan.
        stems, counters = zip(*(split_last_number(_stem(file)) for file in files), strict=True)
        if 1 < len(set(stems)) < len(set(counters)) < len(files):
            del series[pattern]
            for stem, file in zip(stems, files, strict=True):
                series[file.with_stem(stem).relative_to(folder).as_posix()].append(file)
    return dict(series)


def _borrow_fields(raw: RawScan, folder: Path, finder: _Finder, binary: Binary | None) -> None:
    """Take the flats and darks that raw counts lack from a folder around them, if name and size leave no doubt."""
    if raw.data.dtype.kind == "f":
        return
    for role in ("flats", "darks"):
        if getattr(raw, role) is not None:
            continue
        folders = [path for path in sorted(folder.iterdir()) if role_of_name(path.name) == role and path.is_dir()]
        files = [file for file in finder(folder) if role_of_name(file.stem) == role]
        files = [file for file in files + [file for path in folders for file in finder(path)] if file != raw.files[0]]
        if files and read_images(files[:1], binary).data.shape[-2:] == raw.data.shape[-2:]:
            setattr(raw, role, read_images(files, binary).data)
            raw.assumed[role] = f"{_span(files)}, in {files[0].parent}; {role}= (--{role}) gives others"
            raw.files += files


def _read_series(raw: RawScan, files: list[Path], fields: list[Path]) -> None:
    """Note the files' numbers and angles, and warn of those that are missing. `fields` are the flats and darks."""
    numbers, angles = read_names([_stem(file) for file in files])
    # Headers that count on across a gap in the names, or the reverse, were only numbered again.
    if raw.numbers is not None and (
        numbers is None
        or (np.diff(numbers) < 0).any()
        or step_of(numbers) is None
        or np.ptp(raw.numbers) > np.ptp(numbers)
    ):
        numbers = raw.numbers
    if numbers is not None and (step := step_of(numbers)):
        missing = np.setdiff1d(np.arange(numbers.min(), numbers.max(), step), numbers)
        others = {int(last) for file in fields if (last := split_last_number(_stem(file))[1].lstrip("-+")).isdecimal()}
        if len(missing) and others >= set(missing) and others.isdisjoint(numbers):
            numbers = numbers.argsort().argsort()  # the flats and darks were counted along with the projections
        elif len(missing):
            before, after = (
                files[np.where(side, np.abs(numbers - missing[0]), np.inf).argmin()]
                for side in (numbers < missing[0], numbers > missing[0])
            )
            raw.warnings.append(
                f"{len(missing)} of the numbered files {'is' if len(missing) == 1 else 'are'} missing: "
                f"{spans(missing.tolist(), step)}. The first gap is between {before.name} and {after.name}."
                + " The other views keep their own angles."
                * (raw.data.shape[0] == len(files))
            )
    if raw.data.shape[0] == len(files):
        if angles is not None:
            raw.add_record("names", angles)
        own = next((record for record in raw.records if not record.is_doubtful), None)
        raw.series = Series(tuple(file.name for file in files), numbers, own and in_degrees(own.values, own.unit))


def _span(files: list[Path]) -> str:
    return files[0].name if len(files) == 1 else f"{len(files)} files, {files[0].name} to {files[-1].name}"
