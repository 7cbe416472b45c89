"""JPEG pictures on demand: drawn only while a viewer waits, and encoded once for all of them."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from time import monotonic

import cv2
import numpy as np

from edgetrack.settings.live import ServerSettings

_QUALITY = 78
_WATCHED_FOR_S = 1.0


class Encoder:
    """One thread and one budget of pictures a second, however many sources and viewers."""

    def __init__(self, settings: ServerSettings, loop: asyncio.AbstractEventLoop) -> None:
        self.loop, self._settings = loop, settings
        self.users: list[Pictures] = []
        self._thread = ThreadPoolExecutor(1, "jpeg")

    def period_s(self) -> float:
        return max(1, sum(user.watched for user in self.users)) / self._settings.fps

    def encode(self, picture: Callable[[], np.ndarray]) -> "asyncio.Future[bytes]":
        return self.loop.run_in_executor(self._thread, lambda: self._jpeg(picture()))

    def _jpeg(self, picture: np.ndarray) -> bytes:
        height, width = picture.shape[:2]
        if width > self._settings.width:
            size = self._settings.width, max(1, round(height * self._settings.width / width))
            picture = cv2.resize(picture, size, interpolation=cv2.INTER_AREA)
        return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])[1].tobytes()

    def close(self) -> None:
        self._thread.shutdown()


class Pictures:
    """One source's. `wanted` and `offer` are for the frame loop, and never wait."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoded = 0
        self._encoder = encoder
        self._waiting: set[asyncio.Future[bytes]] = set()
        self._due = self._asked = 0.0
        self._ordered = self._busy = False
        self._still: tuple[int, asyncio.Future[bytes]] | None = None
        encoder.users.append(self)

    @property
    def watched(self) -> bool:
        return bool(self._waiting) or monotonic() - self._asked < _WATCHED_FOR_S

    def wanted(self) -> bool:
        now = monotonic()
        if not self._waiting or self._busy or now < self._due:
            return False
        period_s = self._encoder.period_s()
        # From the last due time, so that frames which come just early do not halve the rate.
        self._due = max(self._due, now - period_s / 2) + period_s
        self._ordered = True
        return True

    def offer(self, picture: Callable[[], np.ndarray]) -> None:
        """`picture` is called on the encoder's thread, if a viewer waits."""
        if (self._ordered or self.wanted()) and not self._busy:
            self._ordered, self._busy = False, True
            self._encoder.loop.call_soon_threadsafe(self._start, picture)

    def _start(self, picture: Callable[[], np.ndarray]) -> None:
        self._encoder.encode(picture).add_done_callback(self._hand_out)

    def _hand_out(self, done: "asyncio.Future[bytes]") -> None:
        self.encoded += 1
        waiting, self._waiting, self._busy = self._waiting, set(), False
        for viewer in waiting:
            if not viewer.done():
                viewer.set_result(done.result())

    async def next(self, timeout_s: float) -> bytes | None:
        """The next picture. A viewer that is busy with the last one simply misses it."""
        viewer: asyncio.Future[bytes] = self._encoder.loop.create_future()
        self._waiting.add(viewer)
        try:
            await asyncio.wait([viewer], timeout=timeout_s + self._encoder.period_s())
            return viewer.result() if viewer.done() else None
        finally:
            self._asked = monotonic()
            self._waiting.discard(viewer)

    async def still(self, frame: int, draw: Callable[[], np.ndarray]) -> bytes:
        """The last frame of a source that gives no more, drawn once."""
        if self._still is None or self._still[0] != frame:
            self._still = frame, self._encoder.encode(draw)
            self.encoded += 1
        return await asyncio.shield(self._still[1])
