"""A camera attached to this machine."""

import os
import sys

import cv2

from edgetrack.errors import InputError
from edgetrack.settings.model import CameraSettings, SourceSettings
from edgetrack.sources.base import Source
from edgetrack.sources.live.capture import Capture, attached_camera

_PATIENCE_S = 3.0  # cameras give no frame for a moment while they start or change exposure


def open_webcam(device: str, settings: SourceSettings) -> Source:
    """`device` is a number, /dev/videoN, or a link to that such as those in /dev/v4l/by-id."""

    def connect() -> Capture:
        video = _open(_number(device), settings.camera)
        return Capture(lambda: video, settings.stream, _PATIENCE_S)

    number = _number(device)
    try:
        return attached_camera(f"camera{number}", settings.stream, connect)
    except OSError:
        raise InputError(
            f"Camera {number} gives no picture. It may be busy: close other programs that use it."
        ) from None


def _number(device: str) -> int:
    """Looked up at each connection, since a camera may come back under another number."""
    node = os.path.realpath(device) if device.startswith("/") else device
    number = node.removeprefix("/dev/video")
    if not number.isdecimal() or len(number) > 4:
        raise InputError(f"There is no camera '{device}'. Plug it in, or give its number.")
    return int(number)


def _open(number: int, wanted: CameraSettings) -> cv2.VideoCapture:
    capture = cv2.VideoCapture(number, cv2.CAP_V4L2 if sys.platform == "linux" else cv2.CAP_ANY)
    if not capture.isOpened():
        raise InputError(_why_not(number))
    if wanted.width or wanted.height or wanted.fps:
        # Uncompressed, USB 2 carries large frames only at a few a second.
        capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*"MJPG"))
    for key, value in (
        (cv2.CAP_PROP_FRAME_WIDTH, wanted.width),
        (cv2.CAP_PROP_FRAME_HEIGHT, wanted.height),
        (cv2.CAP_PROP_FPS, wanted.fps),
    ):
        if value:
            capture.set(key, value)
    return capture


def _why_not(number: int) -> str:
    node = f"/dev/video{number}"
    if sys.platform == "linux" and not os.path.exists(node):
        return f"There is no camera {number} ({node} does not exist). Plug one in."
    if sys.platform == "linux" and not os.access(node, os.R_OK | os.W_OK):
        return f"No permission to use camera {number}. Run: sudo usermod -aG video $USER"
    return f"Camera {number} cannot be opened. It may be absent, or busy in another program."
