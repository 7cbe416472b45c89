"""Collects each frame's stage times, in constant memory."""

import threading
from collections import deque
from pathlib import Path
from typing import Any

from edgetrack.formats.rotation import FileRotator
from edgetrack.outputs.base import Output, Timing
from edgetrack.outputs.latency.files import ProfileFolder
from edgetrack.outputs.latency.statistics import Histogram, Timings, bottleneck, in_stage_order

VERSION = 1
_MIN_WARMUP_FRAMES = 3
_MAX_WARMUP_FRAMES = 30
_RECENT_FRAMES = 30


class Recorder(Output):
    """Call `write_timing` and `close` from one thread; `recent` and `summary` from any."""

    def __init__(
        self, backend: str, folder: Path | None = None, rotator: FileRotator | None = None
    ) -> None:
        self.backend = backend
        self.dropped = 0
        self.lanes = 1
        self.live = False  # whether every source is a camera
        self._dropped_in_warmup = 0
        self.extra: dict[str, Any] = {}
        self._folder = None if folder is None else ProfileFolder(Path(folder), rotator)
        self._lock = threading.Lock()
        self._warmup = Timings()
        self._steady = Timings()
        self._sources: dict[str, Histogram] = {}
        self._recent: dict[str, deque[tuple[float, dict[str, float]]]] = {}  # by source
        self._started = 0.0
        self._first_s = self._warm_s = self._last_s = 0.0  # since the first capture

    def write_timing(self, timing: Timing) -> None:
        frame, stages, end_to_end_ms, finished, source, self.dropped = timing
        with self._lock:
            if not self._warmup.end_to_end.count:
                self._first_s = end_to_end_ms / 1000
                self._started = finished - self._first_s
            time_s = self._last_s = finished - self._started
            warmup = self._is_warmup(captured_s=time_s - end_to_end_ms / 1000)
            if warmup:
                self._warm_s, self._dropped_in_warmup = time_s, self.dropped
            (self._warmup if warmup else self._steady).add(time_s, stages, end_to_end_ms)
            if source and not warmup:
                if source not in self._sources:
                    self._sources[source] = Histogram()
                self._sources[source].add(end_to_end_ms)
            recent = self._recent.setdefault(source, deque(maxlen=_RECENT_FRAMES))
            recent.append((time_s, dict(stages)))
        if self._folder:
            self._folder.add_row(frame, source, time_s, warmup, stages, end_to_end_ms)

    def forget(self, source: str) -> None:
        with self._lock:
            self._sources.pop(source, None)
            self._recent.pop(source, None)

    def _is_warmup(self, captured_s: float) -> bool:
        """Frames captured before the first one came out have queued behind its one-off costs."""
        count = self._warmup.end_to_end.count
        if self._steady.end_to_end.count or count >= _MAX_WARMUP_FRAMES:
            return False
        return count < _MIN_WARMUP_FRAMES or captured_s < self._first_s - 1e-6

    def recent(self, source: str = "") -> tuple[float, dict[str, float]]:
        """One source's frame rate and each stage's mean time, over its last few frames."""
        with self._lock:
            frames = list(self._recent.get(source, ()))
        times: dict[str, list[float]] = {}
        for _, stages in frames:
            for name, ms in stages.items():
                times.setdefault(name, []).append(ms)
        elapsed_s = frames[-1][0] - frames[0][0] if frames else 0.0
        fps = (len(frames) - 1) / elapsed_s if elapsed_s > 0 else 0.0
        return fps, {name: sum(times[name]) / len(times[name]) for name in in_stage_order(times)}

    def summary(self) -> dict[str, Any]:
        """The content of latency.json."""
        with self._lock:
            timings = self._reported()
            steady = timings is self._steady
            frames = timings.end_to_end.count
            elapsed_s = self._last_s - (self._warm_s if steady else 0.0)
            per_frame = {name: times.total_ms / frames for name, times in timings.stages.items()}
            summary = {
                "version": VERSION,
                "frames": self._warmup.end_to_end.count + self._steady.end_to_end.count,
                "dropped": self.dropped,
                "fps": round(frames / elapsed_s, 3) if elapsed_s > 0 else 0.0,
                "backend": self.backend,
                "duration_s": round(self._last_s, 3),
                "lanes": self.lanes,
                **_figures(timings),
                "bottleneck": bottleneck(per_frame, self.lanes),
                "keeps_up": self.live and steady and self.dropped == self._dropped_in_warmup,
                "warmup": {
                    "frames": self._warmup.end_to_end.count,
                    "duration_s": round(self._warm_s, 3),
                    "excluded": steady,
                    **_figures(self._warmup),
                },
            }
            if len(self._sources) > 1:
                summary["sources"] = {
                    name: {"frames": times.count, **times.summary()}
                    for name, times in self._sources.items()
                }
        return summary | {
            key: value for key, value in self.extra.copy().items() if key not in summary
        }

    def _reported(self) -> Timings:
        """A run that ended during warm-up has nothing else to show."""
        return self._steady if self._steady.end_to_end.count else self._warmup

    def close(self) -> None:
        """Write latency.json and latency.html. Later calls do nothing."""
        folder, self._folder = self._folder, None
        if folder:
            folder.close(self.summary(), self._reported())


def _figures(timings: Timings) -> dict[str, Any]:
    return {
        "stages": {name: timings.stages[name].summary() for name in in_stage_order(timings.stages)},
        "end_to_end": timings.end_to_end.summary(),
    }
