"""Projections in PNG, BMP and JPEG files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..limits import check_shape
from ..raw import RawScan, ScanError, parsing

_WHAT = "a PNG, BMP or JPEG file"
_PNG_DEPTH_AT = 24
_EXIF_ORIENTATION = 274


@dataclass(frozen=True)
class _Picture:
    """An image that is decoded whole for each read. It may be stored in colour, if all its colours are greys."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        import imagecodecs
        from PIL import Image

        with parsing(self.path, _WHAT), Image.open(self.path) as image:
            if self.dtype == np.uint16:  # of which Pillow keeps only 8 bits in an image with several channels
                pixels = imagecodecs.png_decode(self.path.read_bytes())
            else:
                pixels = np.asarray(image if image.mode == "L" else image.convert("RGBA"))
        pixels = np.atleast_3d(pixels)[key]
        if pixels.shape[2] > 2 and (pixels[..., 1:3] != pixels[..., :1]).any():
            raise ScanError(f"{self.path} is a colour image. Save it in shades of grey.")
        return pixels[..., 0]


def read_picture(path: Path, dataset: str | None) -> RawScan:
    from PIL import Image

    with parsing(path, _WHAT), Image.open(path, formats=["PNG", "BMP", "JPEG"]) as image:
        format, shape, info = str(image.format), image.size[::-1], image.info
        orientation = image.getexif().get(_EXIF_ORIENTATION, 1) if "exif" in info else 1
    check_shape(path, shape)
    with path.open("rb") as file:
        is_deep = format == "PNG" and file.read(_PNG_DEPTH_AT + 1)[-1] == 16
    raw = RawScan(format, _Picture(path, shape, np.dtype(np.uint16 if is_deep else np.uint8)), [path])
    across, down = info.get("dpi") or info.get("aspect") or (0, 0)
    if across > 0 and down > 0 and across != down:
        raw.set_pixel(None, across / down)
    if format == "JPEG":
        raw.warnings.append("JPEG compression has changed the values. Use the original images, if you have them.")
    if info.get("gamma", 1) != 1:
        raw.ignore(f"the gamma of {info['gamma']:.3g}", "If it was applied to the counts, export them again without.")
    if orientation != 1:
        raw.refuse("orientation", f"the EXIF orientation {orientation}", "layout", "tilt_axis")
    return raw
