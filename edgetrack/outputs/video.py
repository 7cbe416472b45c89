"""The annotated video: H.264 4:2:0, which plays in any browser and lasts as long as the source."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import av
import cv2
import numpy as np

from edgetrack.formats import writing
from edgetrack.outputs.base import Output
from edgetrack.result import Result
from edgetrack.sources import Source
from edgetrack.sources.pixels import resize_with_bars

if TYPE_CHECKING:
    from edgetrack.sources.base import Sound

log = logging.getLogger(__name__)

_TICK_S = Fraction(1, 90_000)
_LIVE_TICK_S = Fraction(1, 2000)  # a frame lasts at most 2**31 ticks, and outages can be long
_SLOWEST_FPS = Fraction(1, 1001)
_SYNC_EVERY_S = 5.0
_KEYFRAME_EVERY_S = 2
_BT601, _LIMITED_RANGE = 6, 1  # what OpenCV's conversion produces, in FFmpeg's numbers
_HYBRID = av.library_versions["libavformat"] >= (61, 7, 100)
# The encoder shares the cores with the detector, so it trades size for time. A fixed quantiser
# spares it the analysis behind a rate control, which is a third of its work.
_ENCODER = {"preset": "ultrafast", "tune": "zerolatency", "qp": "26"}
_SOUND_BITS_PER_SAMPLE = 2
_PRIMING_SAMPLES = 1024  # the AAC encoder starts this early


def _container_options(endless: bool) -> dict[str, str]:
    """One-second fragments, so that a killed run leaves a file that plays.

    In FFmpeg's hybrid mode a clean close turns them into an ordinary mp4, which more programs can
    seek in. That takes an index in memory, which a run of weeks cannot keep.
    """
    flags = "empty_moov+default_base_moof"
    if endless:
        flags += "+skip_trailer"
    elif _HYBRID:
        flags += "+hybrid_fragmented"
    return {"movflags": flags, "frag_duration": "1000000", "flush_packets": "1"}


def add_h264(container: Any, height: int, width: int, rate: Fraction, tick_s: Fraction) -> Any:
    """Add a stream that encodes pictures in OpenCV's I420."""
    stream = container.add_stream("libx264", rate, _ENCODER)
    codec = stream.codec_context
    codec.width, codec.height = width + width % 2, height + height % 2  # 4:2:0 needs pairs
    codec.pix_fmt = "yuv420p"
    stream.time_base = codec.time_base = tick_s
    codec.gop_size = max(1, round(_KEYFRAME_EVERY_S * rate))
    codec.thread_count = 1 if width * height <= 1280 * 720 else 0  # 0: as many as help
    codec.colorspace, codec.color_range = _BT601, _LIMITED_RANGE
    return stream


class VideoWriter(Output):
    """An existing file stays until the first picture. Then a `rotator` renames it."""

    wants_picture = True

    def __init__(
        self,
        path: Path,
        frame_rate: float,
        endless: bool = False,
        rotator: writing.FileRotator | None = None,
        source: Source | None = None,
    ) -> None:
        self._path, self._rotator, self.source = path.absolute(), rotator, source
        self._frame_rate, self._endless = frame_rate, endless
        self._is_stream, self._period = writing.is_stream(path), 0
        self._video: _Video | None = None
        self._is_blurred = False

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        assert picture is not None
        self._is_blurred = result.blurred is not None
        self.add(picture, result.time)

    def add(self, picture: np.ndarray, time_s: float) -> None:
        """Append a BGR picture that is shown from `time_s` on."""
        if self._video and not self._is_stream:
            if self._video.changed_externally():
                writing.warn_of_reopening(self._path)
                self._end(self._video)
                writing.FileRotator().rotate(self._path)  # keep any file that has taken its place
            elif self._rotator and self._rotator.period() != self._period:
                self._end(self._video)
        if self._video is None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._rotator:
                self._rotator.rotate(self._path)
                self._period = self._rotator.period()
            sound, length_s = self._sound(time_s), (self.source and self.source.length_s) or 0
            self._video = _Video(self._path, self._frame_rate, self._endless, sound, length_s)
        self._video.add(picture, time_s)

    def _sound(self, start_s: float) -> "Sound | None":
        if not (self.source and self.source.has_sound):
            return None
        if self._is_blurred:
            log.info(
                "%s gets no sound, since voices would give away what --blur hides.", self._path
            )
            return None
        return self.source.sound(start_s)

    def _end(self, video: "_Video") -> None:
        self._video = None
        video.close()

    def close(self) -> None:
        if self._video:
            self._video.close()
        else:
            log.warning("No frame came, so %s was not written.", self._path)


class _Video:
    """One file."""

    def __init__(
        self, path: Path, frame_rate: float, endless: bool, sound: "Sound | None", length_s: float
    ) -> None:
        self._path, self._sound = path, sound
        self._sound_stream: Any = None
        self._samples = 0
        self._rate = max(Fraction(frame_rate).limit_denominator(1001), _SLOWEST_FPS)
        self._tick_s = _LIVE_TICK_S if endless or length_s > 2**31 * _TICK_S else _TICK_S
        # FFmpeg writes through a handle of its own, opened at the first picture and never synced.
        self._file = path.open("wb" if writing.is_stream(path) else "w+b", buffering=0)
        self._opened, self._size, self._synced = os.fstat(self._file.fileno()), 0, monotonic()
        self._container = av.open(str(path), "w", "mp4", _container_options(endless))
        self._stream: Any = None
        self._start_s = 0.0
        self._pts = -1
        self._failed = False

    def changed_externally(self) -> bool:
        """Whether the file was moved, deleted or truncated. One without its header is deleted."""
        if (size := writing.size_if_same(self._path, self._opened)) is None:
            return True
        self._file.seek(4)
        if (size or self._size) and self._file.read(4) != b"ftyp":
            writing.resolve_links(self._path).unlink()
            return True
        shrunk, self._size = size < self._size, size
        return shrunk

    def add(self, picture: np.ndarray, time_s: float) -> None:
        with self._translate_errors():
            if self._stream is None:
                self._begin(*picture.shape[:2])
                self._start_s = time_s
            planes = cv2.cvtColor(self._fitted(picture), cv2.COLOR_BGR2YUV_I420)
            frame = av.VideoFrame.from_ndarray(planes, format="yuv420p")
            self._pts = max(self._pts + 1, round((time_s - self._start_s) / self._tick_s))
            frame.pts, frame.time_base = self._pts, self._tick_s
            self._add_sound(time_s)
            self._mux(frame)
        if monotonic() - self._synced > _SYNC_EVERY_S:
            self._synced = monotonic()
            with suppress(OSError):  # a device or a pipe cannot be synced
                os.fsync(self._file.fileno())

    def _begin(self, height: int, width: int) -> None:
        self._stream = add_h264(self._container, height, width, self._rate, self._tick_s)
        if sound := self._sound:
            self._sound_stream = self._container.add_stream("aac", sound.rate, layout=sound.layout)
            channels = self._sound_stream.codec_context.channels
            self._sound_stream.bit_rate = _SOUND_BITS_PER_SAMPLE * sound.rate * channels

    def _add_sound(self, until_s: float) -> None:
        """Drop the first samples to offset the encoder's priming, which would shift the sync."""
        if (sound := self._sound) is None:
            return
        for samples in sound.until(until_s):
            kept = np.ascontiguousarray(samples[:, max(0, _PRIMING_SAMPLES - self._samples) :])
            self._samples += samples.shape[1]
            if kept.size:
                frame = av.AudioFrame.from_ndarray(kept, "fltp", sound.layout)
                frame.sample_rate, frame.time_base = sound.rate, Fraction(1, sound.rate)
                frame.pts = self._samples - kept.shape[1]
                self._container.mux(self._sound_stream.encode(frame))

    def _fitted(self, picture: np.ndarray) -> np.ndarray:
        """A source may change its size; the video cannot."""
        height, width = self._stream.codec_context.height, self._stream.codec_context.width
        padding = height - picture.shape[0], width - picture.shape[1]
        if any(padding) and set(padding) <= {0, 1}:
            return cv2.copyMakeBorder(picture, 0, padding[0], 0, padding[1], cv2.BORDER_REPLICATE)
        return resize_with_bars(picture, height, width)

    def _mux(self, frame: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(frame):
            # matters for the last frame
            packet.duration = max(1, round(1 / (self._rate * self._tick_s)))
            self._container.mux(packet)

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        try:
            yield
        except av.FFmpegError as error:
            self._failed = True
            raise OSError(error.errno, error.strerror, str(self._path)) from None

    def close(self) -> None:
        try:
            self._finish()
        finally:
            if self._sound:
                self._sound.close()

    def _finish(self) -> None:
        self._file.close()
        if self._failed:
            with suppress(av.FFmpegError):  # the first error is the one to report
                self._container.close()
            return
        with self._translate_errors():
            if self._stream is not None:
                self._mux(None)
            if self._sound_stream is not None:
                self._add_sound(self._start_s + float(self._pts * self._tick_s + 1 / self._rate))
                self._container.mux(self._sound_stream.encode())
            self._container.close()
