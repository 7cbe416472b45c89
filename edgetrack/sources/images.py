"""A folder of images, or a single one, as a file browser shows them."""

import logging
import re
import threading
import warnings
from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

import cv2
import numpy as np

from edgetrack.errors import InputError
from edgetrack.sources.base import DEFAULT_FPS, MAX_PIXELS, Frame, Source, check_size
from edgetrack.sources.pixels import Levels, to_bgr

log = logging.getLogger(__name__)

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm", ".jp2"}
_EXIF_ORIENTATION = 0x0112
_NUMBER = re.compile(r"([0-9]+)")
_TIME_STAMP = re.compile(r"(\D*)([0-9]+\.[0-9]+)(\D*)")


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")


class ImageSequence(Source):
    def __init__(self, path: Path, fps: float | None = None) -> None:
        self.name = path.resolve().stem if path.is_file() else path.resolve().name
        if (path / "img1").is_dir():  # a MOTChallenge sequence
            path = path / "img1"
        self.paths = list_images(path) if path.is_dir() else [path]
        self.frame_count = len(self.paths)
        self.frame_rate = fps or _stated_rate(path.parent / "seqinfo.ini") or DEFAULT_FPS
        self._levels = Levels()
        pictures = (read_image(image, self._levels) for image in self.paths)
        if (first := next((image for image in pictures if image is not None), None)) is None:
            raise InputError(f"{path}: no image can be decoded. Check that they open.")
        self.size = first.shape[:2]

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        for index, path in enumerate(self.paths):
            if (image := read_image(path, self._levels)) is None:
                log.warning("%s cannot be decoded; frame %d is skipped.", path, index + 1)
            else:
                yield Frame(index + 1, round(index / self.frame_rate, 6), image)

    def reads(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(image) for image in self.paths)


def list_images(folder: Path) -> list[Path]:
    """The folder's frames in order: 2 before 10, and without stray files."""
    try:
        paths = [path for path in folder.iterdir() if is_image(path) and path.is_file()]
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from None
    if not paths:
        raise InputError(
            f"{folder} holds no images. Give a folder of frames; for a folder of videos, use "
            "'edgetrack batch'."
        )
    paths = _without_strays(paths)
    stamps = [match for path in paths if (match := _TIME_STAMP.fullmatch(path.stem))]
    # Seconds such as 0.5 and 0.25 are one number, where `2.9` and `2.10` may be two.
    if len(stamps) == len(paths) and not _counts_after_the_point(stamps):
        order = {path: Decimal(match[2]) for path, match in zip(paths, stamps, strict=True)}
        return sorted(paths, key=order.__getitem__)
    return sorted(paths, key=_natural_order)


def _counts_after_the_point(stamps: list[re.Match[str]]) -> bool:
    parts = [match[2].split(".") for match in stamps]
    counters = sorted(int(fraction) for _, fraction in parts)
    unbroken = counters == list(range(counters[0], counters[0] + len(parts)))
    return unbroken and len({whole for whole, _ in parts}) == 1


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = _NUMBER.split(path.stem.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path.name


def _without_strays(paths: list[Path]) -> list[Path]:
    """Among numbered frames, a cover picture or a stray copy is not a frame."""
    patterns = [_NUMBER.sub("#", path.stem.casefold()) for path in paths]
    counts = Counter(patterns)
    usual, count = counts.most_common(1)[0]
    if "#" not in usual or count < max(2, len(paths) * 0.6):
        return paths
    # A second run of numbered frames is kept; only odd ones out are not.
    odd = {pattern for pattern, times in counts.items() if times <= 2 and pattern != usual}
    strays = sorted(p.name for p, pattern in zip(paths, patterns, strict=True) if pattern in odd)
    if strays:
        log.warning("Skipping images named unlike the frames: %s", ", ".join(strays[:5]))
    return [path for path, pattern in zip(paths, patterns, strict=True) if pattern not in odd]


def read_image(path: Path, levels: Levels) -> np.ndarray | None:
    """Upright BGR bytes, or None if the file does not decode."""
    orientation = _checked_orientation(path)
    try:
        image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    except (OSError, cv2.error):
        return None
    if image is None:
        return None
    image = to_bgr(image, levels)
    if orientation >= 5:
        image = cv2.transpose(image)
    flip = {2: 1, 3: -1, 4: 0, 6: 1, 7: -1, 8: 0}.get(orientation)
    return image if flip is None else cv2.flip(image, flip)


def _checked_orientation(path: Path) -> int:
    """Read the header alone: refuse an enormous image, and find its EXIF orientation."""
    from PIL import Image

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(path) as header:
                width, height = header.size
                # OpenCV turns a TIFF itself, and Pillow decodes a whole PNG to look for EXIF.
                tagged = header.format != "TIFF" and "exif" in header.info
                orientation = header.getexif().get(_EXIF_ORIENTATION) if tagged else 1
    except Image.DecompressionBombError:
        raise InputError(
            f"{path} is over the limit of {MAX_PIXELS // 10**6} megapixels. Scale it down first."
        ) from None
    except (OSError, ValueError, SyntaxError):
        return 1
    check_size(path, height, width)
    return orientation if isinstance(orientation, int) and orientation <= 8 else 1


def _stated_rate(seqinfo: Path) -> float | None:
    if not seqinfo.is_file():
        return None
    from edgetrack.formats.text import read_text

    rate = re.search(r"(?im)^\s*frameRate\s*=\s*([0-9]+(?:[.,][0-9]+)?)", read_text(seqinfo))
    return float(rate[1].replace(",", ".")) if rate else None
