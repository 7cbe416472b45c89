"""Reading images of any bit depth and channel count, and converting them to upright 8-bit BGR."""

import struct
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import cv2
import numpy as np

from detectors.picture import ImageSize, LazyPicture, Picture, turn_pixels
from edgetrack.errors import InputError
from edgetrack.sources.base import MAX_PIXELS, check_size

if TYPE_CHECKING:
    from PIL.Image import Image

_SENSOR_MAXIMA = (255, 1023, 4095, 16383, 65535)  # of 8-, 10-, 12-, 14- and 16-bit sensors
_BYTE_SCALES = (1 / 255, 1, 257)  # factors by which programs store 8-bit values in a wider type
_MIN_RANGE_TO_NOISE = 40  # a stretched range is at least this many times the noise

_EXIF_ORIENTATION = 0x0112
# What Pillow raises for a damaged file. A corrupt length field can cause MemoryError.
PILLOW_ERRORS = (
    *(OSError, EOFError, SyntaxError, struct.error, MemoryError),
    *(ValueError, TypeError, LookupError, RuntimeError),
)


class BitDepthConverter:
    """Converts images of more than 8 bits to 8 bits.

    A photograph fills its sensor's range and is simply scaled. Thermal and raw frames use a narrow
    range, which is stretched. To avoid flicker, that range is kept until a quarter of an image lies
    outside it.
    """

    def __init__(self) -> None:
        self._ranges: dict[np.dtype, tuple[float, float]] = {}

    def to_bytes(self, image: np.ndarray) -> np.ndarray:
        if image.dtype == np.uint8:
            return image
        values = image.astype(np.float32)
        limits = self._ranges.get(image.dtype)
        sample = values[::4, ::4]
        if limits is None or np.mean((sample < limits[0]) | (sample > limits[1])) > 0.25:
            finite = values[np.isfinite(values)]
            limits = _display_range(finite, image) if finite.size else (0.0, 1.0)
            # A blank first frame must not fix the range.
            if finite.size and finite.min() < finite.max():
                self._ranges[image.dtype] = limits
        low, high = limits
        levels = np.clip((values - low) * (255 / (high - low)), 0, 255)
        return np.rint(np.nan_to_num(levels, copy=False)).astype(np.uint8)


def _display_range(values: np.ndarray, image: np.ndarray) -> tuple[float, float]:
    """The values that map to black and to white, given an image's finite `values`."""
    low, high = float(values.min()), float(values.max())
    for scale in _BYTE_SCALES if low >= 0 else ():
        levels = values / scale
        if levels.max() < 255.001 and np.abs(levels - np.rint(levels)).max() < 0.001:
            return 0.0, 255.0 * scale
    maxima = (1, 255) if image.dtype.kind == "f" else _SENSOR_MAXIMA
    top = next((top for top in maxima if low >= 0 and high <= top), None)
    darkest, brightest = np.percentile(values, (0.05, 99.95)).tolist()  # without dead pixels
    if top and brightest - darkest > top / 4:
        return 0.0, top
    if brightest == darkest:
        darkest, brightest = low, high
    if brightest == darkest:
        return 0.0, top or max(high, 1.0)
    # Widen the range of an empty scene, so that its noise is not stretched to full contrast.
    steps = np.abs(np.diff(np.nan_to_num(image.astype(np.float32)), axis=1))
    noise = float(np.median(steps)) if steps.size else 0.0
    margin = max(0.0, _MIN_RANGE_TO_NOISE * noise - (brightest - darkest)) / 2
    return darkest - margin, brightest + margin


def to_bgr(image: np.ndarray, levels: BitDepthConverter) -> np.ndarray:
    """From grey or BGR, with or without transparency."""
    image = image.reshape(*image.shape[:2], -1)
    transparent = image.shape[2] in (2, 4)
    colour = levels.to_bytes(image[:, :, :-1] if transparent else image[:, :, :3])
    if colour.shape[2] == 1:
        colour = cv2.cvtColor(colour, cv2.COLOR_GRAY2BGR)
    if transparent:
        alpha = image[:, :, -1]
        opaque = 1.0 if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max
        alpha = np.rint(np.clip(alpha / opaque, 0, 1) * 255).astype(np.uint8)
        return over_white(np.dstack([colour, alpha]))
    return np.ascontiguousarray(colour)


def over_white(bgra: np.ndarray) -> np.ndarray:
    """Composite onto white, which hides the colours stored under transparent pixels."""
    colour, alpha = cv2.cvtColor(bgra, cv2.COLOR_BGRA2BGR), bgra[:, :, 3]
    # An alpha channel that is zero throughout is unused, as in many screen grabs.
    if alpha.min() == 255 or alpha.max() == 0:
        return colour
    return 255 - cv2.multiply(255 - colour, np.dstack([alpha] * 3), scale=1 / 255)


def fitted(picture: Picture, size: ImageSize) -> Picture:
    """Scaled to this size, with black bars if the aspect ratio differs."""
    if picture.size == size:
        return picture
    return LazyPicture(size, lambda: resize_with_bars(picture.image(), *size))


def resize_with_bars(image: np.ndarray, height: int, width: int) -> np.ndarray:
    if image.shape[:2] == (height, width):
        return image
    scale = min(height / image.shape[0], width / image.shape[1])
    rows, columns = (max(1, round(scale * side)) for side in image.shape[:2])
    top, left = (height - rows) // 2, (width - columns) // 2
    canvas = np.zeros((height, width, 3), np.uint8)
    canvas[top : top + rows, left : left + columns] = cv2.resize(image, (columns, rows))
    return canvas


def read_image(path: Path, levels: BitDepthConverter) -> np.ndarray | None:
    """Upright BGR bytes, or None if the file does not decode."""
    if (header := read_header(path)) is None:
        pixels = _decoded_by_opencv(path)
        return None if pixels is None else to_bgr(pixels, levels)
    with header:
        # OpenCV is quicker and keeps 16-bit colour, but gets these wrong.
        transparent_grey = header.mode == "L" and "transparency" in header.info
        unusual = transparent_grey or header.mode in ("LA", "PA", "LAB")
        return upright_bgr(header, None if unusual else _decoded_by_opencv(path), levels)


def upright_bgr(
    header: "Image", pixels: np.ndarray | None, levels: BitDepthConverter
) -> np.ndarray | None:
    """From `pixels` as OpenCV decoded them, or else decoded by Pillow. None if it is damaged."""
    if (pixels := decoded_by_pillow(header) if pixels is None else pixels) is None:
        return None
    turn = _orientation(header)
    return turn_pixels(to_bgr(pixels, levels), turn > 4, turn in (2, 3, 6, 7), turn in (3, 4, 7, 8))


def open_picture(file: Path | IO[bytes], **options: Any) -> "Image":
    """Pillow's original `Image.open`. Ultralytics patches it to run pip on a broken image."""
    from PIL import Image

    patches = sys.modules.get("ultralytics.utils.patches")
    return getattr(patches, "_image_open", Image.open)(file, **options)


def read_header(path: Path) -> "Image | None":
    """Open the image without decoding it; None if Pillow cannot. Refuses an oversized one."""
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
        check_size(path, *_size_from_header(path))
        return None
    if header.width * header.height > MAX_PIXELS:
        header.close()
    check_size(path, header.height, header.width)
    return header


def _size_from_header(path: Path) -> tuple[int, int]:
    """Height and width of files that only OpenCV decodes: float TIFFs and flawed PNGs."""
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
    # Both decoders rotate a TIFF themselves, and Pillow decodes a whole PNG to look for EXIF.
    if header.format == "TIFF" or "exif" not in header.info:
        return 1
    with suppress(*PILLOW_ERRORS), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (orientation := header.getexif().get(_EXIF_ORIENTATION, 1)) in range(1, 9):
            return int(orientation)
    return 1


def _decoded_by_opencv(path: Path) -> np.ndarray | None:
    try:
        pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    except (OSError, cv2.error):
        return None
    if pixels is not None:
        check_size(path, *pixels.shape[:2])
    return pixels


def decoded_by_pillow(picture: "Image") -> np.ndarray | None:
    """Greyscale of more than 8 bits unchanged, anything else as BGR or BGRA. None if damaged."""
    try:
        if picture.mode.startswith(("I", "F")):
            return np.asarray(picture)
        if picture.mode == "RGB" and "transparency" not in picture.info:
            return cv2.cvtColor(np.asarray(picture), cv2.COLOR_RGB2BGR)
        return cv2.cvtColor(np.asarray(picture.convert("RGBA")), cv2.COLOR_RGBA2BGRA)
    except PILLOW_ERRORS:
        return None
