"""Reading an OpenCV capture, a camera's or a pipeline's, within time limits."""

import threading
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext, suppress
from functools import partial
from queue import Empty, Queue
from time import perf_counter

import cv2

from edgetrack.settings.live import StreamSettings
from edgetrack.sources.base import check_size
from edgetrack.sources.live.pipeline_guard import PipelineGuard
from edgetrack.sources.live.stream import CLOSING_S, Picture, Stream
from edgetrack.sources.pixels import Levels, to_bgr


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
