"""A MOTChallenge folder as `replay`, `compare` and `tune` see it."""

import logging
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from functools import partial
from itertools import repeat
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import Range, Replayed, SearchSpace
from edgetrack.evaluation.folders import mot_sequences
from edgetrack.evaluation.mot.sequence import MotSequence, read_sequence
from edgetrack.formats.mot import format_rows
from edgetrack.settings import Settings
from tracker import PRESETS, Tracker, TrackerSettings, Tracks
from tracker.settings import resolve

log = logging.getLogger(__name__)


class MotBenchmark:
    presets = tuple(PRESETS)

    def __init__(self, dataset: Path) -> None:
        self._folders = mot_sequences(dataset)
        self.sequences = list(self._folders)
        self._read: dict[str, MotSequence] = {}
        self._warned: set[str] = set()

    def check(self, sequences: Sequence[str], settings: Settings, video: bool = False) -> None:
        chosen = _resolved(settings)
        if video:
            raise InputError(
                "--video draws the bird's-eye view of a KITTI folder. For these sequences, use: "
                "edgetrack --source SEQUENCE/img1 --detections SEQUENCE/det/det.txt --output X.mp4"
            )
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
        replayed, dropped = replay_sequence(self._sequence(sequence), settings)
        if dropped and sequence not in self._warned:
            self._warned.add(sequence)
            log.warning("%s: dropped %d boxes with no area or a NaN.", sequence, dropped)
        return replayed

    def tracker_settings(self, settings: Settings) -> dict[str, Any]:
        return asdict(_resolved(settings))

    def search_space(self, settings: Settings) -> SearchSpace:
        chosen = _resolved(settings)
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

    def _sequence(self, name: str) -> MotSequence:
        if name not in self._read:
            self._read[name] = read_sequence(self._folders[name])
        return self._read[name]


def replay_sequence(sequence: MotSequence, settings: Settings) -> tuple[Replayed, int]:
    """The results, and how many bad boxes the tracker dropped."""
    tracker = new_tracker(sequence, settings)
    lines, tracking_s = [], 0.0
    for frame, (tracks, seconds) in enumerate(track_sequence(sequence, settings, tracker), start=1):
        lines.append(format_rows(frame, tracks))
        tracking_s += seconds
    return Replayed("".join(lines), len(lines), tracking_s), tracker.dropped


def new_tracker(sequence: MotSequence, settings: Settings) -> Tracker:
    overrides = settings.tracker.overrides
    if sequence.size:
        overrides.setdefault("frame_diagonal_px", math.hypot(*sequence.size))
    if settings.reid:
        overrides.setdefault("appearance", True)
    tracker = Tracker(settings.tracker.preset, sequence.frame_rate, **overrides)
    # The first call loads the compiled kernels, which must not count as tracking time.
    tracker.update([[0, 0, 10, 10, 1, 0]])
    tracker.reset()
    return tracker


def track_sequence(
    sequence: MotSequence, settings: Settings, tracker: Tracker
) -> Iterator[tuple[Tracks, float]]:
    """Each frame's tracks, and the seconds that they took."""
    chosen = tracker.settings
    # `default` takes camera motion that comes free; presets whose papers have none go without.
    compensates = settings.tracker.overrides.get(
        "camera_motion", chosen.camera_motion or settings.tracker.preset == "default"
    )
    warps = sequence.warps if compensates else {}
    with ExitStack() as resources:
        images: Iterator[Any] = repeat(None)
        embedder = camera = None
        if sequence.images and (chosen.appearance or (chosen.camera_motion and not warps)):
            from detectors.appearance import open_embedder
            from detectors.camera_motion import CameraMotion

            images = resources.enter_context(closing(_images(sequence.images, settings)))
            if chosen.appearance:
                embedder = open_embedder(
                    settings.reid, device=settings.device, scaling=settings.reid_scaling
                )
                resources.callback(embedder.close)
            if chosen.camera_motion and not warps:
                camera = CameraMotion()

        for index, (boxes, image) in enumerate(zip(sequence.detections, images, strict=False)):
            if settings.conf is not None:
                boxes = boxes[boxes[:, 4] >= settings.conf]
            detected = index % settings.detect_every == 0
            warp = warps.get(index + 1)
            if camera:
                warp = camera.estimate(image, boxes if detected else None)
            embed = partial(_embed_rows, embedder, image, boxes) if embedder else None
            start = perf_counter()
            if detected:
                tracks = tracker.update(boxes, warp=warp, embeddings=embed)
            else:
                tracks = tracker.coast(warp=warp)
            yield tracks, perf_counter() - start


def _images(path: Path, settings: Settings) -> Any:
    from edgetrack.sources import open_source

    count = 0
    with closing(open_source(str(path), settings)) as source:
        for frame in source.frames(threading.Event()):
            count += 1
            yield frame.image
    raise InputError(f"{path} ends after {count} frames, before the sequence does.")


def _embed_rows(embedder: Any, image: np.ndarray, boxes: np.ndarray, rows: Any) -> np.ndarray:
    return embedder.embed(image, boxes[rows])


def _resolved(settings: Settings) -> TrackerSettings:
    return resolve(settings.tracker.preset, **settings.tracker.overrides)
