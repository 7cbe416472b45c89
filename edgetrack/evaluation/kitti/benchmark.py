"""A KITTI tracking folder as `replay`, `compare` and `tune` see it, and the trackers for it."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Literal

import cv2
import numpy as np

from detectors.base import Detections
from detectors.recorded import RecordedBoxes, RecordedDetector
from edgetrack.drawing.boxes3d import BirdsEye, draw_boxes, draw_from_above
from edgetrack.drawing.colours import MUTED
from edgetrack.drawing.text import put_text, text_size
from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import Range, Replayed, SearchSpace, with_known_classes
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
from edgetrack.pipeline import vehicle
from edgetrack.pipeline.group import CameraGroup
from edgetrack.pipeline.trackers import CameraTracker, SpatialTracker
from edgetrack.result import Result
from edgetrack.settings import Settings
from edgetrack.settings.model import TrackingSettings
from edgetrack.sources.images import is_image, read_image
from edgetrack.sources.pixels import BitDepthConverter
from fusion.boxes3d.base import FusedTracks
from fusion.boxes3d.collab import CollabTracker
from fusion.boxes3d.corners import image_boxes
from fusion.boxes3d.evidence.tracker import FusedTracker
from fusion.calibration import Calibration
from fusion.ctrv.motion import EgoMotion, rotation
from fusion.ctrv.sensors import TO_PLANE, locate
from fusion.ctrv.tracker import CtrvTracker, CtrvTracks
from fusion.settings import CollabSettings, CtrvSettings, FusedSettings
from tracker.errors import unknown
from tracker.settings import number
from tracker.spatial import inputs
from tracker.spatial.inputs import CAMERA_CLASS, CAMERA_ROW, CAMERA_SCORE, CLASS, ROW, SCORE, YAW
from tracker.tracks import Traces, Tracks3D

log = logging.getLogger(__name__)
_SIZES_M = {number: vehicle.SIZES_M[name.lower()] for number, name in CLASSES.items()}
_WIDTH, _HEIGHT, _AHEAD_M = 960, 800, 80  # of the video's view from above


@dataclass(frozen=True)
class ReplaySettings(CtrvSettings):
    """The tracker's settings, and which recorded boxes it is given. Scores are probabilities."""

    lidar_scores: Literal["logit", "probability"] = "logit"
    min_score: float = number(0.5, 0, 1)
    min_camera_score: float = number(0.5, 0, 1)
    lone_score: float = number(0.97, 0, 1)  # a 3D box that the camera missed is shown from here


class CtrvReplayTracker(CameraTracker):
    settings_type = ReplaySettings
    dropped = 0
    search_space: ClassVar[SearchSpace] = {
        "min_score": Range(0.2, 0.95),
        "min_camera_score": Range(0.1, 0.9),
        "lone_score": Range(0.8, 1.0),
        "min_hits": Range(1, 3),
        "max_age": Range(2, 30),
        "gate": Range(5.0, 30.0),
        "acceleration_sd": Range(0.5, 10.0, log=True),
        "lidar_sd_m": Range(0.1, 1.0, log=True),
    }

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        self.core = CtrvTracker(FRAME_RATE, **self.settings.own())
        self._calibration = Calibration(source.projection, np.eye(4))
        self._traces = Traces(self.settings.trace_length)
        self._shapes: dict[int, np.ndarray] = {}  # by ID: y, width, length, height, yaw
        self._pose: np.ndarray | None = None
        self._shown = np.empty(0, np.int64)

    def traces(self) -> dict[int, np.ndarray]:
        return self._traces.by_id()

    def track(self, frame: Any, found: Detections) -> Result:
        return self._result(frame, found, self._tracks(frame, found.rows))

    def _tracks(self, frame: KittiFrame, detections: np.ndarray | None) -> FusedTracks:
        ego, self._pose = ego_motion(self._pose, frame.pose, 1 / FRAME_RATE), frame.pose
        if detections is None:
            tracks = self.core.coast(ego=ego, time=frame.time)
            return self._report(tracks, frame, *self._admit(np.empty((0, 9)), frame.camera[:0]))
        boxes, camera = self._admit(detections, frame.camera)
        headings = vehicle.other_angle(boxes[:, YAW])
        scanned = np.column_stack([boxes[:, :3] @ TO_PLANE, headings, boxes[:, CLASS]])
        sizes = np.reshape([_SIZES_M[int(label)] for label in camera[:, CAMERA_CLASS]], (-1, 3))
        positions, noise = locate(camera, sizes, self._calibration, frame.image_size)
        seen = np.column_stack([positions, np.full(len(camera), np.nan), camera[:, CAMERA_CLASS]])
        tracks = self.core.update(scanned, seen, ego=ego, time=frame.time, camera_covariances=noise)
        confident = _picked(boxes, tracks.lidar_rows)[:, SCORE] >= self.settings.lone_score
        self._shown = tracks.ids[confident | (tracks.camera_rows >= 0)]
        return self._report(tracks, frame, boxes, camera)

    def _admit(self, boxes: np.ndarray, camera: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        settings, least = self.settings, self.settings.min_camera_score
        boxes, bad_boxes = inputs.valid_detections(np.array(boxes), SCORE, -math.inf)
        camera, bad = inputs.valid_detections(np.array(camera), CAMERA_SCORE, least)
        self.dropped += bad_boxes + bad
        if settings.lidar_scores == "logit":
            boxes[:, SCORE] = 0.5 + 0.5 * np.tanh(boxes[:, SCORE] / 2)
        return boxes[boxes[:, SCORE] >= settings.min_score], camera

    def _report(
        self, tracks: CtrvTracks, frame: KittiFrame, boxes: np.ndarray, camera: np.ndarray
    ) -> FusedTracks:
        scanned, seen = _picked(boxes, tracks.lidar_rows), _picked(camera, tracks.camera_rows)
        before, self._shapes = self._shapes, {}
        for track_id, label, box in zip(tracks.ids.tolist(), tracks.classes, scanned, strict=True):
            known = before.get(track_id, vehicle.usual_shape(_SIZES_M[label]))
            self._shapes[track_id] = box[[1, 3, 4, 5, 6]] if box[3] > 0 else known
        scores = np.nan_to_num(np.fmax(scanned[:, SCORE], seen[:, CAMERA_SCORE]))
        values = vehicle.values_3d(tracks, np.reshape([*self._shapes.values()], (-1, 5)), scores)

        # The filter lags a little, so the picture takes a box as it was detected.
        detected = np.where(np.isnan(scanned[:, :7]), values[:, :7], scanned[:, :7])
        projected = image_boxes(detected, self._calibration.projection, frame.image_size)
        pictured = np.where(np.isnan(seen[:, :4]), projected, seen[:, :4])
        rows = np.nan_to_num([scanned[:, ROW], seen[:, CAMERA_ROW]], nan=-1).astype(np.int64)

        shown = np.isin(tracks.ids, self._shown)
        labels = np.column_stack([tracks.ids, tracks.classes, *rows])
        reported = FusedTracks(labels[shown], np.hstack([values, pictured])[shown])
        self._traces.add(reported, vehicle.camera_pose(self.core.pose))
        return reported


def ego_motion(
    before: np.ndarray | None, now: np.ndarray | None, step_s: float
) -> EgoMotion | None:
    """The steady motion that takes the camera from one 3x4 pose to the next."""
    if before is None or now is None:
        return None
    ahead, left = before[:, :3].T @ now[:, 2] @ TO_PLANE
    turn = math.atan2(left, ahead)
    shift = before[:, :3].T @ (now[:, 3] - before[:, 3]) @ TO_PLANE
    speed, lateral_speed = rotation(-turn / 2) @ shift / (step_s * np.sinc(turn / math.tau))
    return EgoMotion(speed, turn / step_s, lateral_speed)


def _picked(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those rows of the table, with NaN for -1."""
    return np.vstack([table, np.full(table.shape[1], np.nan)])[rows]


class _Fused(CameraTracker):
    settings_type: Any = FusedSettings
    core_type: Any = FusedTracker
    search_space: ClassVar[SearchSpace] = {
        "lidar_bias": Range(-3.0, 3.0),
        "camera_bias": Range(-3.0, 3.0),
        "report_evidence": Range(-2.0, 2.0),
        "process_noise": Range(0.2, 5.0, log=True),
        "measurement_noise": Range(0.2, 5.0, log=True),
        "max_age": Range(5, 80),
    }

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        chosen = asdict(self.settings)
        self.core = self.core_type(source.projection, IMAGE_SIZE, frame_rate=FRAME_RATE, **chosen)

    def track(self, frame: Any, found: Detections) -> Result:
        if frame.image_size != self.core.image_size:
            self.core.image_size = frame.image_size
        if found.rows is None:
            return self._result(frame, found, self.core.coast(time=frame.time, pose=frame.pose))
        tracks = self.core.update(found.rows, frame.camera, time=frame.time, pose=frame.pose)
        return self._result(frame, found, tracks)


class _Collab(_Fused):
    settings_type, core_type = CollabSettings, CollabTracker
    search_space: ClassVar[SearchSpace] = {
        "ghost_score": Range(-1.0, 4.0),
        "strong_score": Range(1.0, 8.0),
        "best_radius_m": Range(1.0, 4.0),
        "worst_radius_m": Range(1.0, 5.0),
        "camera_iou": Range(0.1, 0.7),
        "process_noise": Range(0.1, 1000.0, log=True),
    }


class _Kalman(SpatialTracker):
    """The 3D boxes alone, in the moving camera's axes."""

    search_space: ClassVar[SearchSpace] = {
        "min_score": Range(-1.0, 5.0),
        "gate_m": Range(1.0, 8.0),
        "min_hits": Range(1, 5),
        "max_age": Range(1, 20),
        "process_noise": Range(0.1, 1000.0, log=True),
    }

    def __init__(
        self, source: KittiSequence, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        if self.settings.vertical_axis != "y":
            raise InputError("KITTI's boxes are in the camera's axes: leave vertical_axis at y.")


PRESETS: dict[str, Any] = {
    "default": _Fused,
    "collab3d": _Collab,
    "ctrv": CtrvReplayTracker,
    "kalman3d": _Kalman,
}


def find_preset(settings: TrackingSettings) -> Any:
    if settings.tracker.preset not in PRESETS:
        raise unknown("tracker for a KITTI folder", settings.tracker.preset, PRESETS)
    return PRESETS[settings.tracker.preset]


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
            message = "%s lacks a readable image for %d frames."
            log.warning(message, self._sequence.images, self._missing_images)

    def _camera(self, frame: KittiFrame, tracks: Tracks3D) -> np.ndarray:
        path = self._images.get(frame.number - 1)
        if (image := read_image(path, self._levels) if path else None) is None:
            image = np.zeros((*frame.image_size[::-1], 3), np.uint8)
            self._missing_images += 1
        draw_boxes(image, tracks, self._sequence.projection, CLASSES)
        return cv2.resize(image, (IMAGE_SIZE[0], IMAGE_SIZE[1] + 1))  # H.264 needs even sides.


class KittiBenchmark:
    presets: tuple[str, ...] = tuple(PRESETS)

    def __init__(self, dataset: Path) -> None:
        lengths = list_sequences(dataset)
        self._dataset, self.sequences = dataset, list(lengths)
        self.sequence = cache(lambda name: read_sequence(dataset, name, lengths[name]))
        self._warn_once = cache(lambda warning: log.warning("%s", warning))

    def check(self, sequences: Sequence[str], settings: Settings, video: bool = False) -> None:
        if settings.reid:
            raise InputError("The trackers of a KITTI folder use no appearance: leave out --reid.")
        if settings.conf is not None:
            raise InputError(
                "A KITTI folder has two kinds of score, so conf is ambiguous. Use "
                "--set tracker.min_score=X."
            )
        chosen = find_preset(settings).resolve(settings)
        lacking: dict[str, list[str]] = {}
        for name in sequences:
            open_replay(self.sequence(name), settings).close()
            self._check_scores(self.sequence(name), chosen)
            for gap in self.sequence(name).gaps():
                lacking.setdefault(gap, []).append(name)
        for gap, names in lacking.items():
            self._warn_once(f"{', '.join(names)}: {gap}; tracking with what there is.")

    def replay(self, sequence: str, settings: Settings, video: Path | None = None) -> Replayed:
        if video and settings.blur:
            raise InputError(
                "replay --video cannot blur. Track the sequence with --source and --output."
            )
        recorded = self.sequence(sequence)
        # A tracker's first calls load compiled code, which must not count as tracking time.
        first = replace(recorded, length=2)
        with open_replay(first, settings) as group:
            for frame in first.frames():
                group.process([frame])
        lines, tracking_ms = [], 0.0
        with open_replay(recorded, settings) as group, ExitStack() as resources:
            tracker = group.cameras[sequence].tracker
            view = video and ReplayVideo(video, recorded, settings.tracker.preset)
            if view:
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
        return asdict(find_preset(settings).resolve(settings))

    def search_space(self, settings: Settings) -> SearchSpace:
        return find_preset(settings).search_space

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
    changes = {"groups": settings.groups or [], "identities": False}
    settings = with_known_classes(settings.model_copy(update=changes), CLASSES)
    boxes = {index + 1: rows[:, :9] for index, rows in sequence.boxes.items()}
    detector = RecordedDetector({sequence.name: RecordedBoxes(boxes, CLASSES, columns=9)})
    kind = find_preset(settings)
    return CameraGroup(settings, [sequence], detector, tracker_type=kind, writes=False)
