"""Latency profiles: collecting each frame's stage times in constant memory, saving and loading."""

import json
import math
import os
import threading
from collections import defaultdict, deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edgetrack.errors import InputError
from edgetrack.formats.text import read_text
from edgetrack.formats.writing import FileRotator, LineFile, csv_cell, write_atomically
from edgetrack.outputs.base import Output, Timing
from edgetrack.outputs.latency.report import profile_page
from edgetrack.outputs.latency.statistics import LATER_STAGES, STAGES, Histogram, Timings, by_stage

_REPORTS = ("latency.json", "latency.html")
# Stages that came after release 1 follow its columns, for programs that read those by position.
_FIRST_STAGES = [stage for stage in STAGES if stage not in LATER_STAGES]
_COLUMNS = [
    *("frame", "time_s", "warmup", *(f"{stage}_ms" for stage in _FIRST_STAGES)),
    *("end_to_end_ms", "source", *(f"{stage}_ms" for stage in LATER_STAGES)),
]

VERSION = 1
_MIN_WARMUP_FRAMES = 3
_MAX_WARMUP_FRAMES = 30
_RECENT_FRAMES = 30
_LISTED_OUTAGES = 100
_HICCUP_SHARE = 0.05  # of the frames may be dropped by a machine that has the speed for them

_MAX_BYTES = 16 * 2**20
_FIX = "Give a folder that --profile wrote."


class ProfileFolder:
    """An earlier run's files stay until the first frame. Then a `rotator` renames them."""

    def __init__(self, folder: Path, rotator: FileRotator | None = None) -> None:
        self._folder, self._rotator = folder.absolute(), rotator
        self._has_old_reports = any((folder / name).exists() for name in _REPORTS)
        try:
            self._csv = LineFile(folder / "latency.csv", ",".join(_COLUMNS) + "\n", rotator)
        except OSError as error:
            raise InputError(
                f"Cannot write a profile to {folder}: {error.strerror}. Choose another folder."
            ) from None

    def _clear(self) -> None:
        """Remove an earlier run's reports, which would be taken for this run's if it is killed."""
        self._has_old_reports = False
        for name in _REPORTS:
            if self._rotator:
                self._rotator.rotate(self._folder / name)
            (self._folder / name).unlink(missing_ok=True)

    def add_row(self, timing: Timing, time_s: float, warmup: bool) -> None:
        frame, stages, end_to_end_ms, _, source, *_ = timing
        if self._has_old_reports:
            self._clear()
        first, last = (
            ",".join([f"{stages[name]:.3f}" if name in stages else "" for name in names])
            for names in (_FIRST_STAGES, LATER_STAGES)
        )
        start = f"{frame},{time_s:.4f},{warmup:d},{first}"
        self._csv.write(f"{start},{end_to_end_ms:.3f},{csv_cell(source)},{last}\n")

    def close(self, summary: dict[str, Any], timings: Timings) -> None:
        self._csv.close()
        if self._has_old_reports:
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        summary = strict_json(summary)
        write_atomically(self._folder / "latency.json", json.dumps(summary, indent=2) + "\n")
        write_atomically(self._folder / "latency.html", profile_page(summary, timings))


def strict_json(value: Any) -> Any:
    """Replace NaN with None and numpy's types with Python's, as strict JSON requires."""
    if isinstance(value, dict):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if hasattr(value, "tolist"):
        return strict_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
        self._sources: defaultdict[str, Histogram] = defaultdict(Histogram)
        self._recent: dict[str, deque[tuple[float, dict[str, float]]]] = {}  # by source
        self._outages: deque[dict[str, Any]] = deque(maxlen=_LISTED_OUTAGES)
        self._unwatched_s = 0.0  # for which no source gave a frame
        self._started = 0.0
        self._first_s = self._warm_s = self._last_s = 0.0  # since the first capture

    def write_timing(self, timing: Timing) -> None:
        _, stages, end_to_end_ms, finished, source, self.dropped, after_outage = timing
        with self._lock:
            if not self._warmup.end_to_end.count:
                self._first_s = end_to_end_ms / 1000
                self._started = finished - self._first_s
            time_s = finished - self._started
            if after_outage and (before := self._recent.get(source)):
                span = {"from_s": round(before[-1][0], 3), "to_s": round(time_s, 3)}
                self._outages.append(span | ({"source": source} if source else {}))
                self._unwatched_s += (time_s - self._last_s) * bool(self._steady.end_to_end.count)
            self._last_s = time_s
            warmup = self._is_warmup(captured_s=time_s - end_to_end_ms / 1000)
            if warmup:
                self._warm_s, self._dropped_in_warmup = time_s, self.dropped
            (self._warmup if warmup else self._steady).add(time_s, stages, end_to_end_ms)
            if source and not warmup:
                self._sources[source].add(end_to_end_ms)
            recent = self._recent.setdefault(source, deque(maxlen=_RECENT_FRAMES))
            recent.append((time_s, dict(stages)))
        if self._folder:
            self._folder.add_row(timing, time_s, warmup)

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
        times = by_stage(stages for _, stages in frames)
        elapsed_s = frames[-1][0] - frames[0][0] if frames else 0.0
        fps = (len(frames) - 1) / elapsed_s if elapsed_s > 0 else 0.0
        return fps, {name: sum(ms) / len(ms) for name, ms in times.items()}

    def summary(self) -> dict[str, Any]:
        """The content of latency.json."""
        with self._lock:
            timings = self._reported()
            steady = timings is self._steady
            frames = timings.end_to_end.count
            elapsed_s = self._last_s - (self._warm_s if steady else 0.0) - self._unwatched_s
            bottleneck = timings.bottleneck(self.lanes)
            dropped = self.dropped - self._dropped_in_warmup
            interval_ms = 1000 * elapsed_s / max(frames + dropped, 1)
            load_ms = bottleneck["threads_ms"][bottleneck["thread"]] if bottleneck else 0.0
            in_time = load_ms < interval_ms and dropped <= _HICCUP_SHARE * (frames + dropped)
            summary = {
                "version": VERSION,
                "frames": self._warmup.end_to_end.count + self._steady.end_to_end.count,
                "dropped": self.dropped,
                "fps": round(frames / elapsed_s, 3) if elapsed_s > 0 else 0.0,
                "backend": self.backend,
                "duration_s": round(self._last_s, 3),
                "lanes": self.lanes,
                **timings.figures(),
                "bottleneck": bottleneck,
                "keeps_up": self.live and steady and (in_time or not dropped),
                "interval_ms": round(interval_ms, 3) if self.live and steady else None,
                "outages": list(self._outages),
                "warmup": {
                    "frames": self._warmup.end_to_end.count,
                    "duration_s": round(self._warm_s, 3),
                    "excluded": steady,
                    **self._warmup.figures(),
                },
            }
            if len(self._sources) > 1:
                summary["sources"] = {
                    name: {"frames": times.count, **times.summary()}
                    for name, times in self._sources.items()
                }
        extra = self.extra.copy()
        return summary | {key: value for key, value in extra.items() if key not in summary}

    def _reported(self) -> Timings:
        """A run that ended during warm-up has nothing else to show."""
        return self._steady if self._steady.end_to_end.count else self._warmup

    def close(self) -> None:
        """Write latency.json and latency.html. Later calls do nothing."""
        folder, self._folder = self._folder, None
        if folder:
            folder.close(self.summary(), self._reported())


def read_profiles(paths: Sequence[Path]) -> dict[str, dict[str, Any]]:
    """Each folder's or file's summary, under the shortest name that tells it from the others."""
    files = list(map(_summary_file, paths))
    folders = [Path(os.path.abspath(f.parent if f.name == "latency.json" else f)) for f in files]
    depth = 1
    while len({folder.parts[-depth:] for folder in folders}) < len(set(folders)):
        depth += 1
    names = [str(Path(*folder.parts[-depth:])) for folder in folders]
    return {name: _read(file) for name, file in zip(names, files, strict=True)}


def _summary_file(path: Path) -> Path:
    file = path / "latency.json" if os.path.isdir(path) else path
    if not os.path.exists(file):
        if file.name == "latency.json" and os.path.exists(file.with_suffix(".csv")):
            raise InputError(
                f"{file} does not exist: its run is still going, or was killed or ran out of "
                "disk. latency.csv beside it has every frame; for a report, let a run end."
            )
        raise InputError(f"{file} does not exist. {_FIX}")
    if file.suffix.lower() in (".csv", ".html"):
        raise InputError(f"{file}: a report is made from latency.json. {_FIX}")
    return file


def _read(path: Path) -> dict[str, Any]:
    def not_a_profile(cause: str) -> InputError:
        return InputError(f"{path} is not a latency profile ({cause}). {_FIX}")

    text = read_text(path, _MAX_BYTES)
    try:
        summary = json.loads(text)
    except json.JSONDecodeError as error:
        raise not_a_profile(f"line {error.lineno}: {error.msg}") from None
    except (RecursionError, ValueError):
        raise not_a_profile("nested too deeply, or a number is too long") from None
    if not isinstance(summary, dict):
        raise not_a_profile("it holds no named figures")
    version = summary.get("version", VERSION)
    if _is_number(version) and version > VERSION:
        raise InputError(
            f"{path} is from a newer edgetrack (format {version}). Upgrade to read it."
        )
    if key := _bad_key(summary):
        raise not_a_profile(f"'{key}' is missing or wrong")
    return summary


def _bad_key(summary: dict[str, Any]) -> str | None:
    stages, bottleneck = summary.get("stages"), summary.get("bottleneck")
    outages = summary.get("outages", [])
    valid = {
        "version": _is_number(summary.get("version", VERSION)),
        **{key: _is_number(summary.get(key)) for key in ("frames", "dropped", "fps")},
        "backend": _is_name(summary.get("backend")),
        "stages": isinstance(stages, dict)
        and all(_is_name(name) and _has(figures, "p50", "p95") for name, figures in stages.items()),
        "end_to_end": _has(summary.get("end_to_end"), "p50", "p95"),
        "outages": isinstance(outages, list) and all(_has(o, "from_s", "to_s") for o in outages),
        "bottleneck": bottleneck is None
        or (isinstance(bottleneck, dict) and _is_name(bottleneck.get("stage"))),
    }
    return next((key for key, is_valid in valid.items() if not is_valid), None)


def _has(figures: Any, *keys: str) -> bool:
    """Whether it holds a number under each of the keys."""
    return isinstance(figures, dict) and all(_is_number(figures.get(key)) for key in keys)


def _is_name(value: Any) -> bool:
    """Printable, since it goes to a terminal."""
    return isinstance(value, str) and value.isprintable()


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e18  # a bool is an int too
