"""What `replay`, `compare` and `tune` need of a data set, whichever its format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from edgetrack.classes import known
from edgetrack.evaluation.folders import is_kitti
from edgetrack.settings.model import Settings, TrackerChoice


@dataclass(frozen=True)
class Replayed:
    text: str  # the results file, in the benchmark's format
    frames: int
    tracking_s: float  # inside the tracker alone, once its code is loaded


@dataclass(frozen=True)
class Range:
    """Where to search for a number. Whole numbers if both ends are."""

    low: float
    high: float
    log: bool = False


SearchSpace = Mapping[str, Range | Sequence[Any]]  # by tracker setting: a range or its choices


class Benchmark(Protocol):
    """`settings.tracker` holds the preset and its overrides. Ground truth is never read."""

    @property
    def sequences(self) -> Sequence[str]: ...

    @property
    def presets(self) -> Sequence[str]: ...

    def check(self, sequences: Sequence[str], settings: Settings, video: bool = False) -> None:
        """Refuse wrong settings and unreadable inputs, before anything is written."""

    def replay(self, sequence: str, settings: Settings, video: Path | None = None) -> Replayed:
        """Track one sequence afresh. `video` is an mp4 file to draw it into."""

    def tracker_settings(self, settings: Settings) -> Mapping[str, Any]:
        """Every setting of the tracker, with the preset and the overrides applied."""

    def search_space(self, settings: Settings) -> SearchSpace:
        """The settings of this preset that are worth tuning."""


def open_benchmark(dataset: Path) -> Benchmark:
    if is_kitti(dataset):
        from edgetrack.evaluation.kitti import KittiBenchmark

        return KittiBenchmark(dataset)

    from edgetrack.evaluation.mot.benchmark import MotBenchmark

    return MotBenchmark(dataset)


def with_tracker(settings: Settings, **changes: Any) -> Settings:
    """A copy with another preset or more overrides."""
    tracker = TrackerChoice(**settings.tracker.model_dump() | changes)
    return settings.model_copy(update={"tracker": tracker})


def with_known_classes(settings: Settings, names: Mapping[int, str]) -> Settings:
    """A file names only the classes that it holds, so the settings' others are no mistake."""
    classes = [word for word in settings.classes if known(word, names)]
    groups = settings.groups and [
        [w for w in group if known(w, names)] for group in settings.groups
    ]
    return settings.model_copy(update={"classes": classes, "groups": groups})
