"""Reading an OpenCV capture, a camera's or a pipeline's, within time limits."""

import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from ctypes import CDLL, CFUNCTYPE, c_char_p, c_int, c_size_t, c_uint, c_ulong, c_void_p
from functools import cache, partial
from queue import Empty, Queue
from time import perf_counter

import cv2

from edgetrack.settings.live import StreamSettings
from edgetrack.sources.base import check_size
from edgetrack.sources.live.stream import CLOSING_S, Picture, Stream
from edgetrack.sources.pixels import Levels, to_bgr

_LIBRARY = "libgstreamer-1.0.so.0"
_STATE_NULL = 1
_Hook = CFUNCTYPE(c_int, c_void_p, c_uint, c_void_p, c_void_p)
_PROTOTYPES: dict[str, tuple[type | None, list[type]]] = {
    "gst_init": (None, [c_void_p, c_void_p]),
    "gst_bin_get_type": (c_size_t, []),
    "gst_element_set_state": (c_int, [c_void_p, c_int]),
    "gst_object_ref": (c_void_p, [c_void_p]),
    "gst_object_unref": (None, [c_void_p]),
    "g_type_class_ref": (c_void_p, [c_size_t]),
    "g_type_name_from_instance": (c_char_p, [c_void_p]),
    "g_value_get_object": (c_void_p, [c_void_p]),
    "g_signal_lookup": (c_uint, [c_char_p, c_size_t]),
    "g_signal_add_emission_hook": (c_ulong, [c_uint, c_uint, _Hook, c_void_p, c_void_p]),
    "g_signal_remove_emission_hook": (None, [c_uint, c_ulong]),
}

_built: dict[int, int] = {}  # for each guarded thread, a reference to its pipeline


# Stopping a GStreamer pipeline where OpenCV does not.
#
# When a pipeline fails to start, OpenCV stops it only if the error has reached the bus, and then
# frees it. GStreamer reports the failure a moment before it posts the error. So now and then the
# pipeline is freed under its own threads, which keeps the camera busy or crashes the process.
# And before 4.8, OpenCV waits for ever on a pipeline that stalls.


class PipelineGuard:
    """Holds the first pipeline that is built within it, and at the end stops and frees that.

    OpenCV gives no handle on a pipeline, so the reference is taken while GStreamer builds it.
    """

    def __init__(self) -> None:
        self._thread = 0
        self._freeing = threading.Lock()

    @contextmanager
    def holding(self) -> Iterator[None]:
        if not (gst := _gstreamer()):
            yield
            return
        self._thread = threading.get_ident()
        signal = gst.g_signal_lookup(b"element-added", gst.gst_bin_get_type())
        hook = gst.g_signal_add_emission_hook(signal, 0, _hold, self._thread, None)
        try:
            yield
        finally:
            self.stop()
            with self._freeing:
                pipeline, self._thread = _built.pop(self._thread, None), 0
            if pipeline:
                gst.gst_object_unref(pipeline)
            else:
                gst.g_signal_remove_emission_hook(signal, hook)

    def stop(self) -> None:
        """From any thread. A call of OpenCV's that waits on the pipeline then returns."""
        with self._freeing:
            if (pipeline := _built.get(self._thread)) and (gst := _gstreamer()):
                gst.gst_element_set_state(pipeline, _STATE_NULL)


@_Hook
def _hold(_hint: int, _count: int, arguments: int, thread: int) -> bool:
    """Called whenever any thread adds an element to any bin. False removes the hook."""
    if thread == threading.get_ident() and (gst := _gstreamer()):
        parent = gst.g_value_get_object(arguments)
        if gst.g_type_name_from_instance(parent) == b"GstPipeline":
            _built[thread] = gst.gst_object_ref(parent)
            return False
    return True


@cache
def _gstreamer() -> CDLL | None:
    """The system's, if that is the one that OpenCV has loaded."""
    if sys.platform != "linux":
        return None
    try:
        gst = CDLL(_LIBRARY, os.RTLD_NOLOAD)
    except OSError:
        return None
    for name, (result, arguments) in _PROTOTYPES.items():
        function = getattr(gst, name)
        function.restype, function.argtypes = result, arguments
    gst.gst_init(None, None)
    gst.g_type_class_ref(gst.gst_bin_get_type())  # which makes its signals
    return gst


class Capture:
    """A capture that has given its first picture. Raises OSError otherwise.

    OpenCV may wait for ever for a device that stalls, and cannot be interrupted. So a thread of
    its own makes every call, and is left behind if one does not return.
    """

    def __init__(
        self,
        start: Callable[[], cv2.VideoCapture],
        limits: StreamSettings,
        patience_s: float = 0,
        guard: PipelineGuard | None = None,
    ) -> None:
        """A failed read is tried again for `patience_s`, before it counts as the end."""
        self.frame_rate: float | None = None
        self._limits, self._patience_s, self._guard = limits, patience_s, guard
        self._levels = Levels()
        self._ready: Queue[Picture | None] = Queue(maxsize=1)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, args=[start], name="opencv", daemon=True)
        self._thread.start()
        try:
            if (first := self._next(limits.open_timeout_s)) is None:
                raise OSError("it gives no picture")
            check_size("The source", *first.size)
        except BaseException:
            self.close()
            raise
        self._first, self.size = first, first.size

    def pictures(self) -> Generator[Picture, None, None]:
        """Until the capture ends. Raises OSError if it stalls."""
        yield self._first
        while picture := self._next(self._limits.read_timeout_s):
            yield picture

    def feed(self, stream: Stream) -> Generator[Picture, None, None]:
        """Serve as one connection of `stream`, and close."""
        with closing(self):
            stream.frame_rate = self.frame_rate or stream.frame_rate
            yield from self.pictures()

    def _next(self, limit_s: float) -> Picture | None:
        try:
            return self._ready.get(timeout=limit_s)
        except Empty:
            raise OSError(f"no picture within {limit_s:g} s") from None

    def _run(self, start: Callable[[], cv2.VideoCapture]) -> None:
        # An error's text may quote a pipeline, password and all.
        with suppress(cv2.error), self._guard.holding() if self._guard else nullcontext():
            video = start()
            try:
                while not self._closed.is_set() and (picture := self._read(video)):
                    self._ready.put(picture)
            finally:
                video.release()
        if not self._closed.is_set():
            self._ready.put(None)

    def _read(self, video: cv2.VideoCapture) -> Picture | None:
        deadline = perf_counter() + self._patience_s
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
        decode_ms = 1000 * (perf_counter() - started)
        return Picture(partial(to_bgr, image, self._levels), image.shape[:2], None, decode_ms)

    def close(self) -> None:
        self._closed.set()
        with suppress(Empty):  # make room, in case the thread waits to hand a picture over
            self._ready.get_nowait()
        self._thread.join(CLOSING_S)
        if self._thread.is_alive() and self._guard:  # stopping may hang too, in a driver
            threading.Thread(target=self._guard.stop, name="gstreamer", daemon=True).start()
            self._thread.join(CLOSING_S)


def attached_camera(name: str, limits: StreamSettings, connect: Callable[[], Capture]) -> Stream:
    """A camera that must work now, and is opened again whenever it fails later."""
    unused = [first := connect()]

    def pictures(stream: Stream) -> Generator[Picture, None, None]:
        yield from (unused.pop() if unused else connect()).feed(stream)
        raise OSError("it stopped giving pictures")

    stream = Stream(name, limits, pictures)
    stream.size, stream.frame_rate = first.size, first.frame_rate or stream.frame_rate
    return stream
