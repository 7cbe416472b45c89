"""GStreamer, through OpenCV: a Jetson's cameras and hardware decoder, and users' own pipelines.

A pipeline may hold a password, so no message ever quotes one.
"""

import logging
import re
from collections.abc import Generator
from contextlib import closing, suppress
from fractions import Fraction
from functools import partial
from pathlib import Path
from urllib.parse import quote

import cv2
import numpy as np

from detectors.picture import YuvPicture
from edgetrack import board
from edgetrack.errors import InputError
from edgetrack.settings.live import StreamSettings
from edgetrack.settings.model import CameraSettings, SourceSettings
from edgetrack.sources.base import DEFAULT_FPS, Source
from edgetrack.sources.live.address import StreamAddress, is_pipeline
from edgetrack.sources.live.capture import Capture, PipelineGuard, attached_camera
from edgetrack.sources.live.stream import Decoded, LoginRefusedError, Stream

_LOCATION = re.compile(r"\b(?:location=|uri=(?=\W?file:))(\"[^\"]*\"|'[^']*'|\S+)")

log = logging.getLogger(__name__)

_TO_BGR = "videoconvert ! video/x-raw,format=BGR"
_NEWEST_ONLY = "drop=true max-buffers=1 sync=false"
_EVERY_FRAME = "max-buffers=4 sync=false"
# Argus fails at a rate that no mode of the sensor reaches, and runs at any lower one. At full size,
# an IMX219 reaches 21 FPS and an IMX708 14.
_FALLBACK_FPS = (DEFAULT_FPS, 21, 14, 5)
_NETWORK = re.compile(r"\b(rtsp|rtmp2?|udp|srt|tcpclient|souphttp)src\b|\buri=\W?(rtsp|rtmp|srt)")
_RECORDED = re.compile(r"\b((multi|split)?filesrc|splitmuxsrc|videotestsrc|uri=\W?file:)")
_FINITE = re.compile(r"\bnum-buffers=\d|\bfdsrc\b")


def start_pipeline(
    pipeline: str, settings: StreamSettings, nv12_colours: np.ndarray | None = None
) -> Capture:
    """Raises OSError if it gives no picture."""
    options = []
    if tuple(map(int, cv2.__version__.split(".")[:2])) >= (4, 8):  # 4.6 refuses them
        # Slightly longer than our own timeouts, so that a stall is not mistaken for the end.
        limit_ms = round(1000 * max(settings.open_timeout_s, settings.read_timeout_s)) + 500
        options = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, limit_ms]
        options += [cv2.CAP_PROP_READ_TIMEOUT_MSEC, limit_ms]
    start = partial(cv2.VideoCapture, pipeline, cv2.CAP_GSTREAMER, options)
    return Capture(start, settings, guard=PipelineGuard(), nv12_colours=nv12_colours)


def open_gstreamer(text: str, settings: SourceSettings) -> Source | None:
    """Open the source that `text` names, or return None if it does not use GStreamer."""
    if text.lower().startswith("csi:"):
        return _open_csi(text, settings)
    if is_pipeline(text):
        return _open_user_pipeline(text, settings)
    camera = re.fullmatch(r"(?:/dev/video)?([0-9]+)", text)
    # A pipeline's text has no way to name a certificate to trust.
    schemes = ("rtsp://",) if settings.stream.ca_file else ("rtsp://", "rtsps://")
    rtsp = text.strip().lower().startswith(schemes)
    if not ((camera or rtsp) and settings.hardware_decode and board.find_jetson()):
        return None
    if not board.has_gstreamer() or board.missing_elements("nvv4l2decoder"):
        log.warning("The hardware decoder is out of reach, so the CPU decodes: edgetrack doctor")
        return None
    if camera:
        return _open_usb(int(camera[1]), settings)
    address = StreamAddress.parse(text)
    return Stream(address.host, settings.stream, _RtspConnector(address), address.account)


def _require_gstreamer(what: str) -> None:
    if not board.has_gstreamer():
        raise InputError(
            f"{what} needs an OpenCV with GStreamer, and OpenCV {cv2.__version__} here has none. "
            f"Run: {board.gstreamer_fix(bool(board.find_jetson()))}"
        )


def _gpu_to_bgr(flip: int = 0) -> str:
    """Elements that convert GPU frames to BGR. nvvidconv gives only BGRx; the CPU does the rest."""
    converter = f"nvvidconv flip-method={flip}" if flip else "nvvidconv"
    return f"{converter} ! video/x-raw,format=BGRx ! {_TO_BGR}"


def _caps(wanted: CameraSettings, fps: float | None = None) -> str:
    width = wanted.width or (round(wanted.height * 8 / 9) * 2 if wanted.height else 1280)
    height = wanted.height or round(width * 9 / 32) * 2
    rate = Fraction(fps or wanted.fps or DEFAULT_FPS).limit_denominator(1001)
    return f"width={width},height={height},framerate={rate.numerator}/{rate.denominator}"


def _open_csi(text: str, settings: SourceSettings) -> Source:
    found = re.fullmatch(r"csi://([0-9]{1,2})(?:\?flip=([0-7]))?", text, re.IGNORECASE)
    if not found:
        raise InputError("Write a CSI camera as csi://0, or as csi://0?flip=2 if upside down.")
    if board.has_gstreamer() and not board.find_jetson():
        raise InputError(f"{text} needs a Jetson. For a USB camera, use --source 0.")
    _require_gstreamer(text)
    if absent := board.missing_elements("nvarguscamerasrc", "nvvidconv"):
        raise InputError(f"{text} needs {' and '.join(absent)}. Run: {board.NVIDIA_ELEMENTS_FIX}")
    sensor, asked = int(found[1]), settings.camera.fps or DEFAULT_FPS
    for fps in (asked, *(slower for slower in _FALLBACK_FPS if slower < asked)):
        pipeline = (
            f"nvarguscamerasrc sensor-id={sensor} ! video/x-raw(memory:NVMM),"
            f"{_caps(settings.camera, fps)},format=NV12 ! {_gpu_to_bgr(int(found[2] or 0))} ! "
            f"appsink {_NEWEST_ONLY}"
        )
        connect = partial(start_pipeline, pipeline, settings.stream)
        try:
            camera = attached_camera(f"csi{sensor}", settings, connect)
        except OSError:
            continue
        if fps < asked:
            message = "%s gives no picture at %g FPS, so it runs at %g. To choose, set camera.fps."
            log.warning(message, text, asked, fps)
        return camera
    raise InputError(
        f"{text} gives no picture at {_caps(settings.camera)}, or at a lower rate. See whether "
        "`edgetrack doctor` lists it, close other programs that use it, and run: sudo systemctl "
        "restart nvargus-daemon"
    )


def _open_usb(number: int, settings: SourceSettings) -> Source | None:
    """Decode in hardware. None falls back to the plain V4L2 source, which explains failures."""
    if board.read(Path(f"/sys/class/video4linux/video{number}/name")).startswith("vi-output"):
        log.warning("Camera %d is on the CSI port. If its picture is green, use csi://0.", number)
        return None
    pipeline = (
        f"v4l2src device=/dev/video{number} io-mode=2 ! image/jpeg,{_caps(settings.camera)} ! "
        f"jpegparse ! nvv4l2decoder mjpeg=1 ! {_gpu_to_bgr()} ! appsink {_NEWEST_ONLY}"
    )
    connect = partial(start_pipeline, pipeline, settings.stream)
    try:
        return attached_camera(f"camera{number}", settings, connect)
    except OSError:
        log.info("Camera %d gives no MJPEG that the hardware decodes; trying the CPU.", number)
        return None


class _RtspConnector:
    """Connects a `Stream` through the hardware decoder, or through FFmpeg where that fails."""

    def __init__(self, address: StreamAddress) -> None:
        self._address = address
        self._codec: str | None = None  # the one that worked last
        self._nv12_colours: np.ndarray | None = None  # None where the pipeline must give BGR

    def __call__(self, stream: Stream) -> Generator[Decoded, None, None]:
        from edgetrack.sources.live.stream_decoder import ffmpeg_pictures

        codec, self._codec = self._codec, None
        capture = self._open(stream, codec) if codec else None
        if capture is None:
            # OpenCV never says why a pipeline failed. Probe with FFmpeg, to tell an offline camera
            # or a wrong password from a fault in hardware decoding.
            try:
                with closing(ffmpeg_pictures(self._address, stream)) as probe:
                    first = next(probe, None)
            except LoginRefusedError as error:
                error.tries += bool(codec)  # GStreamer has tried it too
                raise
            if first is None:
                return
            yield first
            # OpenCV tells nothing of NV12's colours, and old versions ignore padding in its rows.
            picture, self._nv12_colours = first.picture, None
            if isinstance(picture, YuvPicture) and not (picture.size[0] % 2 or picture.size[1] % 4):
                self._nv12_colours = picture.colours
            capture = self._open(stream, "h264") or self._open(stream, "h265")
        if capture:
            yield from capture.feed(stream)
        elif not stream.closed.is_set():
            log.warning("%s cannot be decoded in hardware, so the CPU does it.", stream.name)
            yield from ffmpeg_pictures(self._address, stream)

    def _open(self, stream: Stream, codec: str) -> Capture | None:
        if stream.closed.is_set():
            return None
        settings = stream.settings.model_copy(update={"open_timeout_s": stream.first_picture_s})
        # With quotes, spaces and ! encoded, no address can add an element to the pipeline.
        location = quote(self._address.url, safe="%:/?#[]@$&'()*+,;=", errors="surrogateescape")
        unchecked = "" if settings.verify_tls else "tls-validation-flags=0 "
        colours = self._nv12_colours
        to_memory = _gpu_to_bgr() if colours is None else "nvvidconv ! video/x-raw,format=NV12"
        pipeline = (
            f'rtspsrc location="{location}" latency=100 protocols={settings.transport} {unchecked}'
            f"tcp-timeout={round(1e6 * settings.read_timeout_s)} ! rtp{codec}depay ! "
            f"{codec}parse ! nvv4l2decoder ! {to_memory} ! appsink {_NEWEST_ONLY}"
        )
        with suppress(OSError):
            capture, self._codec = start_pipeline(pipeline, settings, colours), codec
            return capture
        return None


def _open_user_pipeline(text: str, settings: SourceSettings) -> Source:
    _require_gstreamer("A GStreamer pipeline")
    network = bool(_NETWORK.search(text))
    live = network or "is-live=true" in text.lower() or not _RECORDED.search(text)
    pipeline = _with_appsink(text, live)
    # Remove quoted values, so that no part of a password is taken for an element's name.
    parts = re.split(r"\s!\s", re.sub(r"\"[^\"]*\"|'[^']*'", "", pipeline))
    names = (re.match(r"\s*([a-z][\w-]*)(?:\s|$)", part) for part in parts)
    # Refuse unknown elements. OpenCV would start the rest of the pipeline and hang.
    if elements := board.missing_elements(*dict.fromkeys(name[1] for name in names if name)):
        raise InputError(
            f"GStreamer has no element {', '.join(elements)}. Check the spelling, or run: sudo apt "
            "install gstreamer1.0-plugins-{base,good,bad,ugly} gstreamer1.0-libav"
        )
    connect = partial(start_pipeline, pipeline, settings.stream)
    if network:
        return Stream("pipeline", settings.stream, lambda stream: connect().feed(stream))
    try:
        ends = not live or bool(_FINITE.search(text))
        source = attached_camera("pipeline", settings, connect, live, ends)
    except OSError:
        raise InputError(
            "The GStreamer pipeline gives no picture. To see why, run it with gst-launch-1.0 "
            "and fakesink at its end."
        ) from None
    locations = (found.strip("\"'") for found in _LOCATION.findall(pipeline))
    source.files = [Path(location.removeprefix("file://")) for location in locations]
    return source


def _with_appsink(pipeline: str, live: bool) -> str:
    """End the pipeline in BGR and an appsink. The user's appsink properties override ours."""
    found = re.search(r"!\s*appsink\b", pipeline)
    head = (pipeline[: found.start()] if found else pipeline).strip().rstrip("! ")
    rest = pipeline[found.end() :] if found else ""
    rest = re.sub(r"^((?:\s+[\w-]+=\S+)*?)\s+name=\S+", r"\1", rest)  # OpenCV finds it by name
    in_hardware = re.search(r"NVMM|^\s*nv(v4l2decoder|arguscamerasrc)", head.rpartition("!")[2])
    converter = _gpu_to_bgr() if in_hardware else _TO_BGR
    return f"{head} ! {converter} ! appsink {_NEWEST_ONLY if live else _EVERY_FRAME}{rest}"
