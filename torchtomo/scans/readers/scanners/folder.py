"""Join a sidecar and its images into a scan, and refuse them where they contradict each other."""

from pathlib import Path

import numpy as np

from ..arrays import Frames
from ..images.binary import stated_binary
from ..images.stacks import read_images
from ..options import Options
from ..raw import PROJECTIONS, AngleList, RawScan, ScanError, listing
from .images import find_images, views_of_images
from .sidecar import Sidecar
from .turned import is_upright, turned
from .vendors import find_sidecar


def read_scanner(path: Path, options: Options) -> RawScan | None:
    """Read the scan whose sidecar or folder is `path`, or return None if no scanner wrote that."""
    if (sidecar := find_sidecar(path)) is None:
        return None
    files = find_images(sidecar, options.get("dataset"))
    images = read_images(files, stated_binary(options))
    files, warnings = images.files, images.warnings + sidecar.warnings
    raw = RawScan(f"{sidecar.vendor} scan", images.data, [*files, sidecar.path], warnings=warnings)
    if len(raw.data.shape) != 3:
        raise ScanError(f"{sidecar.path} describes {len(sidecar.degrees)} projections, but only {files[0]} is there.")
    raw.order = PROJECTIONS
    raw.found["sidecar"] = sidecar.path.name
    raw.found["dataset"] = files[0].name + f" to {files[-1].name}, {len(files)} files" * (len(files) > 1)
    raw.found |= {f"sidecar's {key}": value for key, value in sidecar.stated.items()}
    _add_geometry(raw, sidecar, options)
    if options.get("angles") is None:
        _add_angles(raw, sidecar, files)
    _add_fields(raw, sidecar)
    if options.get("layout") is None:
        _set_upright(raw, sidecar)
    return raw


def _add_geometry(raw: RawScan, sidecar: Sidecar, options: Options) -> None:
    if sidecar.source_to_detector < sidecar.source_to_origin:
        raise ScanError(
            f"{sidecar.path} puts the detector {sidecar.source_to_detector:g} mm from the source, in front of the "
            f"object at {sidecar.source_to_origin:g} mm. Correct it, or copy it from the scanner again."
        )
    raw.geometry = {"unit": "mm", "source_to_origin": sidecar.source_to_origin}
    raw.geometry["source_to_detector"] = sidecar.source_to_detector
    *_, rows, bins = raw.data.shape
    if pitch := sidecar.pitches.get((rows, bins)) or sidecar.pitches.get(None):
        raw.geometry["bin_size"], raw.hints = pitch[1], sidecar.hints
        if not np.isclose(*pitch):
            raw.geometry["row_size"] = pitch[0]
    elif options.get("bin_size") is None:
        sizes = " or ".join(f"{shape[0]} × {shape[1]}" for shape in sidecar.pitches if shape)
        raise ScanError(
            f"{sidecar.path} describes images of {sizes} pixels, but {raw.files[0].name} has {rows} × {bins}. "
            "If they were binned or cropped, give their bin_size= (--bin-size) in mm."
        )


def _add_angles(raw: RawScan, sidecar: Sidecar, files: list[Path]) -> None:
    if not np.ptp(sidecar.degrees):
        raise ScanError(f"{sidecar.path} gives all views the same angle. Give angles= (--angles).")
    frames = raw.data.shape[0]
    views = views_of_images(sidecar, files, frames)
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


def _set_upright(raw: RawScan, sidecar: Sidecar) -> None:
    if not sidecar.quarter_turns and not any(sidecar.flips):
        return
    if sidecar.quarter_turns % 2 and is_upright(raw.data):
        raw.assumed["orientation"] = "as stored: the sidecar would turn the images, but their axis is already upright"
        return
    for name in ("data", "flats", "darks"):
        if (array := getattr(raw, name)) is not None and array.shape:
            setattr(raw, name, turned(array, sidecar.flips, sidecar.quarter_turns))
    if sidecar.quarter_turns % 2 and "row_size" in raw.geometry:
        raw.geometry["row_size"], raw.geometry["bin_size"] = raw.geometry["bin_size"], raw.geometry["row_size"]
    flips = [f"{name} reversed, " for name, flip in zip(("rows", "bins"), sidecar.flips, strict=True) if flip]
    raw.found["orientation"] = f"{''.join(flips)}turned {90 * sidecar.quarter_turns}° clockwise"
