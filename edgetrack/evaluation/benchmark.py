"""The `Benchmark` interface of `replay`, `compare` and `tune`, and a data set's folder layout."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from edgetrack.classes import is_known_class
from edgetrack.errors import InputError, suggestion
from edgetrack.formats.mot import MAX_FRAMES
from edgetrack.formats.text import read_text
from edgetrack.settings.model import Settings, TrackerChoice

_MAX_FRAME_GAP = 100_000  # frames
_KITTI_PARTS = ("label_02", "det_3d", "det_2d", "image_02", "velodyne")
_MOT_PARTS = ("seqinfo.ini", "det/det.txt", "gt/gt.txt")


@dataclass(frozen=True)
class Replayed:
    text: str  # the results file, in the benchmark's format
    frames: int
    tracking_s: float  # time in the tracker only, without loading its kernels


@dataclass(frozen=True)
class Range:
    """The search range of a setting. It is an integer range if both ends are integers."""

    low: float
    high: float
    log: bool = False


SearchSpace = Mapping[str, Range | Sequence[Any]]  # by tracker setting: a range or its choices


class Benchmark(Protocol):
    """`settings.tracker` holds the preset and its overrides. Ground truth is never read."""

    sequences: list[str]
    presets: tuple[str, ...]

    def check(self, sequences: Sequence[str], settings: Settings, video: bool = False) -> None:
        """Refuse wrong settings and unreadable inputs, before anything is written."""

    def replay(self, sequence: str, settings: Settings, video: Path | None = None) -> Replayed:
        """Track one sequence afresh. `video` is an mp4 file to draw it into."""

    def tracker_settings(self, settings: Settings) -> Mapping[str, Any]:
        """Every setting of the tracker, with the preset and the overrides applied."""

    def search_space(self, settings: Settings) -> SearchSpace:
        """The settings of this preset that are worth tuning."""


def is_kitti(dataset: Path) -> bool:
    return any((dataset / part).is_dir() for part in _KITTI_PARTS)


def mot_sequences(dataset: Path) -> dict[str, Path]:
    """Each sequence's folder by name. The data set may itself be one sequence."""
    if not dataset.is_dir():
        cause = "is not a folder" if dataset.exists() else "does not exist"
        raise InputError(f"{dataset} {cause}. Give a MOTChallenge or KITTI tracking folder.")
    for folders in ([dataset], sorted(dataset.iterdir())):
        if found := [f for f in folders if any((f / part).is_file() for part in _MOT_PARTS)]:
            return {dataset.resolve().name if f == dataset else f.name: f for f in found}
    raise InputError(
        f"{dataset} holds no sequence. Expected SEQUENCE/seqinfo.ini with det/det.txt or gt/gt.txt "
        "(MOTChallenge), or label_02/ or det_3d/ (KITTI)."
    )


def implied_length(frames: Iterable[int], source: Path, fix: str) -> int:
    """The sequence's length, taken from its last frame. A huge gap is refused as a likely typo."""
    last = 0
    for frame in sorted(frames):
        if frame - last > _MAX_FRAME_GAP:
            raise InputError(
                f"{source} has nothing for {frame - last - 1} frames on end, over the limit of "
                f"{_MAX_FRAME_GAP}. If the frames' numbers are right, {fix}."
            )
        last = frame
    return last


def kitti_sequences(dataset: Path) -> dict[str, int | None]:
    """Each sequence's frame count from the sequence map; without one, the labelled sequences."""
    maps = sorted(dataset.glob("evaluate_tracking.seqmap*"), key=lambda p: p.suffix != ".training")
    if not maps:
        return dict.fromkeys(path.stem for path in sorted(dataset.glob("label_02/[!.]*.txt")))
    lengths: dict[str, int | None] = {}
    for line, text in enumerate(read_text(maps[0], 2**20).split("\n"), start=1):
        fields = re.findall(r'[^\s,;"]+', text.partition("#")[0])
        if not fields or text.startswith(("sep=", "```")):
            continue
        if len(fields) != 4 or not re.fullmatch("[0-9]{1,7}", fields[3]):
            raise InputError(
                f"{maps[0]}, line {line}: expected a sequence, 'empty', the first frame and the "
                "frame count, as in '0001 empty 000000 000447'."
            )
        if not re.fullmatch(r"\w[\w.-]*", fields[0]) or int(fields[3]) > MAX_FRAMES:
            raise InputError(
                f"{maps[0]}, line {line}: expected a plain name and up to {MAX_FRAMES} frames."
            )
        lengths[fields[0]] = int(fields[3])
    return lengths


def select(dataset: Path, available: Sequence[str], wanted: Sequence[str] | None) -> list[str]:
    """The sequences that the user named, or all. `1` finds KITTI's `0001`."""
    if not wanted:
        return list(available)
    chosen = []
    for name in (name.strip() for names in wanted for name in names.split(",")):
        found = name if name in available else name.zfill(4)
        if found not in available:
            raise InputError(f"{dataset} has no sequence '{name}'. {suggestion(name, available)}")
        chosen.append(found)
    return list(dict.fromkeys(chosen))


def holds_inputs(dataset: Path, folder: Path) -> bool:
    """Whether results in `folder` would replace KITTI's files, which are named just like them."""
    parts = (*_KITTI_PARTS, "calib", "poses", "oxts")
    return any(folder.resolve().is_relative_to((dataset / part).resolve()) for part in parts)


def with_tracker(settings: Settings, **changes: Any) -> Settings:
    """A copy with another preset or more overrides."""
    tracker = TrackerChoice(**settings.tracker.model_dump() | changes)
    return settings.model_copy(update={"tracker": tracker})


def with_known_classes(settings: Settings, names: Mapping[int, str]) -> Settings:
    """Drop classes that the file lacks. It names only those it contains, so this is no error."""
    classes = [word for word in settings.classes if is_known_class(word, names)]
    groups = settings.groups and [
        [w for w in group if is_known_class(w, names)] for group in settings.groups
    ]
    return settings.model_copy(update={"classes": classes, "groups": groups})
