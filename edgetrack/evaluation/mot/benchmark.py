"""A MOTChallenge folder as `replay`, `compare` and `tune` see it. No ground truth is opened."""

import logging
import threading
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from detectors.recorded import RecordedBoxes, RecordedDetector
from edgetrack.classes import class_numbers, is_known_class
from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import (
    Range,
    Replayed,
    SearchSpace,
    implied_length,
    mot_sequences,
    with_known_classes,
)
from edgetrack.formats.detections import read_detections
from edgetrack.formats.mot import NAMES, format_rows, read_sequence_info
from edgetrack.formats.table import read_table
from edgetrack.pipeline.group import CameraGroup
from edgetrack.pipeline.image import ImageTracker
from edgetrack.result import Result
from edgetrack.settings import Settings
from edgetrack.settings.model import SourceSettings
from edgetrack.sources import open_source
from edgetrack.sources.base import DEFAULT_FPS, NO_IMAGE, Frame, Source
from tracker import PRESETS

_LEAST_OBJECT_SCORE = 0.1  # A weaker box does not keep its pixels from counting as background.
_TIMED_STAGES = ("track", "appearance", "refine")
_WARP_COLUMNS = (NAMES["frame"], "a11", "a12", "tx|a13", "a21", "a22", "ty|a23")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MotSequence(Source):
    frame_rate: float = DEFAULT_FPS
    # For each frame, rows of x1, y1, x2, y2, score, class.
    detections: list[np.ndarray] = field(default_factory=list)
    warps: dict[int, np.ndarray] = field(default_factory=dict)  # by frame, counted from 1
    size: tuple[int, int] | None = None  # height and width
    images: Path | None = None  # a folder of frames, or a video
    names: Mapping[int, str] = field(default_factory=lambda: {0: "person"})
    name: str = ""
    cuts: frozenset[int] | None = None
    homography: np.ndarray | None = None
    evenly_timed = True

    @property
    def has_pictures(self) -> bool:  # type: ignore[override]
        return self.images is not None

    def frames(self, stop: threading.Event, pictures: bool = True) -> Generator[Frame, None, None]:
        with ExitStack() as resources:
            recording = None
            if pictures and self.has_pictures:
                source = open_source(str(self.images), SourceSettings())
                recording = resources.enter_context(closing(source)).frames(stop)
            for index in range(len(self.detections)):
                frame = Frame(index + 1, index / self.frame_rate, NO_IMAGE, source=self.name)
                if recording:
                    if (recorded := next(recording, None)) is None:
                        raise InputError(
                            f"{self.images} ends after {index} frames, before the sequence does."
                        )
                    frame.image = recorded.image
                yield frame


def with_camera_motion(sequence: MotSequence) -> MotSequence:
    """Measure the camera's motion and the cuts once, so that no replay decodes the pictures."""
    from detectors.camera_motion import CameraMonitor

    monitor, warps, cuts = CameraMonitor(), {}, set()
    for frame in sequence.frames(threading.Event()):
        rows = sequence.detections[frame.number - 1]
        warp, cut = monitor.update(frame.image, rows[rows[:, 4] >= _LEAST_OBJECT_SCORE])
        if warp is not None:
            warps[frame.number] = warp
        if cut:
            cuts.add(frame.number)
    return replace(sequence, warps=warps, cuts=frozenset(cuts))


def read_sequence(folder: Path) -> MotSequence:
    info = read_sequence_info(folder)
    path = folder / "det" / "det.txt"
    if not path.exists():
        raise InputError(
            f"Sequence {folder.name} has no recorded detections: {path} does not exist. "
            "Put your detector's boxes there, in MOTChallenge format."
        )
    recorded = read_detections(path, last_frame=info.length)
    if info.frame_rate is None:
        log.warning("%s has no seqinfo.ini with a frameRate; assuming 30 FPS.", folder)
    frames, nothing = recorded.frames, np.empty((0, 6))
    length = info.length or implied_length(frames, path, "give seqLength in seqinfo.ini")
    pictures = (folder / "img1", *sorted(folder.glob("video.*")))
    return MotSequence(
        info.frame_rate or DEFAULT_FPS,
        [frames.get(frame, nothing) for frame in range(1, length + 1)],
        read_warps(folder / "gmc.txt") if (folder / "gmc.txt").exists() else {},
        info.size and info.size[::-1],
        next((place for place in pictures if place.exists()), None),
        recorded.names,
        folder.name,
    )


def read_warps(path: Path) -> dict[int, np.ndarray]:
    """Camera motion: a frame, then the 2x3 affine that takes the previous frame's pixels to it."""
    table = read_table(path).arranged(_WARP_COLUMNS)
    if not table:
        return {}
    table.require_width((7,), "expected a frame and a 2x3 affine")
    frames = table.integers(0, "frame")
    table.require(frames >= 0, "frames cannot be negative.")
    table.require_unique([frames], "this frame appears twice. Did a second run append to the file?")
    # BoT-SORT's published files count from 0, and their first row is the first frame's identity.
    frames += frames.min() == 0
    warps = table.numbers(range(1, 7)).reshape(-1, 2, 3)
    return dict(zip(frames.tolist(), warps, strict=True))


class MotBenchmark:
    presets: tuple[str, ...] = tuple(PRESETS)

    def __init__(self, dataset: Path) -> None:
        folders = mot_sequences(dataset)
        self.sequences = list(folders)
        self._sequence = cache(lambda name: read_sequence(folders[name]))
        self._with_motion = cache(lambda name: with_camera_motion(self._sequence(name)))
        self._warned: set[str] = set()

    def check(self, sequences: Sequence[str], settings: Settings, video: bool = False) -> None:
        chosen = ImageTracker.resolve(settings)
        if video:
            raise InputError(
                "--video draws the bird's-eye view of a KITTI folder. For these sequences, use: "
                "edgetrack --source SEQUENCE/img1 --detections SEQUENCE/det/det.txt --output X.mp4"
            )
        for word in dict.fromkeys(chain(settings.classes, *settings.groups or ())):
            if not any(is_known_class(word, self._sequence(name).names) for name in sequences):
                log.warning("No recorded box has the class '%s'.", word)
        blind = [name for name in sequences if self._sequence(name).images is None]
        if blind and settings.reid:
            raise InputError(f"--reid needs pictures, but {blind[0]} has neither img1/ nor video.*")
        if blind and chosen.appearance:
            log.warning(
                "%s has no pictures, so %s runs without appearance.",
                blind[0] if len(blind) == 1 else f"{blind[0]}, like {len(blind) - 1} more,",
                settings.tracker.preset,
            )

    def replay(self, sequence: str, settings: Settings, video: Path | None = None) -> Replayed:
        recorded, motion = self._sequence(sequence), ImageTracker.resolve(settings).camera_motion
        measured = motion == "auto" or settings.refine  # the refiner needs the warps and cuts too
        if measured and recorded.has_pictures and not recorded.warps:
            # A search replays a sequence many times, and decoding would take nearly all its time.
            recorded = self._with_motion(sequence)
        replayed, dropped = replay_sequence(recorded, settings)
        if dropped and sequence not in self._warned:
            self._warned.add(sequence)
            log.warning("%s: dropped %d boxes with no area or a NaN.", sequence, dropped)
        return replayed

    def tracker_settings(self, settings: Settings) -> dict[str, Any]:
        return asdict(ImageTracker.resolve(settings))

    def search_space(self, settings: Settings) -> SearchSpace:
        chosen = ImageTracker.resolve(settings)
        space: dict[str, Range | Sequence[Any]] = {
            "min_score": Range(0.0, 0.7),
            "birth_score": Range(0.1, 0.9),
            "birth_overlap": Range(0.3, 1.0),
            "min_hits": Range(1, 5),
            "confirm_first_frame": (False, True),
            "reid_window_s": Range(0.0, 3.0),
        }
        if not {"max_age", "max_age_s"} & set(settings.tracker.overrides):
            space["max_age_s"] = Range(0.1, 4.0, log=True)
        if chosen.strong_score > chosen.min_score:
            space["strong_score"] = Range(0.3, 0.9)
        if chosen.motion != "none":
            space["process_noise"] = space["measurement_noise"] = Range(0.1, 10.0, log=True)
        if chosen.cost in ("iou", "combined"):
            space["iou_threshold"] = Range(0.05, 0.5)
        if chosen.cost in ("euclidean", "combined"):
            space["distance_gate_px"] = Range(10.0, 300.0, log=True)
        if chosen.direction_weight:
            space["direction_weight"] = Range(0.0, 0.5)
        if chosen.appearance or settings.reid:
            space["appearance_gate"] = Range(0.1, 0.7)
        return space


def recorded_boxes(sequence: MotSequence, settings: Settings) -> RecordedBoxes:
    classes = class_numbers(with_known_classes(settings, sequence.names).classes, sequence.names)
    if settings.classes and not classes and len(sequence.names) > 1:  # it has only other classes
        classes = []
    frames = dict(enumerate(sequence.detections, 1))
    return RecordedBoxes(frames, sequence.names, settings.conf, classes)


def open_replay(sequence: MotSequence, settings: Settings) -> CameraGroup:
    """A group whose one camera is this sequence."""
    detector = RecordedDetector({sequence.name: recorded_boxes(sequence, settings)})
    settings = with_known_classes(settings, sequence.names).model_copy(update={"identities": False})
    return CameraGroup(settings, [sequence], detector, tracker_type=ImageTracker, writes=False)


class _Refining:
    """Passes a sequence's online results through the refiner. Each call gives finished frames."""

    def __init__(self, sequence: MotSequence, group: CameraGroup) -> None:
        from tracker.refinement import Refiner

        chosen = ImageTracker.resolve(group.settings)
        self._warps = sequence.warps if chosen.camera_motion else {}
        self._cuts = (sequence.cuts if chosen.end_at_cuts else None) or ()
        self._refiner = Refiner(sequence.frame_rate, sequence.size and sequence.size[::-1])
        self._embedder = group.shared_embedder() if sequence.has_pictures else None

    def add(self, frame: Frame, result: Result) -> list[str]:
        with frame.timer("refine"):
            finished = self._refiner.add(
                frame.number,
                frame.time,
                result.tracks,
                result.detections,
                warp=self._warps.get(frame.number),
                scene_cut=frame.number in self._cuts,
                embed=partial(self._embedder.embed, frame.image) if self._embedder else None,
            )
        return [format_rows(each.frame, each.tracks) for each in finished]

    def finish(self) -> list[str]:
        return [format_rows(each.frame, each.tracks) for each in self._refiner.finish()]


def replay_sequence(sequence: MotSequence, settings: Settings) -> tuple[Replayed, int]:
    """The results, and how many bad boxes the tracker dropped."""
    lines, tracking_ms = [], 0.0
    with open_replay(sequence, settings) as group:
        camera = group.cameras[sequence.name]
        # The first call loads the compiled kernels, which must not count as tracking time.
        camera.tracker.core.update([[0, 0, 10, 10, 1, 0]])
        camera.tracker.core.reset()
        refining = _Refining(sequence, group) if settings.refine else None
        for frame in sequence.frames(threading.Event(), camera.reads_pixels or settings.refine):
            result = group.process([frame])[0]
            if refining:
                lines += refining.add(frame, result)
            else:
                lines.append(format_rows(frame.number, result.tracks))
            tracking_ms += sum(frame.stages.get(stage, 0.0) for stage in _TIMED_STAGES)
        if refining:
            lines += refining.finish()
        return Replayed("".join(lines), len(lines), tracking_ms / 1000), camera.tracker.dropped
