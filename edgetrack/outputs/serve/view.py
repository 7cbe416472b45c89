"""What the server knows about one source. The frame loop only leaves things here."""

import threading
from collections import deque
from collections.abc import Mapping
from time import monotonic
from typing import Any

import numpy as np

from edgetrack.outputs.base import Output, Timing
from edgetrack.outputs.counts import summary
from edgetrack.outputs.latency.stages import in_order
from edgetrack.outputs.serve.pictures import Pictures
from edgetrack.outputs.tracks import track_records
from edgetrack.result import Counts, Result
from edgetrack.sources import Source

_RECENT_FRAMES = 100
_STALLED_AFTER_S = 5.0


class View(Output):
    source: Source

    def __init__(self, source: Source, pictures: Pictures) -> None:
        self.source, self.pictures = source, pictures
        self.result: Result | None = None
        self.frames = self.dropped = 0
        self._counts: Counts | None = None
        self._lock = threading.Lock()
        self._recent: deque[tuple[float, Mapping[str, float]]] = deque(maxlen=_RECENT_FRAMES)
        self._totals: dict[str, tuple[int, float]] = {}

    @property
    def wants_picture(self) -> bool:  # type: ignore[override]
        return self.pictures.wanted()

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        super().write(result, picture)
        self.result = result
        self.frames += 1
        self.dropped = max(self.dropped, result.frame - self.frames)
        if picture is not None:
            self.pictures.offer(picture)

    def count(self, counts: Counts) -> None:
        self._counts = counts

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
            return {"frame": 0, "time": 0.0, "tracks": []}
        records = track_records(result) if self.status in ("up", "finished") else []
        if counts := self._counts:  # tracks also end between frames
            records = [record for record in records if record["id"] in counts.journal.lives]
        speeds = result.counts.speeds if result.counts else {}
        for record in records:
            record["speed_m_s"] = round(speeds[record["id"]], 3) if record["id"] in speeds else None
        return {"frame": result.frame, "time": round(result.time, 6), "tracks": records}

    def counts(self) -> dict[str, Any]:
        return summary(self.source.name, self._counts)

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
            "latency_ms": stages,
            **self.tracks(),
        }


def _spread(times_ms: list[float]) -> dict[str, float]:
    ordered = sorted(times_ms)
    return {f"p{p}": round(ordered[len(ordered) * p // 100], 3) for p in (50, 95)}
