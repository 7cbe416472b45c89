"""A MOTChallenge folder as `replay`, `compare` and `tune` see it."""

import logging
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

from detectors.recorded import RecordedDetector
from edgetrack.classes import class_numbers, known
from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import Range, Replayed, SearchSpace, with_known_classes
from edgetrack.evaluation.folders import mot_sequences
from edgetrack.evaluation.mot.sequence import MotSequence, read_sequence, watched
from edgetrack.formats.mot import format_rows
from edgetrack.pipeline.channels.image import ImageChannel
from edgetrack.pipeline.step import Step
from edgetrack.settings import Settings
from tracker import PRESETS

log = logging.getLogger(__name__)


class MotBenchmark:
    presets = tuple(PRESETS)

    def __init__(self, dataset: Path) -> None:
        self._folders = mot_sequences(dataset)
        self.sequences = list(self._folders)
        self._read: dict[str, MotSequence] = {}
        self._watched: dict[str, MotSequence] = {}
        self._warned: set[str] = set()

    def check(self, sequences: Sequence[str], settings: Settings, video: bool = False) -> None:
        chosen = ImageChannel.resolve(settings)
        if video:
            raise InputError(
                "--video draws the bird's-eye view of a KITTI folder. For these sequences, use: "
                "edgetrack --source SEQUENCE/img1 --detections SEQUENCE/det/det.txt --output X.mp4"
            )
        for word in dict.fromkeys(chain(settings.classes, *settings.groups or ())):
            if not any(known(word, self._sequence(name).names) for name in sequences):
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
        replayed, dropped = replay_sequence(self._prepared(sequence, settings), settings)
        if dropped and sequence not in self._warned:
            self._warned.add(sequence)
            log.warning("%s: dropped %d boxes with no area or a NaN.", sequence, dropped)
        return replayed

    def tracker_settings(self, settings: Settings) -> dict[str, Any]:
        return asdict(ImageChannel.resolve(settings))

    def search_space(self, settings: Settings) -> SearchSpace:
        chosen = ImageChannel.resolve(settings)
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

    def _prepared(self, name: str, settings: Settings) -> MotSequence:
        """A search replays a sequence many times, and decoding would take nearly all its time."""
        sequence, motion = self._sequence(name), ImageChannel.resolve(settings).camera_motion
        if motion != "auto" or sequence.warps or not sequence.has_pictures:
            return sequence
        if name not in self._watched:
            self._watched[name] = watched(sequence)
        return self._watched[name]

    def _sequence(self, name: str) -> MotSequence:
        if name not in self._read:
            self._read[name] = read_sequence(self._folders[name])
        return self._read[name]


def recorded_step(sequence: MotSequence, settings: Settings) -> Step:
    wanted, settings = settings.classes, with_known_classes(settings, sequence.names)
    boxes = dict(enumerate(sequence.detections, 1))
    classes = class_numbers(settings.classes, sequence.names)
    if wanted and not classes and len(sequence.names) > 1:  # it has classes, and none of those
        classes = []
    detector = RecordedDetector(boxes, sequence.names, conf=settings.conf, classes=classes)
    return Step(sequence, detector, settings, ImageChannel)


def replay_sequence(sequence: MotSequence, settings: Settings) -> tuple[Replayed, int]:
    """The results, and how many bad boxes the tracker dropped."""
    lines, tracking_ms = [], 0.0
    with closing(recorded_step(sequence, settings)) as step:
        # The first call loads the compiled kernels, which must not count as tracking time.
        step.channel.tracker.update([[0, 0, 10, 10, 1, 0]])
        step.channel.tracker.reset()
        for frame in sequence.frames(threading.Event(), step.channel.reads_pixels):
            lines.append(format_rows(frame.number, step.process(frame).tracks))
            tracking_ms += frame.stages["track"] + frame.stages.get("appearance", 0.0)
        return Replayed("".join(lines), len(lines), tracking_ms / 1000), step.channel.dropped
