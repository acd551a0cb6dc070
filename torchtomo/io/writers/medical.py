"""NRRD and NIfTI files, uncompressed and of three axes.

ITK and 3D Slicer find each voxel at its x, y and z in the beam's coordinates, in mm if the unit is a length.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry import Grid
from ..units import convert, length_unit
from .pictures import palette

_ITK_TO_NIFTI = np.diag([-1.0, -1, 1, 1])  # ITK's x and y point left and back, and NIfTI's right and ahead
_DIRECTIONS = np.diag([1.0, -1, -1, 1])  # of columns, rows and slices
_NIFTI_HEADER = 352  # bytes
_LONGEST_NIFTI_AXIS = 2**15 - 1
_NRRD_TYPES = {"float": "<f4", "uint8": "u1"}
_NRRD_SPACES = {"left-posterior-superior": _ITK_TO_NIFTI, "right-anterior-superior": np.eye(4)}


def is_medical(path: Path) -> bool:
    return not {".nrrd", ".nii"}.isdisjoint(path.suffixes[-2:])


def create_medical(path: Path, dtype: np.dtype, grid: Grid, unit: str | None, materials: int) -> None:
    """Create an empty file. One of several `materials` holds labels."""
    affine = _DIRECTIONS * [*grid.spacing[::-1], 1]
    affine[:3, 3] = [float(centres[0]) for centres in grid.centres()]
    affine[:3] *= convert(1.0, unit, "mm")
    header = _nrrd_header if ".nrrd" in path.suffixes else _nifti_header
    start = header(grid.shape[::-1], dtype, affine, length_unit(unit) is not None, materials)
    with path.open("wb") as file:
        file.write(start)
        file.truncate(len(start) + math.prod(grid.shape) * dtype.itemsize)


def medical_offset(path: Path) -> int:
    """Return where the voxels of a file of ours begin."""
    if ".nrrd" not in path.suffixes:
        return _NIFTI_HEADER
    return _read_nrrd_header(path)[1]


def read_medical(path: Path, slices: slice = slice(None)) -> np.ndarray:
    """Return (slices, rows, cols), also of a file that another program has saved with its axes in another order."""
    return np.array(_open(path)[0].dataobj[:, :, slices].T, order="C")


def medical_grid(path: Path) -> tuple[Grid, str | None]:
    image, unit = _open(path)
    affine = _ITK_TO_NIFTI @ image.affine
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    if not np.allclose(affine[:3, :3] / sizes, _DIRECTIONS[:3, :3], atol=1e-4):
        raise ValueError("its axes are oblique. Resample it along x, y and z.")
    centre = affine @ [*(np.array(image.shape) - 1) / 2, 1]
    return Grid(image.shape[::-1], sizes[::-1].tolist(), tuple(centre[:3].tolist())), unit


def _nrrd_header(sizes: tuple[int, ...], dtype: np.dtype, affine: np.ndarray, is_mm: bool, materials: int) -> bytes:
    """pynrrd writes a header only together with all the data, so here it only formats the values."""
    import nrrd

    fields = {
        "type": {np.dtype(code): name for name, code in _NRRD_TYPES.items()}[dtype],
        "dimension": 3,
        "space": "left-posterior-superior",
        "sizes": nrrd.format_number_list(np.array(sizes)),
        "space directions": nrrd.format_matrix(affine[:3, :3].T + 0),
        "kinds": "domain domain domain",
        "endian": "little",
        "encoding": "raw",
        "space origin": nrrd.format_vector(affine[:3, 3]),
    }
    lines = ["NRRD0004", *(f"{name}: {value}" for name, value in fields.items())]
    lines += ['space units: "mm" "mm" "mm"'] * is_mm
    for label in range(1, materials):
        segment = {
            "ID": f"material-{label}",
            "Name": f"material {label}",
            "LabelValue": label,
            "Layer": 0,
            "Color": " ".join(f"{part / 255:.3f}" for part in palette("viridis", materials)[label]),
            "Extent": " ".join(f"0 {size - 1}" for size in sizes),
        }
        lines += [f"Segment{label - 1}_{name}:={value}" for name, value in segment.items()]
    return "\n".join([*lines, "\n"]).encode()


def _nifti_header(sizes: tuple[int, ...], dtype: np.dtype, affine: np.ndarray, is_mm: bool, materials: int) -> bytes:
    import nibabel

    if max(sizes) > _LONGEST_NIFTI_AXIS:
        raise ValueError(
            f"NIfTI holds up to {_LONGEST_NIFTI_AXIS:,} voxels along an axis, not {max(sizes):,}. Use nrrd."
        )
    header: Any = nibabel.Nifti1Header(endianness="<")
    header.set_data_shape(sizes)
    header.set_data_dtype(dtype)
    header.set_data_offset(_NIFTI_HEADER)
    header.set_qform(_ITK_TO_NIFTI @ affine, "scanner")
    header.set_sform(_ITK_TO_NIFTI @ affine, "scanner")
    header.set_xyzt_units("mm" if is_mm else "unknown")
    header.set_intent("label" if materials else "none")
    return header.binaryblock.ljust(_NIFTI_HEADER, b"\0")


def _read_nrrd_header(path: Path) -> tuple[dict[str, Any], int]:
    import nrrd

    with path.open("rb") as file:
        return nrrd.read_header(file), file.tell()


def _open(path: Path) -> tuple[Any, str | None]:
    """Return nibabel's image with our order of the axes, which reads voxels when they are asked for, and its unit."""
    import nibabel
    import nrrd
    from nibabel.orientations import io_orientation, ornt_transform

    image: Any
    try:
        if ".nrrd" in path.suffixes:
            header, offset = _read_nrrd_header(path)
            if header["dimension"] != 3:
                raise ValueError("it does not have three axes. If segments overlap, export them as one label map.")
            if (header["encoding"], header.get("endian")) == ("raw", "little") and header["type"] in _NRRD_TYPES:
                voxels = np.memmap(path, _NRRD_TYPES[header["type"]], "r", offset, tuple(header["sizes"]), "F")
            else:
                voxels = nrrd.read(str(path))[0]
            affine = nibabel.affines.from_matvec(header["space directions"].T, header["space origin"])
            image = nibabel.spatialimages.SpatialImage(voxels, _NRRD_SPACES[header["space"]] @ affine)
            unit = header.get("space units", [None])[0]
        else:
            image = nibabel.Nifti1Image.from_file_map({"image": nibabel.FileHolder(str(path))})
            unit = image.header.get_xyzt_units()[0]
    except (nrrd.NRRDError, nibabel.spatialimages.HeaderDataError, nibabel.wrapstruct.WrapStructError) as error:
        raise ValueError(str(error)) from error
    turn = ornt_transform(io_orientation(image.affine), io_orientation(_ITK_TO_NIFTI @ _DIRECTIONS))
    return image.as_reoriented(turn), length_unit(unit)
