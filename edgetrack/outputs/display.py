"""Whether a window can open. Trying without a display would abort the whole process."""

import ctypes
import os
import re
import sys
from pathlib import Path

import cv2

# PyPI's OpenCV for Linux brings its own Qt, with this one way to a screen.
_QT_PLUGIN = Path(cv2.__file__).parent / "qt/plugins/platforms/libqxcb.so"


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


def choose_window_system() -> None:
    """Call before the first window. Desktops ask Qt for Wayland, which OpenCV's Qt lacks."""
    if _QT_PLUGIN.exists():
        os.environ["QT_QPA_PLATFORM"] = "xcb"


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
