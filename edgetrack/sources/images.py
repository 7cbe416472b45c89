"""A folder of images, a single one or an animation, as a file browser shows them."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from edgetrack.errors import InputError
from edgetrack.formats.seqinfo import read_sequence_info
from edgetrack.sources.base import DEFAULT_FPS, MAX_PIXELS, Frame, Source, same_file
from edgetrack.sources.image_file import PILLOW_ERRORS, decoded_by_pillow, read_header, read_image
from edgetrack.sources.naming import frames_among
from edgetrack.sources.pixels import Levels, to_bgr

if TYPE_CHECKING:
    from PIL.Image import Image

log = logging.getLogger(__name__)

_SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".tif", ".tiff", ".webp", ".gif"}
_SUFFIXES |= {".avif", ".jp2", ".pbm", ".pgm", ".ppm", ".pnm", ".tga"}


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")


class ImageSequence(Source):
    def __init__(self, path: Path, fps: float | None = None, chosen: Sequence[Path] = ()) -> None:
        """`chosen` are the frames in order, if they are not all of the folder's."""
        self.name = path.resolve().stem if path.is_file() else path.resolve().name
        if not chosen and (path / "img1").is_dir():  # a MOTChallenge sequence
            path = path / "img1"
        self.paths = list(chosen) or (list_images(path) if path.is_dir() else [path])
        self.frame_count = len(self.paths)
        self.frame_rate = fps or read_sequence_info(path.parent).frame_rate or DEFAULT_FPS
        self._levels = Levels()
        pictures = (read_image(image, self._levels) for image in self.paths)
        if (first := next((image for image in pictures if image is not None), None)) is None:
            raise InputError(f"{path}: no image can be decoded. Check that they open.")
        self.size, self.length_s = first.shape[:2], self.frame_count / self.frame_rate

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        for index, path in enumerate(self.paths):
            if (time_s := round(self._time_of(index), 6)) < self.span.start_s:
                continue
            if (image := read_image(path, self._levels)) is None:
                log.warning("%s cannot be decoded; frame %d is skipped.", path, index + 1)
            else:
                yield Frame(index + 1, time_s, image)

    def _time_of(self, index: int) -> float:
        return index / self.frame_rate

    def reads(self, path: Path) -> bool:
        return path.exists() and any(same_file(path, image) for image in self.paths)


class Animation(Source):
    """The pictures in one file: an animated WebP or PNG, or the pages of a TIFF."""

    def __init__(self, path: Path, picture: "Image", fps: float | None) -> None:
        self._path, self.name, self._picture = path, path.stem, picture
        self.size = picture.height, picture.width
        self._levels = Levels()
        if decoded_by_pillow(picture) is None:
            self.close()
            raise InputError(f"No frame of {path} can be decoded. Check that it opens.")
        self.frame_rate = 1 / self._shown_s(otherwise_s=1 / (fps or DEFAULT_FPS))

    def _shown_s(self, otherwise_s: float) -> float:
        return self._picture.info.get("duration", 0) / 1000 or otherwise_s

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        number, time_s = 0, 0.0
        with suppress(*PILLOW_ERRORS):
            while (pixels := decoded_by_pillow(self._picture)) is not None:
                number += 1
                yield Frame(number, round(time_s, 6), to_bgr(pixels, self._levels))
                time_s += self._shown_s(otherwise_s=1 / self.frame_rate)
                try:
                    self._picture.seek(number)
                except EOFError:
                    return
                if self._picture.width * self._picture.height > MAX_PIXELS:
                    break
        log.warning("%s is cut short or damaged; %d frames decoded.", self._path, number)

    def reads(self, path: Path) -> bool:
        return same_file(path, self._path)

    def close(self) -> None:
        self._picture.close()


def open_image(path: Path, fps: float | None) -> Source:
    """A single file, which may hold many pictures."""
    if picture := read_header(path):
        with suppress(*PILLOW_ERRORS):
            # A JPEG's further pictures are previews and depth maps.
            if picture.format != "MPO" and getattr(picture, "is_animated", False):
                return Animation(path, picture, fps)
        picture.close()
    return ImageSequence(path, fps)


def list_images(folder: Path) -> list[Path]:
    """The folder's frames in order: 2 before 10, and without stray files."""
    try:
        paths = [path for path in folder.iterdir() if is_image(path) and path.is_file()]
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from None
    if not paths:
        raise InputError(
            f"{folder} holds no images (such as JPEG, PNG or TIFF). Give a folder of frames; for "
            "a folder of videos, use 'edgetrack batch'."
        )
    return frames_among(paths)
