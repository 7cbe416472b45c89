"""Decoding one image file: any depth and channels, upright, and within the size limit."""

import struct
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import cv2
import numpy as np

from edgetrack.errors import InputError
from edgetrack.sources.base import MAX_PIXELS, check_size
from edgetrack.sources.pixels import Levels, to_bgr

if TYPE_CHECKING:
    from PIL.Image import Image

EXIF_ORIENTATION = 0x0112
_FLIPS = {2: 1, 3: -1, 4: 0, 6: 1, 7: -1, 8: 0}  # by EXIF orientation, in OpenCV's codes
# What Pillow raises for a damaged file. It takes a wrong length for memory to ask for.
PILLOW_ERRORS = (
    *(OSError, EOFError, SyntaxError, struct.error, MemoryError),
    *(ValueError, TypeError, LookupError, RuntimeError),
)


def read_image(path: Path, levels: Levels) -> np.ndarray | None:
    """Upright BGR bytes, or None if the file does not decode."""
    if (header := read_header(path)) is None:
        pixels, orientation = _decoded_by_opencv(path), 1
    else:
        with header:
            # OpenCV is quicker and keeps 16-bit colour, but gets these wrong.
            transparent_grey = header.mode == "L" and "transparency" in header.info
            unusual = transparent_grey or header.mode in ("LA", "PA", "LAB")
            pixels = None if unusual else _decoded_by_opencv(path)
            pixels = decoded_by_pillow(header) if pixels is None else pixels
            orientation = _orientation(header)
    if pixels is None:
        return None
    check_size(path, *pixels.shape[:2])
    image = to_bgr(pixels, levels)
    if orientation >= 5:
        image = cv2.transpose(image)
    return cv2.flip(image, _FLIPS[orientation]) if orientation in _FLIPS else image


def open_picture(file: Path | IO[bytes], **options: Any) -> "Image":
    """Pillow's own `Image.open`. Ultralytics puts in one that runs pip when a picture is broken."""
    from PIL import Image

    patches = sys.modules.get("ultralytics.utils.patches")
    return getattr(patches, "_image_open", Image.open)(file, **options)


def read_header(path: Path) -> "Image | None":
    """The image, not yet decoded, if Pillow knows its kind. Refuses an enormous one."""
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            header = open_picture(path)
    except Image.DecompressionBombError:
        raise InputError(
            f"{path} is over the limit of {MAX_PIXELS // 10**6} megapixels. Scale it down first."
        ) from None
    except PILLOW_ERRORS:
        check_size(path, *_stated_size(path))
        return None
    if header.width * header.height > MAX_PIXELS:
        header.close()
    check_size(path, header.height, header.width)
    return header


def _stated_size(path: Path) -> tuple[int, int]:
    """Of what OpenCV may decode though Pillow will not: a float colour TIFF, a flawed PNG."""
    from PIL.TiffImagePlugin import IMAGELENGTH, IMAGEWIDTH, ImageFileDirectory_v2

    with suppress(*PILLOW_ERRORS), warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        start = file.read(24)
        if start.startswith(b"\x89PNG"):
            width, height = struct.unpack(">II", start[16:])
            return height, width
        tags = ImageFileDirectory_v2(start[: 16 if b"+" in start[2:4] else 8])  # + marks BigTIFF
        file.seek(tags.next)
        tags.load(file)
        return int(tags[IMAGELENGTH]), int(tags[IMAGEWIDTH])
    return 0, 0


def _orientation(header: "Image") -> int:
    # Both decoders turn a TIFF themselves, and Pillow decodes a whole PNG to look for EXIF.
    if header.format == "TIFF" or "exif" not in header.info:
        return 1
    with suppress(*PILLOW_ERRORS), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (orientation := header.getexif().get(EXIF_ORIENTATION, 1)) in range(1, 9):
            return int(orientation)
    return 1


def _decoded_by_opencv(path: Path) -> np.ndarray | None:
    try:
        return cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    except (OSError, cv2.error):
        return None


def decoded_by_pillow(picture: "Image") -> np.ndarray | None:
    """Deep grey as it is, and all else as BGRA bytes."""
    try:
        if picture.mode.startswith(("I", "F")):
            return np.asarray(picture)
        return cv2.cvtColor(np.asarray(picture.convert("RGBA")), cv2.COLOR_RGBA2BGRA)
    except PILLOW_ERRORS:
        return None
