"""Join a sidecar and its images into a scan, and refuse them where they contradict each other."""

import math
import re
from pathlib import Path, PurePath

import numpy as np

from ..arrays import Frames
from ..images.binary import stated_binary
from ..images.folders import images_in
from ..images.stacks import read_images
from ..options import Options, clear_obstacles
from ..raw import PROJECTIONS, AngleList, RawScan, ScanError, Series, listing
from .detector_pose import add_pose, set_upright
from .projection_files import find_images, other_parts, views_of_images
from .sidecar import Sidecar
from .vendors import find_sidecar, is_sidecar, several_scans, sidecars_in


def read_scanner(path: Path, options: Options) -> RawScan | None:
    """Read the scan whose sidecar or folder is `path`, or return None if no scanner wrote that."""
    if path.is_dir() and {file.name.casefold() for file in sidecars_in(path)} & (options.get("ignore_fields") or set()):
        return None
    path, dataset = _narrowed(path, options.get("dataset"))
    if (sidecar := find_sidecar(path, dataset)) is None:
        return None
    if path.is_dir() and dataset is None and len(parts := other_parts(sidecar)) > 1:
        raise several_scans(path, parts)
    warnings = clear_obstacles(sidecar.obstacles, options)
    files = find_images(sidecar, dataset)
    images = read_images(files, stated_binary(options))
    files, warnings = images.files, warnings + images.warnings
    raw = RawScan(f"{sidecar.vendor} scan", images.data, [*files, sidecar.path], PROJECTIONS, warnings=warnings)
    if len(raw.data.shape) != 3:
        raise ScanError(f"{sidecar.path} describes {len(sidecar.degrees)} projections, but only {files[0]} is there.")
    raw.obstacles, raw.turns_object, raw.pitch = images.obstacles, sidecar.turns_object, sidecar.pitch
    raw.found["sidecar"] = sidecar.path.name
    raw.found["dataset"] = files[0].name + f" to {files[-1].name}, {len(files)} files" * (len(files) > 1)
    raw.found |= {f"sidecar's {key}": value for key, value in sidecar.stated.items()}
    if sidecar.parts > 1:
        raw.warnings.append(
            f"this is one of {sidecar.parts} scans at different heights. --join or join_scans joins them."
        )
    _add_dimensions(raw, sidecar, options)
    views = _add_angles(raw, sidecar, files) if options.get("angles") is None else _number_views(raw, sidecar, files)
    _add_shifts(raw, sidecar, views)
    _add_fields(raw, sidecar)
    set_upright(raw, sidecar, re.findall(r"\w+", (options.get("layout") or "").lower()))
    add_pose(raw, sidecar)
    return raw


def _narrowed(path: Path, dataset: str | None) -> tuple[Path, str | None]:
    """Return the sidecar or the scanner's folder within `path` that is meant, and what `dataset` has left to choose."""
    if not path.is_dir():
        return path, dataset
    if dataset is not None:
        first, *rest = PurePath(dataset).parts or (".",)
        if is_sidecar(path / dataset):
            return path / dataset, None
        if (path / first).is_dir() and not sidecars_in(path) and sidecars_in(path / first):
            return path / first, "/".join(rest) or None
    elif not sidecars_in(path):
        folders = sorted(inner for inner in path.iterdir() if inner.is_dir() and inner.name[0] != ".")
        scans = [inner for inner in folders if sidecars_in(inner)]
        if scans and not any(len(images_in(other, None)) > 1 for other in {path, *folders} - set(scans)):
            if len(scans) > 1:
                raise several_scans(path, [inner.name for inner in scans])
            return scans[0], None
    return path, dataset


def _add_dimensions(raw: RawScan, sidecar: Sidecar, options: Options) -> None:
    distances = {"source_to_origin": sidecar.source_to_origin, "source_to_detector": sidecar.source_to_detector}
    if sidecar.magnification < 1 and all(options.get(key) is None for key in distances):
        raise ScanError(
            f"{sidecar.path} puts the detector {sidecar.source_to_detector:g} mm from the source, in front of the "
            f"object at {sidecar.source_to_origin:g} mm. Correct it, or copy it from the scanner again."
        )
    raw.geometry = {"unit": "mm", **{key: value for key, value in distances.items() if math.isfinite(value)}}
    *_, rows, bins = raw.data.shape
    if pitch := sidecar.pitches.get((rows, bins)) or sidecar.pitches.get(None):
        raw.geometry["bin_size"] = pitch[1]
        if not np.isclose(*pitch):
            raw.geometry["row_size"] = pitch[0]
    elif options.get("bin_size") is None:
        sizes = " or ".join(f"{shape[0]} × {shape[1]}" for shape in sidecar.pitches if shape)
        raise ScanError(
            f"{sidecar.path} describes images of {sizes} pixels, but {raw.files[0].name} has {rows} × {bins}. "
            "If they were binned or cropped, give their bin_size= (--bin-size) in mm."
        )


def _add_angles(raw: RawScan, sidecar: Sidecar, files: list[Path]) -> np.ndarray:
    """Give each image its angle, and return which of the sidecar's views they are."""
    if not np.ptp(sidecar.degrees):
        raise ScanError(f"{sidecar.path} gives all views the same angle. Give angles= (--angles).")
    frames = raw.data.shape[0]
    views = views_of_images(sidecar, files, frames)
    raw.warnings += sidecar.angle_warnings
    if len(views) < frames:
        raw.data = Frames(raw.data, np.arange(len(views)))
        raw.assumed["last image"] = "left out, since it only closes the scan"
    if len(missing := np.setdiff1d(np.arange(views[-1]), views)):
        raw.warnings.append(
            f"{sidecar.path.name} describes {len(sidecar.degrees)} projections, but {len(missing)} are missing: "
            f"views {listing(missing)}, counted from 0. The others keep their true angles."
        )
    origin = (sidecar.angle_file or sidecar.path).name
    raw.lists[origin], raw.angles = AngleList(sidecar.degrees[views], "degrees", origin), [origin]
    raw.files += [sidecar.angle_file] if sidecar.angle_file else []
    return views


def _number_views(raw: RawScan, sidecar: Sidecar, files: list[Path]) -> np.ndarray:
    """Return which of the sidecar's views the images are, and note that for the angles that the user gives."""
    frames = raw.data.shape[0]
    try:
        views = views_of_images(sidecar, files, frames)
    except ScanError:
        return np.arange(frames)
    raw.has_closing_view = len(views) < frames
    views = np.append(views, views[-1] + 1 + np.arange(frames - len(views)))
    if len(files) == frames:
        raw.series = Series(tuple(file.name for file in files), views, None)
    return views


def _add_shifts(raw: RawScan, sidecar: Sidecar, views: np.ndarray) -> None:
    """A view that closes the scan may have no shift of its own."""
    is_own = "bin_size" in raw.geometry and (sidecar.parts == 1 or raw.files[0].name.startswith(sidecar.prefix))
    if sidecar.shifts is not None and len(sidecar.shifts.pixels) and is_own:
        raw.shifts = sidecar.shifts._replace(pixels=sidecar.shifts.pixels.take(views, 0, mode="clip"))


def _add_fields(raw: RawScan, sidecar: Sidecar) -> None:
    for role, files in ("flats", sidecar.flats), ("darks", sidecar.darks):
        if files:
            setattr(raw, role, read_images(files).data)
            raw.found[role] = ", ".join(file.name for file in files)
            raw.files += files
    # Images in floating point may have been through other software since.
    if raw.data.dtype.kind != "f":
        raw.kind = "intensity"
        if sidecar.open_beam and 0 < sidecar.open_beam <= np.iinfo(raw.data.dtype).max:
            raw.flats, raw.found["flats"] = np.asarray(sidecar.open_beam), f"the level {sidecar.open_beam:g}"
