"""The stages and their threads, and summaries of their timings in constant memory."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

FOCUS_STAGES = ("motion", "flow", "plan")
LATER_STAGES = (*FOCUS_STAGES, "identities")  # added after release 1
THREADS = {
    "capture": ("capture",),
    "detection": (*FOCUS_STAGES, "preprocess", "inference", "postprocess", "lidar"),
    "tracking": ("camera_motion", "appearance", "cluster", "depth", "track", "identities", "count"),
    "drawing": ("draw",),
    "output": ("output",),
}
STAGES = tuple(stage for stages in THREADS.values() for stage in stages)

_BINS_PER_E = 100  # bins 1 % wide, so a bin's centre is within 0.5 % of every value in it
_SHORTEST_MS = 1e-4
_MAX_SPANS = 400


def in_stage_order(names: Iterable[str]) -> list[str]:
    """The order in which a frame passes through the stages; unknown ones come last."""
    return sorted(names, key=lambda name: STAGES.index(name) if name in STAGES else len(STAGES))


def by_stage(frames: Iterable[Mapping[str, float]]) -> dict[str, list[float]]:
    """Each stage's times on these frames, in the order of the stages."""
    times = defaultdict(list)
    for stages in frames:
        for name, ms in stages.items():
            times[name].append(ms)
    return {name: times[name] for name in in_stage_order(times)}


class Histogram:
    """Milliseconds in logarithmic bins: 0.1 us to a day takes under 3000 of them."""

    def __init__(self) -> None:
        self.count = 0
        self.total_ms = 0.0
        self.max_ms = 0.0
        self._bins: dict[int, int] = {}

    def add(self, ms: float) -> None:
        self.count += 1
        self.total_ms += ms
        if ms > self.max_ms:
            self.max_ms = ms
        index = int(math.log(ms / _SHORTEST_MS) * _BINS_PER_E) if ms > _SHORTEST_MS else 0
        self._bins[index] = self._bins.get(index, 0) + 1

    def bins(self) -> list[tuple[float, int]]:
        """Each occupied bin's centre and count, shortest first."""
        return [
            (min(_SHORTEST_MS * math.exp((index + 0.5) / _BINS_PER_E), self.max_ms), count)
            for index, count in sorted(self._bins.items())
        ]

    def summary(self) -> dict[str, float]:
        figures = {"mean": self.total_ms / max(self.count, 1), "p50": 0.0, "p95": 0.0, "p99": 0.0}
        wanted, seen = [50, 95, 99], 0
        for ms, count in self.bins():
            seen += count
            while wanted and 100 * seen >= wanted[0] * self.count:
                figures[f"p{wanted.pop(0)}"] = ms
        figures["max"] = self.max_ms
        return {name: round(ms, 4) for name, ms in figures.items()}


@dataclass
class Span:
    """Consecutive frames, summed."""

    frames: int = 0
    end_s: float = 0.0
    stages_ms: dict[str, float] = field(default_factory=dict)
    end_to_end_ms: float = 0.0
    worst_ms: float = 0.0

    def extend(
        self, frames: int, end_s: float, stages: dict[str, float], total_ms: float, worst_ms: float
    ) -> None:
        self.frames += frames
        self.end_s = end_s
        self.end_to_end_ms += total_ms
        self.worst_ms = max(self.worst_ms, worst_ms)
        sums = self.stages_ms
        for name, ms in stages.items():
            sums[name] = sums.get(name, 0.0) + ms


class Timings:
    """The histograms and the timeline of one part of a run."""

    def __init__(self) -> None:
        self.stages: defaultdict[str, Histogram] = defaultdict(Histogram)
        self.end_to_end = Histogram()
        self.spans: list[Span] = []  # the timeline; when it is full, neighbours are merged
        self._frames_per_span = 1

    def add(self, time_s: float, stages: dict[str, float], end_to_end_ms: float) -> None:
        for name, ms in stages.items():
            self.stages[name].add(ms)
        self.end_to_end.add(end_to_end_ms)
        if not self.spans or self.spans[-1].frames == self._frames_per_span:
            if len(self.spans) == _MAX_SPANS:
                self._halve()
            self.spans.append(Span())
        self.spans[-1].extend(1, time_s, stages, end_to_end_ms, end_to_end_ms)

    def _halve(self) -> None:
        for span, late in zip(self.spans[::2], self.spans[1::2], strict=True):
            span.extend(late.frames, late.end_s, late.stages_ms, late.end_to_end_ms, late.worst_ms)
        self.spans = self.spans[::2]
        self._frames_per_span *= 2

    def figures(self) -> dict[str, Any]:
        stages = {name: self.stages[name].summary() for name in in_stage_order(self.stages)}
        return {"stages": stages, "end_to_end": self.end_to_end.summary()}

    def bottleneck(self, lanes: int) -> dict[str, Any] | None:
        """The busiest thread and its slowest stage.

        Threads overlap, so the slowest stage alone can mislead: two lanes of 30 ms inference
        deliver a frame every 15 ms, and lose to 10 ms of appearance followed by 10 ms of depth.
        """
        frames = self.end_to_end.count
        per_frame_ms = {name: times.total_ms / frames for name, times in self.stages.items()}
        loads = {
            thread: sum(per_frame_ms.get(stage, 0.0) for stage in stages)
            for thread, stages in THREADS.items()
        }
        loads["detection"] /= max(lanes, 1)
        thread = max(loads, key=loads.__getitem__)
        if loads[thread] <= 0:
            return None
        return {
            "stage": max(THREADS[thread], key=lambda stage: per_frame_ms.get(stage, 0.0)),
            "thread": thread,
            "threads_ms": {name: round(ms, 4) for name, ms in loads.items()},
        }
