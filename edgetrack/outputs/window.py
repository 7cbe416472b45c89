"""The window, and whether one can open. `q` or Esc quits, and space pauses."""

import ctypes
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from edgetrack.drawing.controls import Controls
from edgetrack.drawing.text import draw_notice
from edgetrack.outputs.base import Output
from edgetrack.result import Result
from edgetrack.sources import Source

# PyPI's OpenCV for Linux brings its own Qt, with this one way to a screen.
_QT_PLUGIN = Path(cv2.__file__).parent / "qt/plugins/platforms/libqxcb.so"

_LARGEST = (900, 1600)  # the height and width that it opens with at most
_ESCAPE = 27


def why_no_window() -> str | None:
    """The reason, or None if a window can open."""
    if sys.platform == "linux":
        display = os.environ.get("DISPLAY")
        if not display:
            return "there is no display (DISPLAY is not set)"
        if not _x_server_answers():
            return f"the display {display} does not answer"
    elif sys.platform == "darwin" and "SSH_CONNECTION" in os.environ:
        return "there is no display over SSH"
    if re.search(r"GUI:\s+NONE", cv2.getBuildInformation()):
        return "this OpenCV is headless (install opencv-python in its place)"
    return _why_qt_would_abort() if _QT_PLUGIN.exists() else None


def _why_qt_would_abort() -> str | None:
    if (platform := os.environ.get("QT_QPA_PLATFORM")) in ("offscreen", "minimal"):
        return f"QT_QPA_PLATFORM is {platform}"
    try:
        ctypes.CDLL(str(_QT_PLUGIN))
    except OSError as error:
        return f"a library is missing ({str(error).partition(':')[0]})"
    return None


def _x_server_answers() -> bool:
    try:
        xcb = ctypes.CDLL("libxcb.so.1")
    except OSError:
        return False
    xcb.xcb_connect.restype = ctypes.c_void_p
    connection = ctypes.c_void_p(xcb.xcb_connect(None, None))
    failed = xcb.xcb_connection_has_error(connection)
    xcb.xcb_disconnect(connection)
    return not failed


class Window(Output):
    """A source that is generated is shown no faster than its frames' times say."""

    wants_picture = True

    def __init__(self, source: Source, controls: Controls) -> None:
        if _QT_PLUGIN.exists():  # Desktops ask Qt for Wayland, which OpenCV's Qt lacks.
            os.environ["QT_QPA_PLATFORM"] = "xcb"
        self._title = f"edgetrack: {source.name}".encode("ascii", "replace").decode()
        self._controls, self._paced = controls, source.generated
        self._picture: np.ndarray | None = None
        self._seen_open = False
        self._clock_offset_s = -float("inf")

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        assert picture is not None
        if self._controls.stopped:
            return
        if self._picture is None:
            scale = min(1.0, *np.divide(_LARGEST, picture.shape[:2]))
            cv2.namedWindow(self._title, cv2.WINDOW_NORMAL | cv2.WINDOW_GUI_NORMAL)
            cv2.resizeWindow(self._title, *(round(scale * side) for side in picture.shape[1::-1]))
        if self._paced:
            self._clock_offset_s = max(self._clock_offset_s, time.monotonic() - result.time - 0.05)
            time.sleep(max(0.0, self._clock_offset_s + result.time - time.monotonic()))
        self._picture = picture
        cv2.imshow(self._title, picture)
        self.on_idle()

    def on_idle(self) -> None:
        if self._picture is not None and self._key(wait_ms=1) == " ":
            paused = draw_notice(self._picture.copy(), "Paused: space goes on, q quits")
            cv2.imshow(self._title, paused)
            with self._controls.pause():
                while not self._controls.stopped and self._key(wait_ms=50) != " ":
                    pass

    def _key(self, wait_ms: int) -> str:
        code = cv2.waitKey(wait_ms)
        key = chr(code & 0xFF).lower() if code >= 0 else ""
        if key in {"q", chr(_ESCAPE)} or self._was_closed():
            self._controls.stop()
        self._controls.press(key)
        return key

    def _was_closed(self) -> bool:
        """Some toolkits never report a window as visible, so only a change counts."""
        try:
            visible = cv2.getWindowProperty(self._title, cv2.WND_PROP_VISIBLE) >= 1
        except cv2.error:
            visible = False
        self._seen_open |= visible
        return self._seen_open and not visible

    def close(self) -> None:
        if self._picture is not None:
            with suppress(cv2.error):  # the user may have closed it already
                cv2.destroyWindow(self._title)
                cv2.waitKey(1)
