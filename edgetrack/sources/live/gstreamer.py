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
from pathlib import Path
from time import perf_counter
from urllib.parse import quote

import cv2

from edgetrack.board import (
    NVIDIA_ELEMENTS_FIX,
    find_jetson,
    gstreamer_fix,
    has_gstreamer,
    missing_elements,
    read,
)
from edgetrack.errors import InputError
from edgetrack.settings.live import StreamSettings
from edgetrack.settings.model import CameraSettings, SourceSettings
from edgetrack.sources.base import DEFAULT_FPS, Frame, Source, same_file
from edgetrack.sources.live.address import StreamAddress, is_pipeline
from edgetrack.sources.live.capture import Capture, PipelineGuard, attached_camera
from edgetrack.sources.live.stream import LoginRefusedError, Picture, Stream

_LOCATION = re.compile(r"\b(?:location=|uri=(?=\W?file:))(\"[^\"]*\"|'[^']*'|\S+)")

log = logging.getLogger(__name__)

_TO_BGR = "videoconvert ! video/x-raw,format=BGR"
_NEWEST_ONLY = "drop=true max-buffers=1 sync=false"
_EVERY_FRAME = "max-buffers=4 sync=false"
_USUAL_FPS = 30
# Argus fails at a rate that no mode of the sensor reaches, and runs at any lower one. At full size,
# an IMX219 reaches 21 FPS and an IMX708 14.
_SLOWER_FPS = (_USUAL_FPS, 21, 14, 5)
_NETWORK = re.compile(r"\b(rtsp|rtmp2?|udp|srt|tcpclient|souphttp)src\b|\buri=\W?(rtsp|rtmp|srt)")
_RECORDED = re.compile(r"\b((multi|split)?filesrc|splitmuxsrc|videotestsrc|uri=\W?file:)")
_ENDS = re.compile(r"\bnum-buffers=\d|\bfdsrc\b")


def start_pipeline(pipeline: str, limits: StreamSettings) -> Capture:
    """Raises OSError if it gives no picture."""
    options = []
    if tuple(map(int, cv2.__version__.split(".")[:2])) >= (4, 8):  # 4.6 refuses them
        # Just after our own limits, so that a stall is not taken for the end.
        limit_ms = round(1000 * max(limits.open_timeout_s, limits.read_timeout_s)) + 500
        options = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, limit_ms]
        options += [cv2.CAP_PROP_READ_TIMEOUT_MSEC, limit_ms]
    start = partial(cv2.VideoCapture, pipeline, cv2.CAP_GSTREAMER, options)
    return Capture(start, limits, guard=PipelineGuard())


class FinitePipeline(Source):
    """One that has an end, and so is not started again: a file, a pipe or a test pattern."""

    name = "pipeline"

    def __init__(self, pipeline: str, settings: SourceSettings, live: bool) -> None:
        self.live = live
        places = (found.strip("\"'") for found in _LOCATION.findall(pipeline))
        self._files = [Path(place.removeprefix("file://")) for place in places]
        self._capture = start_pipeline(pipeline, settings.stream)
        self.size = self._capture.size
        self.frame_rate = self._capture.frame_rate or settings.fps or DEFAULT_FPS

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        started = None
        try:
            for number, picture in enumerate(self._capture.pictures(), 1):
                if stop.is_set():
                    return
                if self.live:
                    captured = perf_counter() - picture.decode_ms / 1000
                    started, stages = started or captured, {"capture": picture.decode_ms}
                    yield Frame(number, captured - started, picture.image(), captured, stages)
                else:
                    yield Frame(number, (number - 1) / self.frame_rate, picture.image())
        except OSError as error:
            raise OSError(f"The GStreamer pipeline stalled: {error}.") from None

    def reads(self, path: Path) -> bool:
        return any(same_file(path, file) for file in self._files)

    def close(self) -> None:
        self._capture.close()


def open_gstreamer(text: str, settings: SourceSettings) -> Source | None:
    """The source that `text` names, or None if GStreamer has no part in it."""
    if text.lower().startswith("csi:"):
        return _csi(text, settings)
    if is_pipeline(text):
        return _users_pipeline(text, settings)
    camera = re.fullmatch(r"(?:/dev/video)?([0-9]+)", text)
    # A pipeline's text has no way to name a certificate to trust.
    schemes = ("rtsp://",) if settings.stream.ca_file else ("rtsp://", "rtsps://")
    rtsp = text.strip().lower().startswith(schemes)
    if not ((camera or rtsp) and settings.hardware_decode and find_jetson()):
        return None
    if not has_gstreamer() or missing_elements("nvv4l2decoder"):
        log.warning("The hardware decoder is out of reach, so the CPU decodes: edgetrack doctor")
        return None
    if camera:
        return _usb(int(camera[1]), settings)
    address = StreamAddress.parse(text)
    return Stream(address.host, settings.stream, _Rtsp(address), address.account)


def _camera(name: str, pipeline: str, settings: SourceSettings) -> Source:
    connect = partial(start_pipeline, pipeline, settings.stream)
    return attached_camera(name, settings.stream, connect)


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


def _mode(wanted: CameraSettings, fps: float | None = None) -> str:
    width = wanted.width or (round(wanted.height * 8 / 9) * 2 if wanted.height else 1280)
    height = wanted.height or round(width * 9 / 32) * 2
    rate = Fraction(fps or wanted.fps or _USUAL_FPS).limit_denominator(1001)
    return f"width={width},height={height},framerate={rate.numerator}/{rate.denominator}"


def _csi(text: str, settings: SourceSettings) -> Source:
    found = re.fullmatch(r"csi://([0-9]{1,2})(?:\?flip=([0-7]))?", text, re.IGNORECASE)
    if not found:
        raise InputError("Write a CSI camera as csi://0, or as csi://0?flip=2 if upside down.")
    if has_gstreamer() and not find_jetson():
        raise InputError(f"{text} needs a Jetson. For a USB camera, use --source 0.")
    _require_gstreamer(text)
    if absent := missing_elements("nvarguscamerasrc", "nvvidconv"):
        raise InputError(f"{text} needs {' and '.join(absent)}. Run: {NVIDIA_ELEMENTS_FIX}")
    sensor, asked = int(found[1]), settings.camera.fps or _USUAL_FPS
    for fps in (asked, *(slower for slower in _SLOWER_FPS if slower < asked)):
        pipeline = (
            f"nvarguscamerasrc sensor-id={sensor} ! video/x-raw(memory:NVMM),"
            f"{_mode(settings.camera, fps)},format=NV12 ! {_from_hardware(int(found[2] or 0))} ! "
            f"appsink {_NEWEST_ONLY}"
        )
        try:
            camera = _camera(f"csi{sensor}", pipeline, settings)
        except OSError:
            continue
        if fps < asked:
            message = "%s gives no picture at %g FPS, so it runs at %g. To choose, set camera.fps."
            log.warning(message, text, asked, fps)
        return camera
    raise InputError(
        f"{text} gives no picture at {_mode(settings.camera)}, or at a lower rate. See whether "
        "`edgetrack doctor` lists it, close other programs that use it, and run: sudo systemctl "
        "restart nvargus-daemon"
    )


def _usb(number: int, settings: SourceSettings) -> Source | None:
    """None leaves the camera to the plain V4L2 source, which also explains what is wrong."""
    if read(Path(f"/sys/class/video4linux/video{number}/name")).startswith("vi-output"):
        log.warning("Camera %d is on the CSI port. If its picture is green, use csi://0.", number)
        return None
    pipeline = (
        f"v4l2src device=/dev/video{number} io-mode=2 ! image/jpeg,{_mode(settings.camera)} ! "
        f"jpegparse ! nvv4l2decoder mjpeg=1 ! {_from_hardware()} ! appsink {_NEWEST_ONLY}"
    )
    try:
        return _camera(f"camera{number}", pipeline, settings)
    except OSError:
        log.info("Camera %d gives no MJPEG that the hardware decodes; trying the CPU.", number)
        return None


class _Rtsp:
    """Connects a `Stream` through the hardware decoder, or through FFmpeg where that fails."""

    def __init__(self, address: StreamAddress) -> None:
        self._address = address
        self._codec: str | None = None  # the one that worked last

    def __call__(self, stream: Stream) -> Generator[Picture, None, None]:
        from edgetrack.sources.live.stream_decoder import pictures as on_the_cpu

        codec, self._codec = self._codec, None
        capture = self._open(stream, codec) if codec else None
        if capture is None:
            # OpenCV never says why a pipeline failed. FFmpeg tells a camera that is away, or a
            # wrong password, from a fault in the hardware path.
            try:
                with closing(on_the_cpu(self._address, stream)) as probe:
                    first = next(probe, None)
            except LoginRefusedError as error:
                error.tries += bool(codec)  # GStreamer has tried it too
                raise
            if first is None:
                return
            yield first
            capture = self._open(stream, "h264") or self._open(stream, "h265")
        if capture:
            yield from capture.feed(stream)
        elif not stream.closed.is_set():
            log.warning("%s cannot be decoded in hardware, so the CPU does it.", stream.name)
            yield from on_the_cpu(self._address, stream)

    def _open(self, stream: Stream, codec: str) -> Capture | None:
        limits = stream.settings
        # With quotes, spaces and ! encoded, no address can add an element to the pipeline.
        location = quote(self._address.url, safe="%:/?#[]@$&'()*+,;=", errors="surrogateescape")
        unchecked = "" if limits.verify_tls else "tls-validation-flags=0 "
        pipeline = (
            f'rtspsrc location="{location}" latency=100 protocols={limits.transport} {unchecked}'
            f"tcp-timeout={round(1e6 * limits.read_timeout_s)} ! rtp{codec}depay ! {codec}parse ! "
            f"nvv4l2decoder ! {_from_hardware()} ! appsink {_NEWEST_ONLY}"
        )
        try:
            capture = None if stream.closed.is_set() else start_pipeline(pipeline, limits)
        except OSError:
            return None
        self._codec = codec
        return capture


def _users_pipeline(text: str, settings: SourceSettings) -> Source:
    _require_gstreamer("A GStreamer pipeline")
    network = bool(_NETWORK.search(text))
    live = network or "is-live=true" in text.lower() or not _RECORDED.search(text)
    pipeline = _completed(text, live)
    # Quoted values go first, so that no part of a password is taken for an element's name.
    parts = re.split(r"\s!\s", re.sub(r"\"[^\"]*\"|'[^']*'", "", pipeline))
    names = (re.match(r"\s*([a-z][\w-]*)(?:\s|$)", part) for part in parts)
    _require_elements(*(name[1] for name in names if name))
    if network:
        limits = settings.stream
        return Stream("pipeline", limits, lambda s: start_pipeline(pipeline, limits).feed(s))
    try:
        if live and not _ENDS.search(text):
            return _camera("pipeline", pipeline, settings)
        return FinitePipeline(pipeline, settings, live)
    except OSError:
        raise InputError(
            "The GStreamer pipeline gives no picture. To see why, run it with gst-launch-1.0 "
            "and fakesink at its end."
        ) from None


def _require_elements(*names: str) -> None:
    """OpenCV would start what is left of the pipeline, and wait."""
    if elements := missing_elements(*dict.fromkeys(names)):
        raise InputError(
            f"GStreamer has no element {', '.join(elements)}. Check the spelling, or run: sudo apt "
            "install gstreamer1.0-plugins-{base,good,bad,ugly} gstreamer1.0-libav"
        )


def _completed(pipeline: str, live: bool) -> str:
    """Ending in BGR and an appsink. The user's own appsink properties come last, and so win."""
    found = re.search(r"!\s*appsink\b", pipeline)
    head = (pipeline[: found.start()] if found else pipeline).strip().rstrip("! ")
    rest = pipeline[found.end() :] if found else ""
    rest = re.sub(r"^((?:\s+[\w-]+=\S+)*?)\s+name=\S+", r"\1", rest)  # OpenCV finds it by name
    in_hardware = re.search(r"NVMM|^\s*nv(v4l2decoder|arguscamerasrc)", head.rpartition("!")[2])
    converter = _from_hardware() if in_hardware else _TO_BGR
    return f"{head} ! {converter} ! appsink {_NEWEST_ONLY if live else _EVERY_FRAME}{rest}"
