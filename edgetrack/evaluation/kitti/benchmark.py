"""A KITTI tracking folder as `replay`, `compare` and `tune` see it."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from detectors.recorded import RecordedBoxes, RecordedDetector
from edgetrack.drawing.birds_eye import BirdsEye
from edgetrack.drawing.boxes3d import draw_boxes, draw_from_above
from edgetrack.drawing.colours import MUTED
from edgetrack.drawing.text import put_text, text_size
from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import Replayed, SearchSpace, with_known_classes
from edgetrack.evaluation.kitti.presets import PRESETS, find_preset
from edgetrack.evaluation.kitti.sequence import (
    CLASSES,
    FRAME_RATE,
    IMAGE_SIZE,
    KittiFrame,
    KittiSequence,
    list_sequences,
    read_sequence,
)
from edgetrack.formats.kitti import format_row
from edgetrack.outputs.video import VideoWriter
from edgetrack.pipeline.group import CameraGroup
from edgetrack.settings import Settings
from edgetrack.sources.images import is_image, read_image
from edgetrack.sources.pixels import BitDepthConverter
from fusion.boxes3d.base import FusedTracks
from fusion.boxes3d.corners import image_boxes
from tracker.tracks import Tracks3D

log = logging.getLogger(__name__)

_WIDTH, _HEIGHT, _AHEAD_M = 960, 800, 80


class ReplayVideo:
    """`replay --video`: the view from above, under the camera's image where the folder has one."""

    def __init__(self, path: Path, sequence: KittiSequence, tracker: str) -> None:
        self._sequence, self._levels = sequence, BitDepthConverter()
        self._title = f"{sequence.name}  {tracker}"
        files = sorted(sequence.images.iterdir()) if sequence.images else []
        self._images = {int(f.stem): f for f in files if is_image(f) and f.stem.isdecimal()}
        self._writer = VideoWriter(path, FRAME_RATE)
        self._missing_images = 0

    def add(self, frame: KittiFrame, tracks: Tracks3D, traces: Mapping[int, np.ndarray]) -> None:
        view = BirdsEye(IMAGE_SIZE[0] if self._images else _WIDTH, _HEIGHT, _AHEAD_M)
        draw_from_above(view, tracks, traces)
        picture, caption = view.picture, f"{self._title}  frame {frame.number - 1}"
        left = picture.shape[1] - text_size(f"{self._title}  frame 00000", view.scale)[0]
        put_text(picture, caption, left, _HEIGHT - 10, MUTED, view.scale)
        if self._images:
            picture = np.vstack([self._camera(frame, tracks), picture])
        self._writer.add(picture, frame.time)

    def close(self) -> None:
        self._writer.close()
        if self._missing_images:
            log.warning(
                "%s lacks a readable image for %d frames.",
                self._sequence.images,
                self._missing_images,
            )

    def _camera(self, frame: KittiFrame, tracks: Tracks3D) -> np.ndarray:
        path = self._images.get(frame.number - 1)
        if (image := read_image(path, self._levels) if path else None) is None:
            image = np.zeros((*frame.image_size[::-1], 3), np.uint8)
            self._missing_images += 1
        draw_boxes(image, tracks, self._sequence.projection, CLASSES)
        return cv2.resize(image, (IMAGE_SIZE[0], IMAGE_SIZE[1] + 1))  # H.264 needs even sides.


class KittiBenchmark:
    presets = tuple(PRESETS)

    def __init__(self, dataset: Path) -> None:
        self._dataset, self._lengths = dataset, list_sequences(dataset)
        self.sequences = list(self._lengths)
        self._read: dict[str, KittiSequence] = {}
        self._warned: set[str] = set()

    def check(self, sequences: Sequence[str], settings: Settings, video: bool = False) -> None:
        if settings.reid:
            raise InputError("The trackers of a KITTI folder use no appearance: leave out --reid.")
        if settings.conf is not None:
            raise InputError(
                "A KITTI folder has two kinds of score, so conf is ambiguous. Use "
                "--set tracker.min_score=X."
            )
        chosen = find_preset(settings).tracker_type.resolve(settings)
        lacking: dict[str, list[str]] = {}
        for name in sequences:
            open_replay(self.sequence(name), settings).close()
            self._check_scores(self.sequence(name), chosen)
            for gap in self.sequence(name).gaps():
                lacking.setdefault(gap, []).append(name)
        for gap, names in lacking.items():
            self._warn_once(f"{', '.join(names)}: {gap}; tracking with what there is.")

    def replay(self, sequence: str, settings: Settings, video: Path | None = None) -> Replayed:
        recorded = self.sequence(sequence)
        # A tracker's first calls load compiled code, which must not count as tracking time.
        first = replace(recorded, length=2)
        with open_replay(first, settings) as group:
            for frame in first.frames():
                group.process([frame])
        lines, tracking_ms = [], 0.0
        with ExitStack() as resources:
            group = resources.enter_context(open_replay(recorded, settings))
            tracker = group.cameras[sequence].tracker
            view = None
            if video and settings.blur:
                raise InputError(
                    "replay --video cannot blur. Track the sequence with --source and --output."
                )
            if video:
                view = ReplayVideo(video, recorded, settings.tracker.preset)
                resources.callback(view.close)
            for frame in recorded.frames():
                tracks: Any = group.process([frame])[0].tracks
                tracking_ms += frame.stages["track"]
                lines += list(result_rows(frame, tracks, recorded.projection))
                if view:
                    view.add(frame, tracks, tracker.traces())
        if dropped := tracker.dropped:
            self._warn_once(f"{sequence}: dropped {dropped} boxes with no size or a NaN.")
        return Replayed("".join(lines), recorded.length, tracking_ms / 1000)

    def tracker_settings(self, settings: Settings) -> dict[str, Any]:
        return asdict(find_preset(settings).tracker_type.resolve(settings))

    def search_space(self, settings: Settings) -> SearchSpace:
        return find_preset(settings).search_space

    def sequence(self, name: str) -> KittiSequence:
        if name not in self._read:
            self._read[name] = read_sequence(self._dataset, name, self._lengths[name])
        return self._read[name]

    def _check_scores(self, sequence: KittiSequence, chosen: Any) -> None:
        for folder, frames, column, setting in (
            ("det_3d", sequence.boxes, 7, "lidar_scores"),
            ("det_2d", sequence.camera, 4, "camera_scores"),
        ):
            scores = np.concatenate([[], *(rows[:, column] for rows in frames.values())])
            outside = scores[np.isfinite(scores) & (np.abs(scores - 0.5) > 0.501)]
            scale = getattr(chosen, setting, None)
            if scale == "probability" and len(outside):
                raise InputError(
                    f"{self._dataset / folder / '*' / sequence.name}.txt: a score of "
                    f"{outside[0]:g} is not a probability. Use --set tracker.{setting}=logit."
                )
            if scale == "logit" and len(scores) >= 20 and not len(outside):
                self._warn_once(
                    f"The scores in {folder} lie between 0 and 1 but are read as logits. If they "
                    f"are probabilities, use --set tracker.{setting}=probability."
                )

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            log.warning("%s", warning)


def result_rows(frame: KittiFrame, tracks: Tracks3D, projection: np.ndarray) -> Iterator[str]:
    """The tracks in the camera's view, which are all that the benchmark labels."""
    if isinstance(tracks, FusedTracks):
        seen = tracks.image_boxes
    else:
        seen = image_boxes(tracks.boxes, projection, frame.image_size)
    columns = (tracks.ids, tracks.classes, seen, tracks.boxes, tracks.scores)
    for track_id, label, image_box, box, score in zip(*(c.tolist() for c in columns), strict=True):
        if not math.isnan(image_box[0]):
            yield format_row(frame.number - 1, track_id, CLASSES[label], image_box, box, score)


def open_replay(sequence: KittiSequence, settings: Settings) -> CameraGroup:
    """KITTI's benchmark tells a van from a car, so classes are grouped only on request."""
    settings = with_known_classes(
        settings.model_copy(update={"groups": settings.groups or [], "identities": False}), CLASSES
    )
    boxes = {index + 1: rows[:, :9] for index, rows in sequence.boxes.items()}
    detector = RecordedDetector({sequence.name: RecordedBoxes(boxes, CLASSES, columns=9)})
    kind = find_preset(settings).tracker_type
    return CameraGroup(settings, [sequence], detector, tracker_type=kind, writes=False)
