"""A video file: every frame that decodes, at its own time and at the first frame's size."""

import logging
import os
import select
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from hashlib import sha256
from itertools import chain, dropwhile
from pathlib import Path
from uuid import uuid4

import av
import numpy as np

from edgetrack.errors import InputError
from edgetrack.settings.section import iso_time
from edgetrack.sources.base import (
    DEFAULT_FPS,
    MAX_PIXELS,
    Frame,
    Source,
    check_size,
    same_file,
)
from edgetrack.sources.pixels import fitted
from edgetrack.sources.video import seek, timing
from edgetrack.sources.video.decoder import main_video, open_container, prepare_decoder
from edgetrack.sources.video.pictures import Converter, Stamped, deinterlaced
from edgetrack.sources.video.sound import Sound, open_sound
from engines.machine import cores

log = logging.getLogger(__name__)

_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf"}  # FFmpeg would play any text file as ANSI art
# Up to this, decoding threads cost more than they gain. On two cores they interrupt the network's.
_THREADED_ABOVE_PIXELS = 1280 * 720 if cores() > 2 else 1920 * 1088
_WIND_FROM_S = 2.0
_DIGEST_BYTES = 1 << 16
_SAMPLE_PACKETS, _SAMPLE_BYTES = 120, 32 << 20  # read ahead to measure a rate that varies

_POLL_S = 0.1


class VideoFile(Source):
    size: tuple[int, int]

    def __init__(self, path: Path, fps: float | None = None) -> None:
        """`fps` is for a file that has no times of its own."""
        self._path, self.name = path, path.stem
        self._damaged = False
        self._last_shown_s = 0.0  # a screen recording's last picture may stay for long
        self._container = self._open()
        try:
            self._video = self._choose_video()
            self._start(fps)
            self._clock = timing.Clock(self.frame_rate, self._container)
            # A pipe cannot be read a second time.
            self.has_sound = bool(self._container.streams.audio) and path.is_file()
            self.created_s = _created_s(self._video.metadata | self._container.metadata)
            self.digest = self._digest()
        except BaseException:
            self.close()
            raise

    def _open(self) -> "av.container.InputContainer":
        path = self._path
        if path.is_file() and not path.stat().st_size:
            raise InputError(f"{path} is empty. Give a video that plays.")
        try:
            # An absolute path, so that a colon in the name is not taken for a protocol.
            return open_container(str(path.absolute()))
        except (PermissionError, FileNotFoundError) as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        except (av.FFmpegError, OSError) as error:
            raise InputError(
                f"{path} cannot be decoded as a video ({error.strerror}). Check that it plays; an "
                "mp4 that was not finished has no index."
            ) from None

    def _digest(self) -> str:
        path = self._path
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return f"{sha256(file.read(_DIGEST_BYTES)).hexdigest()} {path.stat().st_size}"

    def _undecodable(self) -> InputError:
        return InputError(
            f"No frame of {self._path} can be decoded. Check that it plays, and that its "
            f"frames are within the limit of {MAX_PIXELS // 10**6} megapixels."
        )

    def _choose_video(self) -> av.VideoStream:
        video = main_video(self._container)
        if video is None or self._container.format.name in _NOT_VIDEO:
            raise InputError(f"{self._path} holds no video. Check that it is whole, and plays.")
        if video.codec_context is None:
            raise InputError(f"{self._path} is in a codec that cannot be decoded. Convert it.")
        check_size(self._path, video.codec_context.height, video.codec_context.width)
        prepare_decoder(video, _THREADED_ABOVE_PIXELS)
        return video

    def _start(self, fps: float | None) -> None:
        """Decode the first picture, and learn the size, the rate and the length."""
        packets = self._packets()
        bare = timing.is_bare(self._container)
        rate = fps if bare else timing.steady_rate(self._video)
        sample = [] if rate or bare else _first_few(packets)
        pictures = self._decoded(chain(sample, packets), stamped=not bare)
        if (first := next(pictures, None)) is None:
            raise self._undecodable()
        self._first_stamp_s = first[1] if seek.can_wind(self._video, first[0]) else None
        self._pictures = deinterlaced(chain([first], pictures))
        self._converter = Converter(self._video, first[0])
        self._stored_size = first[0].height, first[0].width
        self.size = self._converter.size(first[0])
        check_size(self._path, *self.size)
        rate = rate or timing.usual_rate(sample) or timing.coded_rate(self._video)
        self.frame_rate = rate or fps or DEFAULT_FPS
        self._duration_s = timing.duration_s(self._container, self._video)
        self.frame_count = self._video.frames or round(self._duration_s * self.frame_rate) or None
        if self._duration_s and not (bare or timing.may_jump(self._container)):
            self.length_s = self._duration_s

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        passed_s = self._wind()
        clock, number = self._clock, len(passed_s)
        for passed in passed_s:
            clock.advance(passed)
        for number, (picture, stamp_s) in enumerate(self._pictures, len(passed_s) + 1):
            if stop.is_set():
                return
            if (time_s := clock.advance(stamp_s)) >= self.span.start_s:
                yield Frame(number, time_s, self._image(picture))
        missing_s = self._duration_s - clock.time_s - max(self._last_shown_s, clock.step_s)
        if self._damaged or missing_s > max(0.5, 3 * clock.step_s):
            log.warning("%s is cut short or damaged; %d frames decoded.", self._path, number)

    def _wind(self) -> list[float]:
        """Moves on to near the span's start, where that is exact. Gives the stamps passed over."""
        first_s = self._first_stamp_s
        if first_s is None or self.span.start_s < _WIND_FROM_S or not self._path.is_file():
            return []
        to_s, before = first_s + self.span.start_s, (self._container, self._video)
        self._container = self._open()  # so that the first one is untouched if this fails
        self._video = self._choose_video()
        packets = self._packets()
        if wound := seek.wind(packets, to_s):
            stamps_s, held = wound
            key_s = float((held[0].pts or 0) * (held[0].time_base or 0)) if held else to_s
            # Pictures that are shown before the key frame may need an earlier one.
            pictures = self._decoded(chain(held, packets), stamped=True)
            pictures = dropwhile(lambda each: each[1] is not None and each[1] < key_s, pictures)
            if (first := next(pictures, None)) and first[1] is not None and first[1] <= to_s:
                self._pictures = deinterlaced(chain([first], pictures))
                before[0].close()
                return [stamp_s for stamp_s in stamps_s if first_s <= stamp_s < first[1]]
        self._container.close()
        (self._container, self._video), self._damaged = before, False
        return []

    def _image(self, picture: av.VideoFrame) -> np.ndarray:
        if self._stored_size != (picture.height, picture.width):
            self._stored_size = picture.height, picture.width
            self._converter.set_pixel_aspect(self._video.codec_context.sample_aspect_ratio)
        return fitted(self._converter.image(picture), *self.size)

    def _packets(self) -> Iterator[av.Packet]:
        try:
            for packet in self._container.demux(self._video):
                if packet.size:
                    self._damaged |= packet.is_corrupt
                    self._last_shown_s = float((packet.duration or 0) * (packet.time_base or 0))
                    yield packet
        except av.FFmpegError:
            self._damaged = True
        except IndexError:  # PyAV, at the end of a broadcast that gained a stream on the way
            return

    def _decoded(self, packets: Iterable[av.Packet], stamped: bool) -> Iterator[Stamped]:
        """Every picture that decodes. A bad packet costs only its own."""
        codec, tick_s = self._video.codec_context, self._video.time_base
        # AVI's stamps belong to places in the file, while B-frames are stored out of turn.
        by_place = self._container.format.name == "avi" and codec.has_b_frames
        for packet in chain(packets, [None]):  # None asks for the pictures that are held back
            try:
                pictures = codec.decode(packet)
            except av.FFmpegError:
                self._damaged = True
                continue
            for picture in pictures:
                self._damaged |= picture.is_corrupt
                ticks = picture.dts if by_place else picture.pts
                if stamped and ticks is not None and tick_s is not None:
                    yield picture, float(ticks * tick_s)
                else:
                    yield picture, None

    def sound(self, start_s: float) -> Sound | None:
        return open_sound(self._path, self._clock.offsets_s, start_s)

    def reads(self, path: Path) -> bool:
        return same_file(path, self._path)

    def close(self) -> None:
        self._container.close()


def _created_s(metadata: dict[str, str]) -> float | None:
    """Apple's key outlasts an export. A camera whose clock was never set writes 1970."""
    for key in ("com.apple.quicktime.creationdate", "creation_time"):
        with suppress(KeyError, ValueError):
            if (created := iso_time(metadata[key])).year > 1970:
                return created.timestamp()
    return None


def _first_few(packets: Iterator[av.Packet]) -> list[av.Packet]:
    sample, size = [], 0
    for packet in packets:
        sample.append(packet)
        size += packet.size
        if len(sample) == _SAMPLE_PACKETS or size > _SAMPLE_BYTES:
            break
    return sample


class _Input:
    """Ends early once it is closed, even if the program that writes it is silent."""

    def __init__(self) -> None:
        self.ended = threading.Event()

    def read(self, count: int) -> bytes:
        while not self.ended.is_set():
            if os.name == "nt" or select.select([0], [], [], _POLL_S)[0]:
                return os.read(0, count)
        return b""


class PipedVideo(VideoFile):
    """No frame is lost: the program that writes it waits for the tracker."""

    def __init__(self, fps: float | None = None) -> None:
        self._input = _Input()
        super().__init__(Path("standard input"), fps)
        self.name, self.has_sound = "stdin", False

    def _open(self) -> "av.container.InputContainer":
        if os.isatty(0):
            raise InputError(
                "--source - reads a video from a pipe, as in: cat a.mkv | edgetrack ..."
            )
        try:
            # A playlist from the pipe must not name files or addresses.
            return open_container(self._input, container_options={"protocol_whitelist": "none"})
        except (av.FFmpegError, OSError):
            raise self._undecodable() from None

    def _undecodable(self) -> InputError:
        return InputError(
            "Standard input holds no video that can be decoded. Send one that plays without "
            "seeking, such as Matroska, MPEG-TS or MJPEG; most mp4 files need their own name."
        )

    def _digest(self) -> str:
        return uuid4().hex  # nothing shows whether it is the same video as last time

    def reads(self, path: Path) -> bool:
        return path.is_file() and os.path.samestat(path.stat(), os.fstat(0))

    def close(self) -> None:
        """Another thread may still be reading, so the container is left to go with this object."""
        self._input.ended.set()
