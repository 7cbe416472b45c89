"""Stopping a GStreamer pipeline where OpenCV does not.

When a pipeline fails to start, OpenCV stops it only if the error has reached the bus, and then
frees it. GStreamer reports the failure a moment before it posts the error. So now and then the
pipeline is freed under its own threads, which keeps the camera busy or crashes the process.
And before 4.8, OpenCV waits for ever on a pipeline that stalls.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CDLL, CFUNCTYPE, c_char_p, c_int, c_size_t, c_uint, c_ulong, c_void_p
from functools import cache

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
