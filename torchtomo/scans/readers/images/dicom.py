"""Projections in DICOM files, of one frame or many, read with pydicom."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Calibrated
from ..limits import check_shape
from ..raw import PROJECTIONS, Array, RawScan, ScanError, parsing, require

_WHAT = "a DICOM file"
_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_DEFERRED_BYTES = 2**16
# Angiography's name for each field, then radiotherapy's.
_AT_DETECTOR = ("ImagerPixelSpacing", "ImagePlanePixelSpacing")
_TO_DETECTOR = ("DistanceSourceToDetector", "RTImageSID")
_TO_AXIS = ("DistanceSourceToIsocenter", "DistanceSourceToPatient", "RadiationMachineSAD")
_ANGLE = ("PositionerPrimaryAngle", "GantryAngle")
_IGNORED = (
    "PositionerSecondaryAngle",
    "PositionerSecondaryAngleIncrement",
    "DetectorPrimaryAngle",
    "DetectorSecondaryAngle",
    "XRayImageReceptorAngle",
    "XRayImageReceptorTranslation",
    "TableVerticalIncrement",
    "TableLateralIncrement",
    "TableLongitudinalIncrement",
)
_IGNORED_SEQUENCES = ("ModalityLUTSequence", "PixelIntensityRelationshipLUTSequence")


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
        groups = [
            *header.get("SharedFunctionalGroupsSequence", []),
            *header.get("PerFrameFunctionalGroupsSequence", [])[:1],
        ]
        # Enhanced files keep the same fields in groups, one level down.
        places = [header, *(item for group in groups for one in group if one.VR == "SQ" for item in one.value)]
        data = _pixels(path, header)
        slope, intercept = _number(places, "RescaleSlope") or 1.0, _number(places, "RescaleIntercept") or 0.0
        raw = RawScan("DICOM", Calibrated.linear(data, slope, intercept), [path])
        raw.usual_order = PROJECTIONS if len(data.shape) == 3 else None
        if (number := _number(places, "InstanceNumber")) is not None:
            raw.numbers = np.array([int(number)])
        raw.add_angles("the DICOM headers", _angles(header, data.shape[0] if len(data.shape) == 3 else 1))
        _read_geometry(raw, places)
        _warn(raw, header, places)
    return raw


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
    first, increments = _numbers([header], *_ANGLE), _numbers([header], "PositionerPrimaryAngleIncrement")
    if not len(first) or not len(increments):
        return first
    # One increment is the step between frames, and several are each frame's distance from the first angle.
    return first[0] + (increments * np.arange(frames) if len(increments) == 1 else increments)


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
        raw.ignore(
            "the source's distance", "A point source needs both distances and the pixel size: give them as options."
        )


def _warn(raw: RawScan, header: Any, places: list[Any]) -> None:
    for name in _IGNORED:
        if _numbers(places, name).any():
            raw.ignore(name)
    for name in _IGNORED_SEQUENCES:
        if any(name in place for place in places):
            raw.ignore(name, "The stored values may not be linear in the counts.")
    if (relationship := header.get("PixelIntensityRelationship") or "LIN") != "LIN":
        raw.ignore(
            f"the PixelIntensityRelationship {relationship}",
            "The values are not linear in the counts: export the projections without processing.",
        )
    elif header.get("PixelIntensityRelationshipSign") == -1:
        raw.ignore("the PixelIntensityRelationshipSign -1", "The values fall as the counts rise: invert them first.")
    if "AXIAL" in header.get("ImageType", "") or "ConvolutionKernel" in header:
        raw.warnings.append("the DICOM headers are those of reconstructed slices, and not of projections.")


def _numbers(places: list[Any], *names: str) -> np.ndarray:
    """Return the values of the first of these fields that has any."""
    for value in (place.get(name) for name in names for place in places):
        if value is not None and value != "":
            return np.array(value, float).ravel()
    return np.empty(0)


def _number(places: list[Any], *names: str) -> float | None:
    return next(map(float, _numbers(places, *names)), None)
