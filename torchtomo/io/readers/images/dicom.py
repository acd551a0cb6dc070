"""Projections in DICOM files, of one frame or many, read with pydicom."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Frames, Stack
from ..limits import check_shape
from ..orientation import pixel_aspect
from ..raw import PROJECTIONS, Array, RawScan, ScanError, parsing, require
from .dicom_values import first, linear_values

_WHAT = "a DICOM file"
_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_DEFERRED_BYTES = 2**16
# Angiography's name for each field, then radiotherapy's.
_AT_DETECTOR = ("ImagerPixelSpacing", "ImagePlanePixelSpacing")
_TO_DETECTOR = ("DistanceSourceToDetector", "RTImageSID")
_TO_AXIS = ("DistanceSourceToIsocenter", "DistanceSourceToPatient", "RadiationMachineSAD")
_ANGLE = ("PositionerPrimaryAngle", "GantryAngle")
# Each with the options that take its place.
_UNAPPLIED = {
    "PositionerSecondaryAngle": ("lean",),
    "PositionerSecondaryAngleIncrement": (),
    "DetectorPrimaryAngle": (),
    "DetectorSecondaryAngle": ("tilt",),
    "TableVerticalIncrement": (),
    "TableLateralIncrement": (),
    "TableLongitudinalIncrement": ("rise",),
}
_SLACK = 0.5  # degrees or mm in any of those, as a C-arm's own reading wavers by
_VALUE_GROUPS = (
    "PixelValueTransformationSequence",
    "FramePixelDataPropertiesSequence",
    "PixelIntensityRelationshipLUTSequence",
)


@dataclass(frozen=True)
class _Frames:
    """Frames that are decoded one at a time."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        from pydicom.pixels import iter_pixels

        indices = range(self.shape[0])[key[0]] if len(self.shape) == 3 else [0]
        with parsing(self.path, _WHAT), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frames = [frame[key[-2:]].astype(self.dtype) for frame in iter_pixels(self.path, indices=indices)]
        return np.stack(frames) if len(self.shape) == 3 else frames[0]


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def read_dicom(path: Path, dataset: str | None) -> RawScan:
    pydicom = require("pydicom", path, "dicom")
    with parsing(path, _WHAT), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scanners write headers that are readable but break the standard
        header = pydicom.dcmread(path, defer_size=_DEFERRED_BYTES)
        shared, frames = (list(header.get(f"{name}FunctionalGroupsSequence", [])) for name in ("Shared", "PerFrame"))
        places, data = _places(header, [*frames[:1], *shared]), _pixels(path, header)
        raw = RawScan("DICOM", data, [path])
        if len(data.shape) == 3 and any(
            one.get(name) != frames[0].get(name) for one in frames for name in _VALUE_GROUPS
        ):
            if len(frames) != data.shape[0]:
                raise ScanError(f"{path} has {data.shape[0]} frames, but describes {len(frames)}. Export it again.")
            parts = ((Frames(data, np.array([n])), _places(header, [one, *shared])) for n, one in enumerate(frames))
            raw.data = Stack(tuple(linear_values(raw, *part) for part in parts))
        else:
            raw.data = linear_values(raw, data, places)
        raw.usual_order = PROJECTIONS if len(data.shape) == 3 else None
        if (number := _number(places, "InstanceNumber")) is not None:
            raw.numbers = np.array([int(number)])
        raw.add_angles("the DICOM headers", _angles(header, data.shape[0] if len(data.shape) == 3 else 1))
        _read_geometry(raw, places)
        _read_receptor(raw, places)
        _check(raw, header, _places(header, [*frames, *shared]))
    return raw


def _places(header: Any, groups: list[Any]) -> list[Any]:
    """Return all that may hold a field. Enhanced files keep the same fields in groups, one level down."""
    return [header, *groups, *(item for group in groups for one in group if one.VR == "SQ" for item in one.value)]


def _pixels(path: Path, header: Any) -> Array:
    from pydicom.pixels import get_decoder
    from pydicom.pixels.utils import get_expected_length, pixel_dtype

    if not any(name in header for name in _PIXELS):
        raise ScanError(f"{path} is truncated, or a DICOM file without an image. Name the folder of the projections.")
    if header.get("SamplesPerPixel", 1) != 1 or header.get("PhotometricInterpretation") == "PALETTE COLOR":
        raise ScanError(f"{path} is a colour image. Save it in shades of grey.")
    frames = int(header.get("NumberOfFrames") or 1)
    shape = (frames, header.Rows, header.Columns)[frames == 1 :]
    check_shape(path, shape)
    syntax = header.file_meta.TransferSyntaxUID
    if syntax.is_compressed and not (decoder := get_decoder(syntax)).is_available:
        raise ScanError(
            f"{path} is compressed with {syntax.name}. Save it without compression, or install one of pydicom's "
            f"decoders: {'; '.join(decoder.missing_dependencies)}."
        )
    if not (syntax.is_compressed or syntax.is_deflated):
        name = next(name for name in _PIXELS if name in header)
        start = header.get_item(name, keep_deferred=True).value_tell
        if start + get_expected_length(header) > path.stat().st_size:
            raise ScanError(f"{path} is truncated: its header claims the shape {shape}. Copy it again.")
    return _Frames(path, shape, pixel_dtype(header, as_float="PixelData" not in header).newbyteorder("="))


def _angles(header: Any, frames: int) -> np.ndarray:
    groups = header.get("PerFrameFunctionalGroupsSequence", [])
    each = [_number(group.get("PositionerPositionSequence", []), *_ANGLE) for group in groups]
    if each and None not in each:
        return np.array(each)
    if len(vector := _numbers([header], "FramePrimaryAngleVector")):
        return vector
    start, increments = _numbers([header], *_ANGLE), _numbers([header], "PositionerPrimaryAngleIncrement")
    if not len(start) or not len(increments):
        return start
    # One increment is the step between frames, and several are each frame's distance from the first angle.
    return start[0] + (increments * np.arange(frames) if len(increments) == 1 else increments)


def _read_geometry(raw: RawScan, places: list[Any]) -> None:
    at_detector, anywhere = _numbers(places, *_AT_DETECTOR), _numbers(places, "PixelSpacing")
    sides = at_detector if len(at_detector) == 2 else anywhere
    if len(sides) != 2 or sides.min() <= 0:
        if len(ratio := _numbers(places, "PixelAspectRatio")) == 2 and ratio.min() > 0:
            raw.set_pixel(None, ratio[0] / ratio[1])
        sides = np.zeros(2)
    height, width = map(float, sides)
    raw.set_pixel(width, height, "mm")
    to_axis, to_detector = _number(places, *_TO_AXIS) or 0, _number(places, *_TO_DETECTOR) or 0
    if "bin_size" in raw.geometry and 0 < to_axis <= to_detector:
        # Without a spacing at the detector, one that was calibrated holds at the object.
        is_at_axis = len(at_detector) != 2 and any("PixelSpacingCalibrationType" in place for place in places)
        scale = 1.0 if is_at_axis else to_axis / to_detector
        raw.set_pixel(width * scale, height * scale, "mm")
        raw.set_point_source(to_axis, to_detector)
    elif to_axis or to_detector:
        advice = "A point source needs both distances and the pixel size."
        raw.refuse("DistanceSourceToDetector", "the source's distance", "source_to_origin", "beam", advice=advice)


def _read_receptor(raw: RawScan, places: list[Any]) -> None:
    """Radiotherapy's receptor has x to the right and y up, as seen from the source (IEC 61217)."""
    if first(places, "FieldOfViewHorizontalFlip") == "YES":
        raw.flipped, raw.found["mirrored"] = {"bins"}, "the bins are reversed, to undo FieldOfViewHorizontalFlip"
    if "source_to_origin" not in raw.geometry:
        return
    if angle := ((_number(places, "XRayImageReceptorAngle") or 0) + 180) % 360 - 180:
        raw.hints["roll"] = angle
    if len(place := _numbers(places, "XRayImageReceptorTranslation")) == 3:
        *_, rows, bins = raw.data.shape
        width = float(raw.geometry["bin_size"])
        axis, row = (bins - 1) / 2 - place[0] / width, (rows - 1) / 2 + place[1] / width / pixel_aspect(raw.geometry)
        raw.hints |= {"axis": axis} if place[0] and 0 <= axis <= bins - 1 else {}
        raw.hints |= {"central_row": row} if place[1] else {}


def _check(raw: RawScan, header: Any, places: list[Any]) -> None:
    for name, options in _UNAPPLIED.items():
        if (most := max(np.abs(_numbers([place], name)).max(initial=0) for place in places)) > _SLACK:
            raw.refuse(name, f"a {name} of {most:g}", *options)
        elif most:
            raw.ignore(f"the {name} of {most:g}")
    if "AXIAL" in header.get("ImageType", "") or "ConvolutionKernel" in header:
        raw.warnings.append("the DICOM headers are those of reconstructed slices, and not of projections.")


def _numbers(places: list[Any], *names: str) -> np.ndarray:
    """Return the values of the first of these fields that has any."""
    return np.empty(0) if (value := first(places, *names)) is None else np.array(value, float).ravel()


def _number(places: list[Any], *names: str) -> float | None:
    return next(map(float, _numbers(places, *names)), None)
