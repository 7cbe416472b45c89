"""Images as a source: a folder of frames in natural order, a single image, or an animation."""

import logging
import re
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

from edgetrack.errors import InputError
from edgetrack.formats.mot import read_sequence_info
from edgetrack.sources.base import DEFAULT_FPS, MAX_PIXELS, Frame, Source, same_file
from edgetrack.sources.pixels import (
    PILLOW_ERRORS,
    BitDepthConverter,
    decoded_by_pillow,
    read_header,
    read_image,
    to_bgr,
)

if TYPE_CHECKING:
    from PIL.Image import Image

log = logging.getLogger(__name__)

VIDEO_SUFFIXES = {
    *(".264", ".265", ".3g2", ".3gp", ".asf", ".avi", ".dav", ".f4v", ".flv", ".h264", ".h265"),
    *(".hevc", ".m2ts", ".m2v", ".m4v", ".mjpeg", ".mjpg", ".mkv", ".mov", ".mp4", ".mpeg"),
    *(".mpg", ".mts", ".mxf", ".ogv", ".ts", ".vob", ".webm", ".wmv", ".y4m"),
}
_NUMBER = re.compile(r"([0-9]+)")
_LAST_NUMBER = re.compile(r"(.*?)([0-9]+(?:\.[0-9]+)?)(\D*)")
_NUMBERS = re.compile(r"[0-9]+(?:\.[0-9]+)*")
_TWELVE_HOURS = re.compile(r"\b([0-9]{1,2})([.:_-][0-9]{2}[.:_-][0-9]{2})\s?([ap])m\b")
# Such as `7_mask` or `7 - Copy`, derived from frame `7`.
_DERIVED_NAME = re.compile(r"(.*?[0-9]\)?)[\s._-]+[^\W\d].*")

_IMAGE_SUFFIXES = {
    *(".avif", ".bmp", ".gif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg", ".pbm", ".pgm", ".png"),
    *(".pnm", ".ppm", ".tga", ".tif", ".tiff", ".webp"),
}


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _IMAGE_SUFFIXES and not path.name.startswith(".")


class ImageSequence(Source):
    def __init__(self, path: Path, fps: float | None = None, chosen: Sequence[Path] = ()) -> None:
        """`chosen` lists the frames in order. Without it, all images in `path` are used."""
        self.name = path.resolve().stem if path.is_file() else path.resolve().name
        if not chosen and (path / "img1").is_dir():  # a MOTChallenge sequence
            path = path / "img1"
        self.paths = list(chosen) or (list_images(path) if path.is_dir() else [path])
        self.frame_count = len(self.paths)
        self.frame_rate = fps or read_sequence_info(path.parent).frame_rate or DEFAULT_FPS
        self._levels = BitDepthConverter()
        pictures = (read_image(image, self._levels) for image in self.paths)
        if (first := next((image for image in pictures if image is not None), None)) is None:
            raise InputError(f"{path}: no image can be decoded. Check that they open.")
        self.size, self.length_s = first.shape[:2], self.frame_count / self.frame_rate
        self.numbers = list(range(1, self.frame_count + 1))
        self._times = [index / self.frame_rate for index in range(self.frame_count)]

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        for number, time_s, path in zip(self.numbers, self._times, self.paths, strict=True):
            if round(time_s, 6) < self.span.start_s:
                continue
            if (image := read_image(path, self._levels)) is None:
                log.warning("%s cannot be decoded; frame %d is skipped.", path, number)
            else:
                yield Frame(number, round(time_s, 6), image)

    def reads(self, path: Path) -> bool:
        return path.exists() and any(same_file(path, image) for image in self.paths)


class _Animation(Source):
    """The pictures in one file: an animated WebP or PNG, or the pages of a TIFF."""

    def __init__(self, path: Path, picture: "Image", fps: float | None) -> None:
        self.files, self.name, self._picture = [path], path.stem, picture
        self.size = picture.height, picture.width
        self._levels = BitDepthConverter()
        duration_ms = picture.info.get("duration")
        self.frame_rate = 1000 / duration_ms if duration_ms else fps or DEFAULT_FPS

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        number, time_s = 0, 0.0
        with suppress(*PILLOW_ERRORS):
            while (pixels := decoded_by_pillow(self._picture)) is not None:
                number += 1
                yield Frame(number, round(time_s, 6), to_bgr(pixels, self._levels))
                time_s += self._picture.info.get("duration", 0) / 1000 or self.period_s
                try:
                    self._picture.seek(number)
                except EOFError:
                    return
                if self._picture.width * self._picture.height > MAX_PIXELS:
                    break
        log.warning("%s is cut short or damaged; %d frames decoded.", self.files[0], number)

    def close(self) -> None:
        self._picture.close()


def open_image(path: Path, fps: float | None) -> Source:
    """Open one image file, which may be an animation."""
    if picture := read_header(path):
        with suppress(*PILLOW_ERRORS):
            # The extra images in a JPEG (MPO) are previews and depth maps, not frames.
            is_animated = picture.format != "MPO" and getattr(picture, "is_animated", False)
            if is_animated and decoded_by_pillow(picture) is not None:
                return _Animation(path, picture, fps)
        picture.close()
    return ImageSequence(path, fps)


def list_images(folder: Path) -> list[Path]:
    """The folder's frames in natural order (2 before 10), without unrelated files."""
    try:
        paths = [path for path in folder.iterdir() if is_image(path) and path.is_file()]
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from None
    if not paths:
        raise InputError(
            f"{folder} holds no images (such as JPEG, PNG or TIFF). Give a folder of frames; for "
            "a folder of videos, use 'edgetrack batch', or --join if they are one camera's."
        )
    return select_frames(paths)


def select_frames(images: list[Path]) -> list[Path]:
    """The images that are frames, in order. Warns about those that it skips."""
    frames = _without_outliers(_without_derived_files(images))
    if skipped := sorted(path.name for path in set(images) - set(frames)):
        listed = ", ".join(skipped[:5]) + (f" and {len(skipped) - 5} more" if skipped[5:] else "")
        log.warning("Skipping images that, by their names, are not frames: %s", listed)
    return _sorted_by_decimal(frames) or sorted(frames, key=natural_order)


def _sort_stem(path: Path) -> str:
    """The stem in lower case, with a screenshot's `1.05.00 PM` written as `13.05.00`."""

    def to_24_hours(time: re.Match[str]) -> str:
        return f"{int(time[1]) % 12 + 12 * (time[3] == 'p')}{time[2]}"

    return _TWELVE_HOURS.sub(to_24_hours, path.stem.casefold())


def _without_derived_files(paths: list[Path]) -> list[Path]:
    """Drop copies of a frame, its masks, and the same frame in another format."""
    suffixes = Counter(path.suffix.lower() for path in paths)
    by_stem: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: (-suffixes[path.suffix.lower()], path.name)):
        by_stem.setdefault(path.stem, path)
    matches = filter(None, map(_DERIVED_NAME.fullmatch, by_stem))
    derived = {found[0] for found in matches if found[1] in by_stem}
    return [path for stem, path in by_stem.items() if stem not in derived]


def _without_outliers(paths: list[Path]) -> list[Path]:
    """Drop files, such as a cover image, whose names fit no numbered series."""
    patterns = {path: _NUMBERS.sub("#", _sort_stem(path)) for path in paths}
    counts = Counter(patterns.values())
    usual, count = counts.most_common(1)[0]
    if "#" not in usual or count < max(2, len(paths) * 0.6):
        return paths
    kept = {pattern for pattern, times in counts.items() if times > 2}
    kept |= {usual, usual.removesuffix(" (#)")}  # `shot` is saved before `shot (1)`
    return [path for path in paths if patterns[path] in kept]


def _sorted_by_decimal(paths: list[Path]) -> list[Path] | None:
    """Sort names that differ only in a decimal number, so 0.25 precedes 0.5. Else None."""
    names = {path: found for path in paths if (found := _LAST_NUMBER.fullmatch(_sort_stem(path)))}
    if len(names) < len(paths) or len({(name[1], name[3]) for name in names.values()}) > 1:
        return None
    # The digits after the point may be a counter, as in `2.9`, `2.10`, `2.11`.
    wholes, _, fractions = zip(*(name[2].partition(".") for name in names.values()), strict=True)
    counters = sorted(map(int, fractions)) if len(set(wholes)) == 1 and all(fractions) else []
    if counters and counters == list(range(counters[0], counters[0] + len(counters))):
        return None
    return sorted(paths, key=lambda path: (Decimal(names[path][2]), path.name))


def natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = _NUMBER.split(_sort_stem(path))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path.name
