"""What the server knows about one source. The frame loop only leaves things here."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import Any

import cv2
import numpy as np
from aiohttp import web

from edgetrack.counting.shapes import figures_after_edit, shape_warnings
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.snapshots import as_jpeg
from edgetrack.events import SiteState
from edgetrack.outputs.base import Output, Timing
from edgetrack.outputs.events import summary
from edgetrack.outputs.latency.statistics import by_stage
from edgetrack.result import Counts, Result
from edgetrack.settings.live import ServerSettings
from edgetrack.sources import Source

_QUALITY = 78
_WATCHED_FOR_S = 1.0

VERSION = 1  # of the routes' answers
_RECENT_FRAMES = 100
_PAGE_GONE_AFTER_S = 6.0
_STALLED_AFTER_S = 5.0


def versioned(**fields: Any) -> web.Response:
    """A route's answer in JSON."""
    return web.json_response({"version": VERSION, **fields})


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
        return as_jpeg(picture, _QUALITY)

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


class View(Output):
    def __init__(self, source: Source, encoder: Encoder, controls: Controls, stays: bool) -> None:
        """With `stays`, the last frame of a recording is held even if no page is open."""
        self.source, self._controls, self._stays = source, controls, stays
        # The page draws the lines and zones itself, so that they can be dragged.
        self.pictures, self.bare_pictures = Pictures(encoder), Pictures(encoder)
        self.page_asked = float("-inf")
        self.first_size: tuple[int, int] | None = None
        self.result: Result | None = None
        self.frames = self.dropped = 0
        self._counts: Counts | None = None
        self._warned_of: tuple[object, dict] = None, {}
        self._lock = threading.Lock()
        self._recent: deque[tuple[float, Mapping[str, float]]] = deque(maxlen=_RECENT_FRAMES)
        self._totals: dict[str, tuple[int, float]] = {}

    @property
    def wants_picture(self) -> bool:  # type: ignore[override]
        return self.pictures.wanted()

    @property
    def keeps_run_open(self) -> bool:  # type: ignore[override]
        return self._stays or monotonic() - self.page_asked < _PAGE_GONE_AFTER_S

    @property
    def encoded(self) -> int:
        return self.pictures.encoded + self.bare_pictures.encoded

    @property
    def site(self) -> SiteState | None:
        return self._counts.site if self._counts else None

    @property
    def class_names(self) -> Mapping[int, str]:
        """Empty while the model loads."""
        models = self._controls.models
        return models.of(self.source).names_for(self.source.name) if models else {}

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        super().write(result, picture)
        self.result = result
        self.frames += 1
        self.dropped = max(self.dropped, result.frame - self.frames)
        if picture is not None:
            self.pictures.offer(lambda: picture)
        self.bare_pictures.offer(lambda: self.bare_picture(result))

    def bare_picture(self, result: Result) -> np.ndarray:
        hidden = {"counts": False, "status": False, "map": False}
        return result.plot(**(self._controls.layers | hidden))

    def write_counts(self, counts: Counts) -> None:
        if counts.size[0]:  # which is not known before the first frame
            self._counts, self.first_size = counts, self.first_size or counts.size

    def write_timing(self, timing: Timing) -> None:
        stages_ms = {**timing.stages, "end_to_end": timing.end_to_end_ms}
        with self._lock:
            self._recent.append((monotonic(), stages_ms))
            for stage, ms in stages_ms.items():
                count, total_ms = self._totals.get(stage, (0, 0.0))
                self._totals[stage] = count + 1, total_ms + ms

    def totals(self) -> dict[str, tuple[int, float]]:
        """How often each stage has run, and its milliseconds in all."""
        with self._lock:
            return dict(self._totals)

    @property
    def status(self) -> str:
        if self.source.problem:
            return "down"
        with self._lock:
            if not self._recent:
                return "starting"
            quiet_s = monotonic() - self._recent[-1][0]
        if self._controls.ended:
            return "finished"
        if self._controls.held:
            return "held"
        if quiet_s < max(_STALLED_AFTER_S, 3 / self.source.frame_rate):
            return "up"
        return "stalled" if self.source.live else "finished"

    @property
    def overloaded(self) -> bool:
        return self.status == "up" and self.result is not None and self.result.load != "ok"

    def speed(self) -> tuple[float, dict[str, dict[str, float]]]:
        """The frame rate and each stage's milliseconds, over the last frames."""
        with self._lock:
            recent = list(self._recent)
        times = by_stage(stages for _, stages in recent)
        now = monotonic()
        moments = [moment for moment, _ in recent if now - moment < _STALLED_AFTER_S]
        span_s = moments[-1] - moments[0] if moments else 0.0
        fps = (len(moments) - 1) / span_s if span_s else 0.0
        return round(fps, 2), {stage: _spread(ms) for stage, ms in times.items()}

    def tracks(self) -> dict[str, Any]:
        """The latest frame as in a tracks file, with speeds. A camera that is away sees nothing."""
        result = self.result
        if result is None:
            return {"version": VERSION, "frame": 0, "time": 0.0, "tracks": []}
        records = result.track_records() if self.status in ("up", "held", "finished") else []
        if counts := self._counts:  # tracks also end between frames
            own = zip(records, result.camera_tracks.tolist(), strict=False)
            records = [each for each, track in own if not track or track in counts.journal.lives]
        speeds = result.counts.speeds if result.counts else {}
        for record in records:
            record["speed_m_s"] = round(speeds[record["id"]], 3) if record["id"] in speeds else None
        time_s = round(result.time, 6)
        return {"version": VERSION, "frame": result.frame, "time": time_s, "tracks": records}

    def counts(self) -> dict[str, Any]:
        """With the shapes in force, though no frame may have come since they were set."""
        name, counts = self.source.name, self._counts
        shapes = figures_after_edit(self._controls.counting, name, counts, self.first_size)
        return summary(name, counts) | shapes

    def _warnings(self) -> dict[str, dict[str, list[str]]]:
        """Why shapes count less than they should, by their kind and name."""
        counting, size = self._controls.counting, self.first_size
        if size and self._warned_of[0] is not counting:
            found: dict[str, dict[str, list[str]]] = {"lines": {}, "zones": {}}
            warnings = shape_warnings(counting, self.source.name, self.class_names, size)
            for (kind, name), texts in warnings.items():
                found[kind] |= {name: texts} if texts else {}
            self._warned_of = counting, found
        return self._warned_of[1]

    def state(self) -> dict[str, Any]:
        fps, stages = self.speed()
        return {
            **self.counts(),
            "status": self.status,
            "problem": self.source.problem,
            "fps": fps,
            "frames": self.frames,
            "dropped": self.dropped,
            "reconnections": self.source.reconnections,
            "first_size": self.first_size,
            "warnings": self._warnings(),
            "latency_ms": stages,
            **self.tracks(),
        }


def _spread(times_ms: list[float]) -> dict[str, float]:
    ordered = sorted(times_ms)
    return {f"p{p}": round(ordered[len(ordered) * p // 100], 3) for p in (50, 95)}
