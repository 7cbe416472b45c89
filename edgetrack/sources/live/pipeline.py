"""Running a GStreamer pipeline through OpenCV."""

import re
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from functools import partial
from time import perf_counter

import cv2
import numpy as np

from edgetrack.errors import InputError
from edgetrack.settings import Settings
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.base import DEFAULT_FPS, Frame, Source, check_size
from edgetrack.sources.live.stream import Picture


class Capture:
    """A running pipeline that has given its first picture. Raises OSError otherwise."""

    def __init__(self, pipeline: str, limits: StreamSettings) -> None:
        # Before 4.8, OpenCV waits for ever for a pipeline that stalls as it starts.
        started: Future[Picture | None] = Future()
        self._video = cv2.VideoCapture()
        arguments = (pipeline, limits, started)
        threading.Thread(target=self._start, args=arguments, name="pipeline", daemon=True).start()
        wait([started], limits.open_timeout_s)
        self.first = started.result() if started.done() else None
        if self.first is None:
            started.add_done_callback(lambda _: self.close())
            raise OSError("the pipeline gives no picture")
        self.size = self.first.size
        rate = self._video.get(cv2.CAP_PROP_FPS)
        self.frame_rate = rate if 0 < rate <= 1000 else None

    def _start(
        self, pipeline: str, limits: StreamSettings, started: "Future[Picture | None]"
    ) -> None:
        options = []
        if tuple(map(int, cv2.__version__.split(".")[:2])) >= (4, 8):  # 4.6 refuses them
            options += [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, round(1000 * limits.open_timeout_s)]
            options += [cv2.CAP_PROP_READ_TIMEOUT_MSEC, round(1000 * limits.read_timeout_s)]
        try:
            self._video = cv2.VideoCapture(pipeline, cv2.CAP_GSTREAMER, options)
            started.set_result(self.read())
        except cv2.error:  # its text may quote the pipeline
            started.set_result(None)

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
        self._capture = Capture(pipeline, settings.stream)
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
        for number, picture in enumerate(self._capture.pictures(), 1):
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
