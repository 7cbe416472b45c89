"""The pictures in a stream of bytes, found by their own structure.

MJPEG should put a boundary, a type and a length before each picture. Cheap cameras misplace,
misspell or leave out each of them, so none is read.
"""

import io
import re
from collections.abc import Iterable, Iterator
from functools import partial
from time import perf_counter
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageOps

from edgetrack.sources.base import check_size
from edgetrack.sources.live.stream import Picture
from edgetrack.sources.pixels import (
    EXIF_ORIENTATION,
    PILLOW_ERRORS,
    Levels,
    decoded_by_pillow,
    open_picture,
    to_bgr,
)

SIGNATURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG\r\n\x1a\n|RIFF.{4}WEBP|BM.{4}\0{4}.{2}\0\0", re.DOTALL
)
SIGNATURE_BYTES = 14  # of the longest
MAX_BYTES = 64 << 20
_JPEG_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")  # without those inside the coded pixels
_JPEG_START, _JPEG_END = b"\xff\xd8", b"\xff\xd9"
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP")


class Still(NamedTuple):
    content: bytes
    is_keyframe: bool = True  # as a packet says it


def stills(chunks: Iterable[bytes]) -> Iterator[Still]:
    """Each as soon as its last byte has come."""
    waiting, scanned = bytearray(), 0
    for chunk in chunks:
        waiting += chunk
        while found := SIGNATURE.search(waiting):
            del waiting[: found.start()]
            scanned, whole = _scan(waiting, scanned)
            if not whole:
                break
            yield Still(bytes(waiting[:scanned]))
            del waiting[:scanned]
            scanned = 0
        else:
            del waiting[:-SIGNATURE_BYTES]
        if len(waiting) > MAX_BYTES:
            raise OSError(f"it sends a picture of over {MAX_BYTES >> 20} MB")
    if waiting.startswith(_JPEG_START):  # some cameras write no end marker
        yield Still(bytes(waiting))


def _scan(picture: bytearray, place: int) -> tuple[int, bool]:
    """Goes on from `place`. Gives how far it came, and whether that is the picture's end."""
    if picture.startswith(_JPEG_START):
        return _scan_jpeg(picture, max(place, 2))
    if picture.startswith(b"\x89"):
        end = picture.find(b"\0\0\0\0IEND", max(place - 12, 0)) + 12
        return (end, True) if 12 < end <= len(picture) else (len(picture), False)
    start, more = (4, 8) if picture.startswith(b"RIFF") else (2, 0)
    end = max(int.from_bytes(picture[start : start + 4], "little") + more, SIGNATURE_BYTES)
    return end, end <= len(picture)


def _scan_jpeg(picture: bytearray, place: int) -> tuple[int, bool]:
    """Segments are stepped over, since one may hold a thumbnail with markers of its own."""
    while marker := _JPEG_MARKER.search(picture, place):
        if marker[0] == _JPEG_END:
            return marker.end(), True
        if marker[0] == _JPEG_START:  # of the next picture
            return marker.start(), True
        if len(picture) < marker.end() + 2:
            return marker.start(), False
        place = marker.end() + int.from_bytes(picture[marker.end() : marker.end() + 2], "big")
    return max(place, len(picture) - 1), False


def decoded(still: Still) -> Picture | None:
    """None if it is damaged."""
    started = perf_counter()
    try:
        picture: Image.Image = open_picture(io.BytesIO(still.content + _JPEG_END), formats=_FORMATS)
    except (*PILLOW_ERRORS, Image.DecompressionBombError):
        return None
    check_size("it", picture.height, picture.width)
    try:
        picture.load()
        if picture.getexif().get(EXIF_ORIENTATION, 1) != 1:
            picture = ImageOps.exif_transpose(picture)
    except PILLOW_ERRORS:
        return None
    decode_ms = 1000 * (perf_counter() - started)
    return Picture(partial(_bgr, picture), (picture.height, picture.width), None, decode_ms)


def _bgr(picture: Image.Image) -> np.ndarray:
    if picture.mode != "RGB" and (pixels := decoded_by_pillow(picture)) is not None:
        return to_bgr(pixels, Levels())
    return cv2.cvtColor(np.asarray(picture.convert("RGB")), cv2.COLOR_RGB2BGR)
