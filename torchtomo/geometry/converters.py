"""Exchange geometries with ASTRA and sinograms with scikit-image. Neither package is imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import check_count
from . import astra3d, astra_volumes
from .beam import Beam
from .beam3d import Beam3D
from .fan import FanBeam
from .grid import Grid
from .parallel import ParallelBeam
from .values import as_float, as_table, on_cpu
from .vector import VectorBeam

_ASTRA_TYPES = ("parallel", "fanflat", "parallel_vec", "fanflat_vec")


def from_astra(
    projection_geometry: Mapping[str, Any], volume_geometry: Mapping[str, Any]
) -> tuple[Beam | Beam3D, Grid]:
    """Return the beam and grid of ASTRA's geometry dictionaries. Images, volumes and their data need no conversion.

    A 3D geometry gives a `VectorBeam3D`, turned by 180° about x: in ASTRA's volumes y and z rise with the row and the
    slice, and in ours they fall.

    Parameters
    ----------
    projection_geometry : dict
        From ``astra.create_proj_geom``: parallel, fanflat, parallel3d or cone, or the ``_vec`` form of one.
    volume_geometry : dict
        From ``astra.create_vol_geom``, or from a data object's ``get_geometry``. Its window gives the grid's centre and
        the sides of its pixels.

    Examples
    --------
    >>> rays = {"type": "parallel", "DetectorWidth": 0.5, "DetectorCount": 6, "ProjectionAngles": [0.0, 1.0]}
    >>> from_astra(rays, {"GridRowCount": 2, "GridColCount": 3})
    (ParallelBeam(2 views, n_bins=6, bin_size=0.5, offset=0.0), Grid(shape=(2, 3), pixel_size=1.0))
    """
    try:
        ndim = _count_axes(projection_geometry["type"], volume_geometry)
        beam = _astra_beam(projection_geometry) if ndim == 2 else astra3d.read(projection_geometry)
        return beam, astra_volumes.read(volume_geometry, ndim)
    except KeyError as key:
        raise ValueError(
            f"the geometry has no entry {key}. Pass ASTRA's projection geometry first, then its volume geometry."
        ) from None


def to_astra(beam: Beam | Beam3D, grid: Grid) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return ASTRA's projection and volume geometry dictionaries, for the same arrays.

    A beam with an offset is given as vectors. So is a 3D beam, turned by 180° about x as in `from_astra`.

    Examples
    --------
    >>> rays, pixels = to_astra(ParallelBeam([0.0], 4, offset=0.5), Grid((2, 3)))
    >>> rays["type"], pixels["option"]["WindowMaxX"]
    ('parallel_vec', 1.5)
    """
    if beam.ndim != grid.ndim:
        raise ValueError(f"a {type(beam).__name__} needs a grid of {beam.ndim} axes, but this has shape {grid.shape}.")
    if isinstance(beam, Beam3D):
        return astra3d.write(beam), astra_volumes.write(grid)
    if isinstance(beam, FanBeam) and beam.detector == "arc":
        raise ValueError("ASTRA has no arc detector. Resample the sinogram to a flat one first.")
    rays: dict[str, Any] = {"DetectorCount": beam.n_bins}
    if isinstance(beam, VectorBeam) or as_float(beam.offset) != 0:
        beam = _as_vectors(beam)
        rays |= {"type": "fanflat_vec" if beam.kind == "fan" else "parallel_vec", "Vectors": _array(beam.vectors)}
    else:
        rays |= {"type": "parallel", "DetectorWidth": as_float(beam.bin_size), "ProjectionAngles": _array(beam.angles)}
        if isinstance(beam, FanBeam):
            origin, detector = as_float(beam.source_to_origin), as_float(beam.source_to_detector)
            rays |= {"type": "fanflat", "DistanceOriginSource": origin, "DistanceOriginDetector": detector - origin}
    return rays, astra_volumes.write(grid)


def from_skimage(sinogram: Any, theta: Any = None, *, size: int | None = None) -> tuple[Tensor, Beam, Grid]:
    """Return a sinogram of ``skimage.transform.radon`` in our layout, with its beam and grid.

    Parameters
    ----------
    sinogram : array of shape (..., bins, views)
    theta : array of shape (views,), optional
        Degrees. By default evenly spread over a half turn, as in ``iradon``.
    size : int, optional
        The side of the image. By default the number of bins, as with ``circle=True``.

    Returns
    -------
    sinogram : Tensor of shape (..., views, bins)
    beam : Beam
        scikit-image turns about the centre of pixel ``(size // 2, size // 2)``. In an image of even size that is half
        a pixel from the middle, and the beam is a `VectorBeam`; otherwise it is a `ParallelBeam`.
    grid : Grid
        Of unit pixels.

    Examples
    --------
    >>> b, beam, grid = from_skimage(np.zeros((5, 2)), theta=[0, 90])
    >>> b.shape, beam.angles.rad2deg().tolist(), grid.shape
    (torch.Size([2, 5]), [0.0, 90.0], (5, 5))
    """
    sinogram = sinogram if isinstance(sinogram, Tensor) else torch.from_numpy(np.array(sinogram))
    if sinogram.ndim < 2:
        raise ValueError(f"the sinogram must have shape (..., bins, views), but has shape {tuple(sinogram.shape)}.")
    n_bins, n_views = sinogram.shape[-2:]
    angles = as_table("theta", np.arange(n_views) * 180 / n_views if theta is None else theta).deg2rad()
    if angles.shape != (n_views,):
        raise ValueError(f"theta has shape {tuple(angles.shape)}, but the sinogram has {n_views} views (columns).")
    size = n_bins if size is None else check_count("size", size)
    beam: Beam = ParallelBeam(angles, n_bins, offset=-_past_middle(n_bins))
    if size % 2 == 0:
        beam = VectorBeam(
            _as_vectors(beam).vectors + torch.tensor([0, 0, 0.5, -0.5, 0, 0], device="cpu"), n_bins, "parallel"
        )
    return sinogram.mT.contiguous(), beam, Grid((size, size))


def to_skimage(sinogram: Any, beam: Beam, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return a parallel-beam sinogram and its angles as ``skimage.transform.iradon`` takes them.

    Each view is interpolated linearly onto bins as wide as the grid's pixels and centred on scikit-image's axis, so
    that ``iradon(*to_skimage(b, beam, grid), output_size=grid.shape[0])`` is in attenuation per length on ``grid``.

    Returns
    -------
    sinogram : array of shape (..., bins, views)
    theta : array of shape (views,)
        Degrees.

    Examples
    --------
    >>> to_skimage(torch.tensor([[1.0, 2.0, 3.0]]), ParallelBeam([0.0], 3), Grid((3, 3)))[0].tolist()
    [[1.0], [2.0], [3.0]]
    """
    if not (isinstance(beam, ParallelBeam) or (isinstance(beam, VectorBeam) and beam.kind == "parallel")):
        raise ValueError(f"scikit-image has only parallel beams in a plane, but this is {beam}.")
    if grid.ndim != 2 or not grid.is_cubic:
        raise ValueError(f"scikit-image has only square pixels in a plane, but this is {grid}.")
    readings = _array(sinogram)
    if readings.shape[-2:] != beam.shape:
        raise ValueError(f"the sinogram has shape {readings.shape}, but the beam has (views, bins) = {beam.shape}.")
    nx, ny, c = np.moveaxis(_array(beam.lines()), -1, 0)
    c = c - nx * grid.centre[0] - ny * grid.centre[1]
    positions = c / grid.pixel_size - nx * _past_middle(grid.shape[1]) + ny * _past_middle(grid.shape[0])
    # Vectors may number their bins against the normal. Such a view is an ordinary one from the other side.
    sign = np.where(positions[:, -1] < positions[:, 0], -1, 1)
    n_bins = max(1, round(beam.n_bins * as_float(beam.bin_size) / grid.pixel_size))
    result = np.empty((*readings.shape[:-2], n_bins, beam.n_views))
    for *batch, view in np.ndindex(readings.shape[:-1]):
        # Rounding must not push an outermost bin off the detector.
        known = (sign[view] * positions[view]).round(9)
        result[*batch, :, view] = np.interp(np.arange(n_bins) - n_bins // 2, known, readings[*batch, view], 0, 0)
    return result / grid.pixel_size, np.rad2deg(np.arctan2(sign * ny[:, 0], sign * nx[:, 0])) % 360


def _count_axes(kind: str, volume_geometry: Mapping[str, Any]) -> int:
    if kind not in (*_ASTRA_TYPES, *astra3d.TYPES):
        raise ValueError(f"the geometry must be one of {', '.join(_ASTRA_TYPES + astra3d.TYPES)}, but is {kind!r}.")
    rays, pixels = 2 + (kind in astra3d.TYPES), 2 + ("GridSliceCount" in volume_geometry)
    if rays != pixels:
        raise ValueError(
            f"the volume geometry is {pixels}D, but the projection geometry is {kind!r}, which needs a {rays}D one."
        )
    return rays


def _astra_beam(geometry: Mapping[str, Any]) -> Beam:
    kind = geometry["type"]
    if kind in ("parallel_vec", "fanflat_vec"):
        return VectorBeam(geometry["Vectors"], geometry["DetectorCount"], "fan" if "fan" in kind else "parallel")
    detector = geometry["ProjectionAngles"], geometry["DetectorCount"], geometry["DetectorWidth"]
    if kind == "parallel":
        return ParallelBeam(*detector)
    origin = geometry["DistanceOriginSource"]
    return FanBeam(*detector, source_to_origin=origin, source_to_detector=origin + geometry["DistanceOriginDetector"])


def _as_vectors(beam: Beam) -> VectorBeam:
    if isinstance(beam, VectorBeam):
        return beam
    angles = on_cpu(beam.angles).detach()
    along, back = torch.stack([angles.cos(), angles.sin()], 1), torch.stack([angles.sin(), -angles.cos()], 1)
    centre, step = along * as_float(beam.offset), along * as_float(beam.bin_size)
    if not isinstance(beam, FanBeam):
        return VectorBeam(torch.cat([back, centre, step], 1), beam.n_bins, "parallel")
    source = back * as_float(beam.source_to_origin)
    centre += source - back * as_float(beam.source_to_detector)
    return VectorBeam(torch.cat([source, centre, step], 1), beam.n_bins, "fan")


def _past_middle(count: int) -> float:
    """Return how far scikit-image's centre, entry ``count // 2``, lies past the middle of so many."""
    return count // 2 - (count - 1) / 2


def _array(values: Any) -> np.ndarray:
    return np.array(values.detach().cpu().double().numpy() if isinstance(values, Tensor) else values, np.float64)
