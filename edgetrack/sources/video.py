"""Video files, shown the way a player shows them."""

import logging
import threading
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import av
import cv2
import numpy as np
from av.video.reformatter import VideoReformatter

from edgetrack.errors import InputError
from edgetrack.sources.base import DEFAULT_FPS, MAX_PIXELS, Frame, Source, check_size, same_file

log = logging.getLogger(__name__)

_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf"}  # FFmpeg would play any text file as ANSI art
_THREADED_FROM_PIXELS = 1280 * 720  # below this, decoding threads cost more than they gain


class VideoFile(Source):
    def __init__(self, path: Path, fps: float | None = None) -> None:
        self._path, self.name = path, path.stem
        self._damaged = 0
        self._converter = VideoReformatter()
        self._container = _open(path)
        try:
            self._stream = stream = self._video_stream()
            self._pictures = self._decoded()
            if (first := next(self._pictures, None)) is None:
                raise InputError(f"No frame of {path} can be decoded. Check that it plays.")
        except BaseException:
            self.close()
            raise
        self._first = first
        self._turn = _display_matrix(first)
        self.size = self._upright(first).shape[:2]
        stated = stream.average_rate or stream.guessed_rate
        if fps and first.pts is None:  # a bare stream: its rate is only FFmpeg's guess
            stated = None
        self.frame_rate = float(stated) if stated and stated <= 1000 else fps or DEFAULT_FPS
        self._duration_s = _duration_s(stream)
        self.frame_count = stream.frames or round(self._duration_s * self.frame_rate) or None

    def _video_stream(self) -> av.VideoStream:
        cover_art = av.stream.Disposition.attached_pic
        streams = [s for s in self._container.streams.video if not s.disposition & cover_art]
        if not streams or self._container.format.name in _NOT_VIDEO:
            raise InputError(f"{self._path} holds no video. Give a video or a folder of images.")
        stream = streams[0]
        if stream.codec_context is None:
            raise InputError(f"{self._path} is in a codec that cannot be decoded. Convert it.")
        check_size(self._path, stream.height, stream.width)
        stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
        if stream.width * stream.height > _THREADED_FROM_PIXELS:
            stream.thread_type = "AUTO"
        else:
            stream.thread_count = 1
        return stream

    def _decoded(self) -> Iterator[av.VideoFrame]:
        """Every picture that decodes. A bad packet costs only its own."""
        try:
            for packet in self._container.demux(self._stream):
                if packet.size:
                    self._damaged += packet.is_corrupt
                    yield from self._decode(packet)
        except av.FFmpegError:
            self._damaged += 1
        yield from self._decode(None)

    def _decode(self, packet: av.Packet | None) -> list[av.VideoFrame]:
        try:
            if packet is None:
                return self._stream.codec_context.decode(None)
            return self._stream.decode(packet)
        except av.FFmpegError:
            self._damaged += 1
            return []

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        step_s = 1 / self.frame_rate
        time_s, offset_s, number = -step_s, None, 0
        for number, picture in enumerate(chain([self._first], self._pictures), 1):
            if picture.pts is None or not self._stamps_are_in_order:
                time_s += step_s
            else:
                stamp_s = float(picture.pts * (self._stream.time_base or 0))
                # Stamps that restart or repeat, as in joined clips, go on from where we are.
                if offset_s is None or stamp_s + offset_s <= time_s + 1e-7:
                    offset_s = time_s + step_s - stamp_s
                time_s = stamp_s + offset_s
            yield Frame(number, round(time_s, 6), self._upright(picture))
        short = time_s + step_s < self._duration_s - max(0.5, 3 * step_s)
        if self._damaged or short:
            log.warning("%s is cut short or damaged; %d frames decoded.", self._path, number)

    @property
    def _stamps_are_in_order(self) -> bool:
        """AVI stamps its frames in decoding order, which B-frames make differ from showing."""
        reordered = self._stream.codec_context.has_b_frames
        return not (reordered and self._container.format.name == "avi")

    def _upright(self, picture: av.VideoFrame) -> np.ndarray:
        """BGR bytes with square pixels, turned and mirrored as the file asks."""
        if "a" in picture.format.name.replace("gray", "").replace("bayer", ""):
            from edgetrack.sources.pixels import over_white

            image = over_white(self._converter.reformat(picture, format="bgra").to_ndarray())
        else:
            image = self._converter.reformat(picture, format="bgr24").to_ndarray()
        aspect = self._stream.sample_aspect_ratio
        if aspect and 0.2 < aspect < 5 and abs(aspect - 1) > 0.01:
            image = cv2.resize(image, (max(1, round(picture.width * aspect)), picture.height))
        (a, b), (c, d) = self._turn
        if abs(b) > abs(a):
            image, a, d = cv2.transpose(image), c, b
        if a < 0 or d < 0:
            image = cv2.flip(image, -1 if a < 0 and d < 0 else int(a < 0))
        return np.ascontiguousarray(image)

    def reads(self, path: Path) -> bool:
        return same_file(path, self._path)

    def close(self) -> None:
        self._container.close()


def _open(path: Path) -> "av.container.InputContainer":
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Give a video that plays.")
    try:
        # An absolute path, so that a colon in the name is not taken for a protocol.
        return av.open(str(path.absolute()), metadata_errors="ignore")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except av.FFmpegError as error:
        raise InputError(
            f"{path} cannot be decoded as a video ({error.strerror}). Check that it plays; an "
            "mp4 that was not finished has no index."
        ) from None


def _duration_s(stream: av.VideoStream) -> float:
    """How long the file says that its pictures last, or 0."""
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    try:  # Matroska
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
    except (KeyError, ValueError):
        return 0.0
    start_s = float((stream.start_time or 0) * (stream.time_base or 0))
    return 3600 * hours + 60 * minutes + seconds - start_s


def _display_matrix(picture: av.VideoFrame) -> list[list[int]]:
    """[[a, b], [c, d]]: the stored pixel (x, y) is shown at (a x + c y, b x + d y)."""
    data = picture.side_data.get("DISPLAYMATRIX")
    if data is None:
        return [[1, 0], [0, 1]]
    return np.frombuffer(bytes(data), np.int32).reshape(3, 3)[:2, :2].tolist()
