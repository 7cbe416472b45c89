"""A camera attached to this machine."""

import os
import sys
import threading
from collections.abc import Iterator
from itertools import count
from time import perf_counter

import cv2

from edgetrack.errors import InputError
from edgetrack.settings.model import CameraSettings
from edgetrack.sources.base import DEFAULT_FPS, Frame, Source
from edgetrack.sources.pixels import Levels, to_bgr

_PATIENCE_S = 3.0  # cameras give no frame for a moment while they start or change exposure


class Webcam(Source):
    live = True

    def __init__(self, device: str, wanted: CameraSettings) -> None:
        number = device.removeprefix("/dev/video")
        if not number.isdecimal():
            raise InputError(f"'{device}' is no camera. Give its number, as in --source 0.")
        self.name = f"camera{number}"
        self._levels = Levels()
        self._capture = _open(int(number), wanted)
        if not self._grab(threading.Event()):
            self.close()
            raise InputError(
                f"Camera {number} gives no picture. It may be busy: close other programs that "
                "use it."
            )
        height, width = map(
            self._capture.get, (cv2.CAP_PROP_FRAME_HEIGHT, cv2.CAP_PROP_FRAME_WIDTH)
        )
        self.size = (int(height), int(width)) if height > 0 and width > 0 else None
        rate = self._capture.get(cv2.CAP_PROP_FPS)
        self.frame_rate = rate if 0 < rate <= 1000 else DEFAULT_FPS

    def _grab(self, stop: threading.Event) -> bool:
        deadline = perf_counter() + _PATIENCE_S
        while not self._capture.grab():
            if perf_counter() > deadline or stop.wait(0.05):
                return False
        return True

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        started, numbers = None, count(1)
        while self._grab(stop) and not stop.is_set():
            captured = perf_counter()
            decoded, image = self._capture.retrieve()
            if decoded:
                started = started or captured
                image = to_bgr(image, self._levels)
                stages = {"capture": 1000 * (perf_counter() - captured)}
                yield Frame(next(numbers), captured - started, image, captured, stages)
        if not stop.is_set():
            raise OSError(f"{self.name} stopped giving pictures. Check its cable.")

    def close(self) -> None:
        self._capture.release()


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
