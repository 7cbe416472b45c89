"""Local cameras and GStreamer pipelines, read through OpenCV with timeouts."""

import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from ctypes import CDLL, CFUNCTYPE, c_char_p, c_int, c_size_t, c_uint, c_ulong, c_void_p
from functools import cache
from queue import Empty, Queue
from time import perf_counter

import cv2
import numpy as np

from detectors.picture import Picture, YuvPicture
from edgetrack.errors import InputError
from edgetrack.settings.live import StreamSettings
from edgetrack.settings.model import CameraSettings, SourceSettings
from edgetrack.sources.base import DEFAULT_FPS, Source, check_size
from edgetrack.sources.live.stream import CLOSING_S, Decoded, Stream
from edgetrack.sources.pixels import BitDepthConverter, to_bgr

_GSTREAMER_LIBRARY = "libgstreamer-1.0.so.0"
_GST_STATE_NULL = 1
_EmissionHook = CFUNCTYPE(c_int, c_void_p, c_uint, c_void_p, c_void_p)
_GST_PROTOTYPES: dict[str, tuple[type | None, list[type]]] = {
    "gst_init": (None, [c_void_p, c_void_p]),
    "gst_bin_get_type": (c_size_t, []),
    "gst_element_set_state": (c_int, [c_void_p, c_int]),
    "gst_object_ref": (c_void_p, [c_void_p]),
    "gst_object_unref": (None, [c_void_p]),
    "g_type_class_ref": (c_void_p, [c_size_t]),
    "g_type_name_from_instance": (c_char_p, [c_void_p]),
    "g_value_get_object": (c_void_p, [c_void_p]),
    "g_signal_lookup": (c_uint, [c_char_p, c_size_t]),
    "g_signal_add_emission_hook": (c_ulong, [c_uint, c_uint, _EmissionHook, c_void_p, c_void_p]),
    "g_signal_remove_emission_hook": (None, [c_uint, c_ulong]),
}

_Opener = Callable[[], "Capture"]
_pipeline_by_thread: dict[int, int] = {}  # the pipelines that guards hold references to

_WEBCAM_RETRY_S = 3.0  # cameras give no frame for a moment while they start or change exposure


class PipelineGuard:
    """Stops and frees a GStreamer pipeline safely, which OpenCV does not always do.

    When a pipeline fails to start, OpenCV stops it only if the error has reached the bus, and then
    frees it. GStreamer posts the error slightly after the failure, so a running pipeline is
    sometimes freed, which keeps the camera busy or crashes the process. Before 4.8, OpenCV also
    waits for ever on a stalled pipeline.

    OpenCV does not expose its pipeline, so `holding` takes a reference to the first one that
    GStreamer builds in the calling thread.
    """

    def __init__(self) -> None:
        self._thread = 0
        self._lock = threading.Lock()

    @contextmanager
    def holding(self) -> Iterator[None]:
        if not (gst := _gstreamer()):
            yield
            return
        self._thread = threading.get_ident()
        signal = gst.g_signal_lookup(b"element-added", gst.gst_bin_get_type())
        hook = gst.g_signal_add_emission_hook(signal, 0, _on_element_added, self._thread, None)
        try:
            yield
        finally:
            self.stop()
            with self._lock:
                pipeline, self._thread = _pipeline_by_thread.pop(self._thread, None), 0
            if pipeline:
                gst.gst_object_unref(pipeline)
            else:
                gst.g_signal_remove_emission_hook(signal, hook)

    def stop(self) -> None:
        """Stop the pipeline, from any thread. This unblocks an OpenCV call that waits on it."""
        with self._lock:
            if (pipeline := _pipeline_by_thread.get(self._thread)) and (gst := _gstreamer()):
                gst.gst_element_set_state(pipeline, _GST_STATE_NULL)


@_EmissionHook
def _on_element_added(_hint: int, _count: int, arguments: int, thread: int) -> bool:
    """Called whenever any thread adds an element to any bin. False removes the hook."""
    if thread == threading.get_ident() and (gst := _gstreamer()):
        parent = gst.g_value_get_object(arguments)
        if gst.g_type_name_from_instance(parent) == b"GstPipeline":
            _pipeline_by_thread[thread] = gst.gst_object_ref(parent)
            return False
    return True


@cache
def _gstreamer() -> CDLL | None:
    """The system's GStreamer library, or None if OpenCV has not loaded it."""
    if sys.platform != "linux":
        return None
    try:
        gst = CDLL(_GSTREAMER_LIBRARY, os.RTLD_NOLOAD)
    except OSError:
        return None
    for name, (result, arguments) in _GST_PROTOTYPES.items():
        function = getattr(gst, name)
        function.restype, function.argtypes = result, arguments
    gst.gst_init(None, None)
    gst.g_type_class_ref(gst.gst_bin_get_type())  # registers the bin's signals
    return gst


class Capture:
    """An OpenCV capture with timeouts. The constructor raises OSError if no picture comes.

    OpenCV can block for ever on a stalled device and cannot be interrupted. So all calls run in a
    daemon thread, which is abandoned if one does not return.
    """

    def __init__(
        self,
        start: Callable[[], cv2.VideoCapture],
        settings: StreamSettings,
        retry_s: float = 0,
        guard: PipelineGuard | None = None,
        nv12_colours: np.ndarray | None = None,
    ) -> None:
        """A failed read is retried for `retry_s` before it counts as the end.

        With `nv12_colours`, which are from `yuv_to_bgr`, the capture gives NV12 and not BGR.
        """
        self.frame_rate: float | None = None
        self._settings, self._retry_s, self._guard = settings, retry_s, guard
        self._levels, self._nv12_colours = BitDepthConverter(), nv12_colours
        self._ready: Queue[Decoded | None] = Queue(maxsize=1)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, args=[start], name="opencv", daemon=True)
        self._thread.start()
        try:
            if (first := self._next(settings.open_timeout_s)) is None:
                raise OSError("it gives no picture")
            check_size("The source", *first.picture.size)
        except BaseException:
            self.close()
            raise
        self._first = first

    def feed(self, stream: Stream) -> Generator[Decoded, None, None]:
        """Yield the pictures for one connection of `stream`, then close. OSError if it stalls."""
        with closing(self):
            stream.frame_rate = self.frame_rate or stream.frame_rate
            yield self._first
            while picture := self._next(self._settings.read_timeout_s):
                yield picture

    def _next(self, timeout_s: float) -> Decoded | None:
        try:
            return self._ready.get(timeout=timeout_s)
        except Empty:
            raise OSError(f"no picture within {timeout_s:g} s") from None

    def _run(self, start: Callable[[], cv2.VideoCapture]) -> None:
        # OpenCV's error text may quote the pipeline, including its password.
        with suppress(cv2.error), self._guard.holding() if self._guard else nullcontext():
            video = start()
            try:
                while not self._closed.is_set() and (picture := self._read(video)):
                    self._ready.put(picture)
            finally:
                video.release()
        if not self._closed.is_set():
            self._ready.put(None)

    def _read(self, video: cv2.VideoCapture) -> Decoded | None:
        deadline = perf_counter() + self._retry_s
        while True:
            if video.grab():
                started = perf_counter()
                decoded, image = video.retrieve()
                if decoded:
                    break
            if perf_counter() > deadline or self._closed.wait(0.05):
                return None
        if self.frame_rate is None and 0 < (rate := video.get(cv2.CAP_PROP_FPS)) <= 1000:
            self.frame_rate = rate
        if self._nv12_colours is None:
            is_key = self._guard is None  # a webcam; a pipeline may be decoding any codec
            return Decoded(Picture(to_bgr(image, self._levels)), started, is_key=is_key)
        luma, chroma = np.split(image, [len(image) * 2 // 3])
        planes = luma, chroma.reshape(len(chroma), -1, 2)
        return Decoded(YuvPicture(planes, self._nv12_colours), started)

    def close(self) -> None:
        self._closed.set()
        with suppress(Empty):  # make room, in case the thread waits to hand a picture over
            self._ready.get_nowait()
        self._thread.join(CLOSING_S)
        if self._thread.is_alive() and self._guard:  # stopping may hang too, in a driver
            threading.Thread(target=self._guard.stop, name="gstreamer", daemon=True).start()
            self._thread.join(CLOSING_S)


def attached_camera(
    name: str, settings: SourceSettings, connect: _Opener, live: bool = True, ends: bool = False
) -> Stream:
    """Open a local camera or pipeline. It must work now, and is reopened unless it `ends`."""
    unused = [first := connect()]
    frame_rate = first.frame_rate or (ends and settings.fps) or DEFAULT_FPS

    def pictures(stream: Stream) -> Generator[Decoded, None, None]:
        stream.live, stream.ends, stream.frame_rate = live, ends, frame_rate
        yield from (unused.pop() if unused else connect()).feed(stream)
        if not ends:
            raise OSError("it stopped giving pictures")

    stream = Stream(name, settings.stream, pictures)
    stream.wait(settings.stream.open_timeout_s)  # for the picture that is already there
    return stream


def open_webcam(device: str, settings: SourceSettings) -> Source:
    """`device` is a number, /dev/videoN, or a link to that such as those in /dev/v4l/by-id."""

    def connect() -> Capture:
        video = _open_device(_device_number(device), settings.camera)
        return Capture(lambda: video, settings.stream, _WEBCAM_RETRY_S)

    number = _device_number(device)
    try:
        return attached_camera(f"camera{number}", settings, connect)
    except OSError:
        raise InputError(
            f"Camera {number} gives no picture. It may be busy: close other programs that use it."
        ) from None


def _device_number(device: str) -> int:
    """Looked up at each connection, since a camera may come back under another number."""
    node = os.path.realpath(device) if device.startswith("/") else device
    number = node.removeprefix("/dev/video")
    if not number.isdecimal() or len(number) > 4:
        raise InputError(f"There is no camera '{device}'. Plug it in, or give its number.")
    return int(number)


def _open_device(number: int, wanted: CameraSettings) -> cv2.VideoCapture:
    capture = cv2.VideoCapture(number, cv2.CAP_V4L2 if sys.platform == "linux" else cv2.CAP_ANY)
    if not capture.isOpened():
        raise InputError(_open_failure_reason(number))
    if wanted.width or wanted.height or wanted.fps:
        # Ask for MJPEG: USB 2 carries only a few large uncompressed frames a second.
        capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*"MJPG"))
    for key, value in (
        (cv2.CAP_PROP_FRAME_WIDTH, wanted.width),
        (cv2.CAP_PROP_FRAME_HEIGHT, wanted.height),
        (cv2.CAP_PROP_FPS, wanted.fps),
    ):
        if value:
            capture.set(key, value)
    return capture


def _open_failure_reason(number: int) -> str:
    node = f"/dev/video{number}"
    if sys.platform == "linux" and not os.path.exists(node):
        return f"There is no camera {number} ({node} does not exist). Plug one in."
    if sys.platform == "linux" and not os.access(node, os.R_OK | os.W_OK):
        return f"No permission to use camera {number}. Run: sudo usermod -aG video $USER"
    return f"Camera {number} cannot be opened. It may be absent, or busy in another program."
