"""What the server knows about one source. The frame loop only leaves things here."""

import threading
from collections import deque
from collections.abc import Mapping
from time import monotonic
from typing import Any

import numpy as np

from edgetrack.counting.shapes import coming_figures
from edgetrack.drawing.controls import Controls
from edgetrack.outputs.base import Output, Timing
from edgetrack.outputs.counts import summary
from edgetrack.outputs.latency.stages import in_order
from edgetrack.outputs.serve.pictures import Encoder, Pictures
from edgetrack.outputs.tracks import track_records
from edgetrack.result import Counts, Result
from edgetrack.sources import Source
from edgetrack.visits import SiteState

VERSION = 1  # of the routes' answers
_RECENT_FRAMES = 100
_PAGE_GONE_AFTER_S = 6.0
_STALLED_AFTER_S = 5.0


class View(Output):
    source: Source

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
        self._lock = threading.Lock()
        self._recent: deque[tuple[float, Mapping[str, float]]] = deque(maxlen=_RECENT_FRAMES)
        self._totals: dict[str, tuple[int, float]] = {}

    @property
    def wants_picture(self) -> bool:  # type: ignore[override]
        return self.pictures.wanted()

    @property
    def lingers(self) -> bool:  # type: ignore[override]
        return self._stays or monotonic() - self.page_asked < _PAGE_GONE_AFTER_S

    @property
    def encoded(self) -> int:
        return self.pictures.encoded + self.bare_pictures.encoded

    @property
    def site(self) -> SiteState | None:
        return self._counts.site if self._counts else None

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        super().write(result, picture)
        self.result = result
        self.frames += 1
        self.dropped = max(self.dropped, result.frame - self.frames)
        if picture is not None:
            self.pictures.offer(lambda: picture)
        self.bare_pictures.offer(lambda: self.bare_picture(result))

    def bare_picture(self, result: Result) -> np.ndarray:
        return result.plot(
            **{**self._controls.layers, "counts": False, "status": False, "map": False}
        )

    def count(self, counts: Counts) -> None:
        self._counts, self.first_size = counts, self.first_size or counts.size

    def record(self, timing: Timing) -> None:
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

    def speed(self) -> tuple[float, dict[str, dict[str, float]]]:
        """The frame rate and each stage's milliseconds, over the last frames."""
        with self._lock:
            recent = list(self._recent)
        times: dict[str, list[float]] = {}
        for _, stages in recent:
            for stage, ms in stages.items():
                times.setdefault(stage, []).append(ms)
        now = monotonic()
        moments = [moment for moment, _ in recent if now - moment < _STALLED_AFTER_S]
        span_s = moments[-1] - moments[0] if moments else 0.0
        fps = (len(moments) - 1) / span_s if span_s else 0.0
        return round(fps, 2), {stage: _spread(times[stage]) for stage in in_order(times)}

    def tracks(self) -> dict[str, Any]:
        """The latest frame as in a tracks file, with speeds. A camera that is away sees nothing."""
        result = self.result
        if result is None:
            return {"version": VERSION, "frame": 0, "time": 0.0, "tracks": []}
        records = track_records(result) if self.status in ("up", "held", "finished") else []
        if counts := self._counts:  # tracks also end between frames
            own = zip(records, result.camera_tracks.tolist(), strict=False)
            records = [
                record for record, track in own if not track or track in counts.journal.lives
            ]
        speeds = result.counts.speeds if result.counts else {}
        for record in records:
            record["speed_m_s"] = round(speeds[record["id"]], 3) if record["id"] in speeds else None
        time_s = round(result.time, 6)
        return {"version": VERSION, "frame": result.frame, "time": time_s, "tracks": records}

    def counts(self) -> dict[str, Any]:
        """With the shapes in force, though no frame may have come since they were set."""
        name, counts = self.source.name, self._counts
        shapes = coming_figures(self._controls.counting, name, counts, self.first_size)
        return summary(name, counts) | shapes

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
            "latency_ms": stages,
            **self.tracks(),
        }


def _spread(times_ms: list[float]) -> dict[str, float]:
    ordered = sorted(times_ms)
    return {f"p{p}": round(ordered[len(ordered) * p // 100], 3) for p in (50, 95)}
