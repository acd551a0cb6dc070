"""TIFF files of one page or many."""

import html
import logging
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...units import convert, length_unit
from ..arrays import Stack, Stored
from ..limits import LONGEST_AXIS, check_shape, check_whole
from ..raw import PROJECTIONS, Array, RawScan, ScanError, parsing
from .imagej import apply_imagej

_MILLIMETRES = {tifffile.RESUNIT.INCH: 25.4, tifffile.RESUNIT.CENTIMETER: 10.0}
_DEFAULT_DPI = (1, 2.54, 72, 96, 100, 120, 144, 150, 200, 300, 600)


@dataclass(frozen=True)
class _Page:
    """A page that has to be decoded. Only the strips or tiles that hold the rows asked for are."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        rows = np.arange(self.shape[0])[key[0]]
        out = np.zeros((len(rows), self.shape[1]), self.dtype)
        with _open(self.path) as tiff:
            # Going to the page directly saves walking through all that come before it.
            tiff.filehandle.seek(self.offset)
            page = tifffile.TiffPage(tiff, index=0)
            height, width = page.chunks[-2:]
            across = -(-self.shape[1] // width)
            for band in np.unique(rows // height):
                inside = rows // height == band
                for column, index in enumerate(range(band * across, (band + 1) * across)):
                    tiff.filehandle.seek(page.dataoffsets[index])
                    encoded = tiff.filehandle.read(page.databytecounts[index]) or None
                    if (segment := page.decode(encoded, index, jpegtables=page.jpegtables)[0]) is not None:
                        part = segment[0, rows[inside] % height, : self.shape[1] - column * width, 0]
                        out[inside, column * width : (column + 1) * width] = part
        return out[:, key[1]]


def read_tiff_file(path: Path, dataset: str | None = None) -> RawScan:
    """Return a file's image, or its stack of images, with what its tags say."""
    with _open(path) as tiff:
        raw = RawScan("TIFF", _images(path, tiff), [path])
        raw.usual_order = PROJECTIONS if len(raw.data.shape) == 3 else None
        page = tiff.pages.first
        if tiff.is_imagej:
            apply_imagej(raw, tiff.imagej_metadata or {}, page.resolution)
        elif tiff.is_ome:
            _read_ome_pixel(raw, page.description)
        if not raw.has_pixels:
            _read_resolution(raw, page)
        if (orientation := page.tags.valueof("Orientation", 1)) not in (0, 1):
            raw.refuse("orientation", f"the TIFF orientation {int(orientation)}", "layout", "tilt_axis")
        # In ImageJ both only change how the values are shown.
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not tiff.is_imagej:
            raw.ignore("that 0 is white", "The values are taken as stored.")
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej:
            raw.ignore("the palette", "Its indices are taken for the values.")
    return raw


def _images(path: Path, tiff: tifffile.TiffFile) -> Array:
    pages = []
    for page in tiff.pages:
        if not page.aspage().is_reduced:
            pages.append(_page(path, page))
        if len(pages) > LONGEST_AXIS:
            raise ScanError(f"{path} has more than the limit of {LONGEST_AXIS:,} pages.")
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if not pages or struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))[0]:
        raise ScanError(f"{path} is truncated after {len(pages)} pages. Copy it again.")
    count = (tiff.imagej_metadata or {}).get("images", len(pages))
    first = pages[0]
    if len({page.shape for page in pages}) > 1:
        raise ScanError(f"the pages of {path} differ in size. Save the projections on their own.")
    # Past 4 GB ImageJ describes only the first image, and the others follow it.
    if isinstance(first, Stored) and len(first.shape) == 2 and count > 1:
        size = first.shape[0] * first.shape[1] * first.dtype.itemsize
        if all(isinstance(page, Stored) and page.offset == first.offset + n * size for n, page in enumerate(pages)):
            return Stored(path, first.offset, (count, *first.shape), first.dtype)
    return first if len(pages) == 1 else Stack(tuple(pages))


def _read_ome_pixel(raw: RawScan, xml: str) -> None:
    fields = dict(reversed(re.findall(r"""\bPhysicalSize([XY](?:Unit)?)=["']([^"']{1,32})""", xml)))
    unit, height_unit = (html.unescape(fields.get(f"{side}Unit", "um")) for side in "XY")
    if "X" in fields and (name := length_unit(unit)):
        height = convert(float(fields["Y"]), height_unit, name) if "Y" in fields else float(fields["X"])
        raw.set_pixel(float(fields["X"]), height, name)


def _read_resolution(raw: RawScan, page: Any) -> None:
    """Trust the plain tags only for the pixel's shape, since they mostly hold a printer's dots to the inch."""
    across, down = page.resolution
    if min(across, down) <= 0:
        return
    if across != down:
        raw.set_pixel(None, across / down)
    length = _MILLIMETRES.get(page.resolutionunit)
    if length and not np.isclose(25.4 * across / length, _DEFAULT_DPI, rtol=1e-3).any():
        raw.doubtful_size = f"{length / across:.6g} mm in the resolution tags"


def _page(path: Path, page: Any) -> Array:
    if page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.CONTIG:
        raise ScanError(f"{path} is a colour image of shape {page.shape}. Save it in shades of grey.")
    check_shape(path, page.shape)
    if page.is_final:
        return Stored(path, page.dataoffsets[0], page.shape, page.dtype.newbyteorder(page.parent.byteorder))
    check_whole(path, page.chunks, page.dtype.itemsize)
    if len(page.shape) > 2:
        raise ScanError(f"{path} packs several images into a compressed page. Save one image on each page.")
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > page.parent.filehandle.size:
        raise ScanError(f"{path} is truncated: an image ends beyond the end of the file. Copy it again.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise ScanError(f"{path} is compressed with {name}, which cannot be read. Save it without compression.")
    return _Page(path, page.offset, page.shape, page.dtype)


@contextmanager
def _open(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file, without the library's remarks on what is reported here as one error."""
    logger, silence = logging.getLogger("tifffile"), logging.Filter("nothing")
    logger.addFilter(silence)
    try:
        with parsing(path, "a TIFF file"), tifffile.TiffFile(path) as tiff:
            yield tiff
    finally:
        logger.removeFilter(silence)
