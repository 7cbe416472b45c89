"""GStreamer, through OpenCV: a Jetson's cameras and hardware decoder, and users' own pipelines.

A pipeline may hold a password, so no message ever quotes one.
"""

import logging
import re
import threading
from collections.abc import Generator, Iterator
from contextlib import closing
from fractions import Fraction
from functools import partial
from itertools import count
from pathlib import Path
from time import perf_counter
from urllib.parse import quote

import cv2
import numpy as np

from edgetrack.board.gstreamer import gstreamer_fix, has_gstreamer, missing_elements
from edgetrack.board.jetson import find_jetson, read
from edgetrack.errors import InputError
from edgetrack.settings import Settings
from edgetrack.settings.live import StreamSettings
from edgetrack.settings.model import CameraSettings
from edgetrack.sources.address import StreamAddress, is_url
from edgetrack.sources.base import DEFAULT_FPS, Frame, Source, check_size
from edgetrack.sources.stream import Picture, Stream

log = logging.getLogger(__name__)

_TO_BGR = "videoconvert ! video/x-raw,format=BGR"
_NEWEST_ONLY = "drop=true max-buffers=1 sync=false"
_EVERY_FRAME = "max-buffers=4 sync=false"
_NETWORK = re.compile(r"\b(rtsp|rtmp2?|udp|srt|tcpclient|souphttp)src\b|\buri=\W?(rtsp|rtmp|srt)")
_RECORDED = re.compile(r"\b((multi|split)?filesrc|splitmuxsrc|videotestsrc|uri=\W?file:)")


def open_gstreamer(text: str, settings: Settings) -> Source | None:
    """The source that `text` names, or None if GStreamer has no part in it."""
    if text.lower().startswith("csi:"):
        return _csi(text, settings)
    if not is_url(text) and re.search(r"\s!\s|!\s*appsink", text):
        return _users_pipeline(text, settings)
    camera = re.fullmatch(r"(?:/dev/video)?([0-9]+)", text)
    rtsp = text.strip().lower().startswith(("rtsp://", "rtsps://"))
    if not ((camera or rtsp) and settings.hardware_decode and find_jetson()):
        return None
    if not has_gstreamer():
        log.warning("This OpenCV has no GStreamer, so the CPU decodes. See: edgetrack doctor")
        return None
    return _usb(int(camera[1]), settings) if camera else Stream(text, settings.stream, _Rtsp())


class _Capture:
    """A running pipeline that has given its first picture. Raises OSError otherwise."""

    def __init__(self, pipeline: str, limits: StreamSettings) -> None:
        options = []
        if tuple(map(int, cv2.__version__.split(".")[:2])) >= (4, 8):  # 4.6 refuses them
            options += [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, round(1000 * limits.open_timeout_s)]
            options += [cv2.CAP_PROP_READ_TIMEOUT_MSEC, round(1000 * limits.read_timeout_s)]
        self._video = cv2.VideoCapture(pipeline, cv2.CAP_GSTREAMER, options)
        self.first = self.read()
        if self.first is None:
            self.close()
            raise OSError("the pipeline gives no picture")
        self.size = self.first.size
        rate = self._video.get(cv2.CAP_PROP_FPS)
        self.frame_rate = rate if 0 < rate <= 1000 else None

    def read(self) -> Picture | None:
        if not self._video.grab():
            return None
        started = perf_counter()
        decoded, image = self._video.retrieve()
        if not decoded:
            return None
        spent_ms = 1000 * (perf_counter() - started)
        return Picture(partial(np.asarray, image), image.shape[:2], None, spent_ms)

    def pictures(self) -> Iterator[Picture]:
        picture, self.first = self.first or self.read(), None
        while picture:
            yield picture
            picture = self.read()

    def close(self) -> None:
        self._video.release()


class Pipeline(Source):
    """One that is not reconnected: an attached camera, a file or a test pattern."""

    def __init__(self, name: str, pipeline: str, settings: Settings, live: bool) -> None:
        self.name, self.live = name, live
        self._endless = live and not re.search(r"\bnum-buffers=\d", pipeline)
        self._capture = _Capture(pipeline, settings.stream)
        self.size = self._capture.size
        self.frame_rate = self._capture.frame_rate or settings.fps or DEFAULT_FPS
        try:
            check_size(name, *self.size)
        except InputError:
            self.close()
            raise
        if self._endless:
            self._capture.first = None  # it will be old by the time that the model has loaded

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        started = None
        for number, picture in zip(count(1), self._capture.pictures()):
            if stop.is_set():
                return
            if self.live:
                captured = perf_counter() - picture.decode_ms / 1000
                started, stages = started or captured, {"capture": picture.decode_ms}
                yield Frame(number, captured - started, picture.image(), captured, stages)
            else:
                yield Frame(number, (number - 1) / self.frame_rate, picture.image())
        if self._endless and not stop.is_set():
            raise OSError(f"{self.name} stopped giving pictures. Check its cable.")

    def close(self) -> None:
        self._capture.close()


def _require_gstreamer(what: str) -> None:
    if not has_gstreamer():
        raise InputError(
            f"{what} needs an OpenCV with GStreamer, and OpenCV {cv2.__version__} here has none. "
            f"Run: {gstreamer_fix(bool(find_jetson()))}"
        )


def _from_hardware(flip: int = 0) -> str:
    """NVIDIA's converter has no three-channel format, so the CPU drops the fourth."""
    converter = f"nvvidconv flip-method={flip}" if flip else "nvvidconv"
    return f"{converter} ! video/x-raw,format=BGRx ! {_TO_BGR}"


def _mode(wanted: CameraSettings) -> str:
    width = wanted.width or (round(wanted.height * 8 / 9) * 2 if wanted.height else 1280)
    height = wanted.height or round(width * 9 / 32) * 2
    rate = Fraction(wanted.fps or 30).limit_denominator(1001)
    return f"width={width},height={height},framerate={rate.numerator}/{rate.denominator}"


def _csi(text: str, settings: Settings) -> Source:
    found = re.fullmatch(r"csi://([0-9]{1,2})(?:\?flip=([0-7]))?", text, re.IGNORECASE)
    if not found:
        raise InputError("Write a CSI camera as csi://0, or as csi://0?flip=2 if upside down.")
    _require_gstreamer(text)
    sensor, mode = int(found[1]), _mode(settings.camera)
    pipeline = (
        f"nvarguscamerasrc sensor-id={sensor} ! video/x-raw(memory:NVMM),{mode},format=NV12 ! "
        f"{_from_hardware(int(found[2] or 0))} ! appsink {_NEWEST_ONLY}"
    )
    try:
        return Pipeline(f"csi{sensor}", pipeline, settings, live=True)
    except OSError:
        if not find_jetson():
            raise InputError(f"{text} needs a Jetson. For a USB camera, use --source 0.") from None
        raise InputError(
            f"{text} gives no picture at {mode}. See whether `edgetrack doctor` lists it, close "
            "other programs that use it, and run: sudo systemctl restart nvargus-daemon"
        ) from None


def _usb(number: int, settings: Settings) -> Source | None:
    """None leaves the camera to the plain V4L2 source, which also explains what is wrong."""
    if read(Path(f"/sys/class/video4linux/video{number}/name")).startswith("vi-output"):
        log.warning("Camera %d is on the CSI port. If its picture is green, use csi://0.", number)
        return None
    pipeline = (
        f"v4l2src device=/dev/video{number} io-mode=2 ! image/jpeg,{_mode(settings.camera)} ! "
        f"jpegparse ! nvv4l2decoder mjpeg=1 ! {_from_hardware()} ! appsink {_NEWEST_ONLY}"
    )
    try:
        return Pipeline(f"camera{number}", pipeline, settings, live=True)
    except OSError:
        log.info("Camera %d gives no MJPEG that the hardware decodes; trying the CPU.", number)
        return None


def _connection(capture: _Capture, stream: Stream) -> Generator[Picture, None, None]:
    with closing(capture):
        stream.frame_rate = capture.frame_rate or stream.frame_rate
        yield from capture.pictures()


class _Rtsp:
    """Connects a `Stream` through the hardware decoder, or through FFmpeg where that fails."""

    def __init__(self) -> None:
        self._codec: str | None = None  # the one that worked last

    def __call__(self, stream: Stream) -> Generator[Picture, None, None]:
        from edgetrack.sources.stream_decoder import pictures as on_the_cpu

        capture = self._open(stream, self._codec) if self._codec else None
        if capture is None:
            # OpenCV never says why a pipeline failed. FFmpeg tells a camera that is away, or a
            # wrong password, from a fault in the hardware path.
            with closing(on_the_cpu(stream)) as probe:
                first = next(probe, None)
            if first is None:
                return
            yield first
            capture = self._open(stream, "h264") or self._open(stream, "h265")
        if capture:
            yield from _connection(capture, stream)
        elif not stream.closed.is_set():
            log.warning("%s cannot be decoded in hardware, so the CPU does it.", stream.name)
            yield from on_the_cpu(stream)

    def _open(self, stream: Stream, codec: str) -> _Capture | None:
        limits = stream.settings
        # With quotes, spaces and ! encoded, no address can add an element to the pipeline.
        location = quote(stream.address.url, safe="%:/?#[]@$&'()*+,;=", errors="surrogateescape")
        pipeline = (
            f'rtspsrc location="{location}" latency=100 protocols={limits.transport} '
            f"tcp-timeout={round(1e6 * limits.read_timeout_s)} ! rtp{codec}depay ! {codec}parse ! "
            f"nvv4l2decoder ! {_from_hardware()} ! appsink {_NEWEST_ONLY}"
        )
        try:
            capture = None if stream.closed.is_set() else _Capture(pipeline, limits)
        except OSError:
            return None
        self._codec = codec
        return capture


def _users_pipeline(text: str, settings: Settings) -> Source:
    _require_gstreamer("A GStreamer pipeline")
    network = bool(_NETWORK.search(text))
    live = network or "is-live=true" in text.lower() or not _RECORDED.search(text)
    pipeline = completed(text, live)
    # Quoted values go first, so that no part of a password is taken for an element's name.
    parts = re.split(r"\s!\s", re.sub(r"\"[^\"]*\"|'[^']*'", "", pipeline))
    names = (re.match(r"\s*([a-z][\w-]*)(?:\s|$)", part) for part in parts)
    absent = partial(missing_elements, *dict.fromkeys(name[1] for name in names if name))
    if not network:
        try:
            return Pipeline("pipeline", pipeline, settings, live)
        except OSError:
            _refuse_missing(absent())
            raise InputError(
                "The GStreamer pipeline gives no picture. To see why, run it with gst-launch-1.0 "
                "and fakesink at its end."
            ) from None
    _refuse_missing(absent())  # no reconnection would mend that

    def connect(stream: Stream) -> Generator[Picture, None, None]:
        return _connection(_Capture(pipeline, stream.settings), stream)

    stream = Stream("tcp://pipeline", settings.stream, connect)
    stream.address = StreamAddress("gstreamer", "pipeline", "")
    return stream


def _refuse_missing(elements: list[str]) -> None:
    if elements:
        raise InputError(
            f"GStreamer has no element {', '.join(elements)}. Check the spelling, or run: sudo apt "
            "install gstreamer1.0-plugins-{base,good,bad,ugly} gstreamer1.0-libav"
        )


def completed(pipeline: str, live: bool) -> str:
    """Ending in BGR and an appsink. The user's own appsink properties come last, and so win."""
    found = re.search(r"!\s*appsink\b", pipeline)
    head = (pipeline[: found.start()] if found else pipeline).strip().rstrip("! ")
    rest = pipeline[found.end() :] if found else ""
    in_hardware = re.search(r"NVMM|^\s*nv(v4l2decoder|arguscamerasrc)", head.rpartition("!")[2])
    converter = _from_hardware() if in_hardware else _TO_BGR
    return f"{head} ! {converter} ! appsink {_NEWEST_ONLY if live else _EVERY_FRAME}{rest}"
