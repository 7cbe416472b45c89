"""The `ctrv` tracker on a camera and a LiDAR, in the vehicle's frame."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from detectors.base import Detections
from edgetrack.errors import InputError
from edgetrack.formats.kitti import read_oxts, record_files
from edgetrack.pipeline.trackers import CameraTracker
from edgetrack.result import Motion, Result
from edgetrack.settings.model import TrackingSettings
from edgetrack.sources import Frame, Source, lidar
from edgetrack.sources.kitti import KittiSource
from fusion.boxes3d.corners import corners, image_boxes
from fusion.calibration import Calibration
from fusion.ctrv.checks import wrapped
from fusion.ctrv.motion import EgoMotion, directions
from fusion.ctrv.sensors import SMALL, TO_PLANE, VEHICLE, Candidate, candidates, locate
from fusion.ctrv.tracker import CtrvTracker, CtrvTracks
from fusion.depth.estimator import MIN_CLOSING_MPS, Ranges
from fusion.depth.projection import DEPTH, HEIGHT, Projector, ScanView
from fusion.settings import CtrvSettings
from tracker.common.boxes import pairwise_iou
from tracker.settings import number
from tracker.spatial.inputs import CAMERA_CLASS, CAMERA_ROW, CAMERA_SCORE, valid_detections
from tracker.tracks import Traces, Tracks, Tracks3D

log = logging.getLogger(__name__)
_CAMERA_HEIGHT_M = 1.65  # KITTI's

# Width, length and height, by a class's name in lower case. Other classes are not tracked.
SIZES_M = {
    "car": (1.7, 4.0, 1.55),
    "van": (1.9, 5.0, 2.1),
    "truck": (2.2, 6.0, 2.6),
    "bus": (2.5, 11.0, 3.1),
    "tram": (2.5, 16.0, 3.5),
    "train": (2.5, 16.0, 3.5),
    "misc": (1.5, 3.0, 1.8),
    "person": (0.65, 0.8, 1.72),
    "pedestrian": (0.65, 0.8, 1.72),
    "person_sitting": (0.6, 0.8, 1.3),
    "cyclist": (0.6, 1.75, 1.72),
    "bicycle": (0.6, 1.75, 1.1),
    "motorcycle": (0.8, 2.0, 1.2),
}

_HIGHEST_M = 2.5  # Above this hang branches and signs, which would join what stands under them.
_EDGE_SHARE = 0.01  # of the image's width
_SMALL_WIDEST_M = 1.0
_LEAST_OVERLAP = 0.2
_RIDDEN = ("bicycle", "motorcycle")
_MOST_APART_S = 0.06  # a frame and its record: a little over half a period at 10 Hz
_NEAREST_TRACE_M = 1.0


@dataclass(frozen=True)
class RawSettings(CtrvSettings):
    """The tracker's settings, and how its measurements are made."""

    # A cluster has no class, so a track that the LiDAR alone holds soon strays to a wall.
    camera_timeout_s: float | None = number(1.0, 0, 1e6)
    min_camera_score: float = number(0.3, 0, 1)
    cluster_m: float = number(0.6, 0.1, 2)
    range_m: float = number(70.0, 1, 300)


def other_angle(angles: np.ndarray) -> np.ndarray:
    """KITTI's yaw from a heading in the plane, and the reverse."""
    return wrapped(-angles - np.pi / 2)


def usual_shape(size_m: tuple[float, float, float]) -> np.ndarray:
    """The shape of an object that the LiDAR has not seen: on level ground, and heading ahead."""
    return np.array([_CAMERA_HEIGHT_M, *size_m, -np.pi / 2])


def values_3d(tracks: CtrvTracks, shapes: np.ndarray, scores: ArrayLike) -> np.ndarray:
    """The values of a Tracks3D: boxes, scores, velocities and forecasts, in the camera's axes.

    `shapes` is each track's y, its three sizes, and its last seen yaw, for one without a heading.
    """
    places = tracks.positions @ TO_PLANE.T
    places[:, 1] = shapes[:, 0]
    yaws = np.where(tracks.headed & tracks.absolute, other_angle(tracks.headings), shapes[:, 4])
    velocities = tracks.speeds[:, None] * directions(tracks.headings) @ TO_PLANE.T
    forecasts = places + (tracks.forecasts - tracks.positions) @ TO_PLANE.T
    return np.column_stack([places, shapes[:, 1:4], yaws, scores, velocities, forecasts])


def camera_pose(plane_pose: np.ndarray) -> np.ndarray:
    """A 2x3 pose in the plane as a 3x4 one in the camera's axes."""
    turn = TO_PLANE @ plane_pose[:, :2] @ TO_PLANE.T + np.diag([0, 1, 0])
    return np.column_stack([turn, TO_PLANE @ plane_pose[:, 2]])


class Seen(NamedTuple):
    """The camera's objects on one frame."""

    boxes: np.ndarray  # the detections that are used, each followed by its row
    rows: np.ndarray  # as the tracker takes them
    covariances: np.ndarray


class Scanned:
    """The objects that a scan may hold, given what the camera saw."""

    def __init__(
        self, view: ScanView | None, seen: Seen, calibration: Calibration, settings: RawSettings
    ) -> None:
        self.view, self.boxes = view, seen.boxes
        self._objects: list[Candidate] = []
        self.pairable = np.zeros((len(seen.rows), 0), bool)
        if view is not None:
            table = view.table[: view.standing]
            table = table[(table[:, HEIGHT] < _HIGHEST_M) & (table[:, DEPTH] < settings.range_m)]
            self._points = calibration.unproject(table[:, :2], table[:, DEPTH])
            self._heights_m = table[:, HEIGHT]
            at_edge = np.abs(table[:, 0] / view.size[1] - 0.5) > 0.5 - _EDGE_SHARE
            places = self._points @ TO_PLANE
            found = candidates(places, self._heights_m, at_edge, settings.cluster_m)
            self._choose(found, table[:, :2], seen)
        self.rows = np.array(
            [(*o.position, o.axis if o.side_on else np.nan, o.kind) for o in self._objects]
        )
        self.covariances = np.array([o.covariance for o in self._objects])

    def _choose(self, found: list[Candidate], pixels: np.ndarray, seen: Seen) -> None:
        """A cluster that fills a box is of that box's kind. Any other keeps both its readings."""
        if not found or not len(seen.rows):
            self._objects, self.pairable = found, np.zeros((len(seen.rows), len(found)), bool)
            return
        parts = (pixels[candidate.points] for candidate in found)
        extents = np.array([(*part.min(axis=0), *part.max(axis=0)) for part in parts])
        overlaps = pairwise_iou(seen.boxes, extents)
        likeliest_kinds = seen.rows[overlaps.argmax(axis=0), 3]
        fits = likeliest_kinds == [candidate.kind for candidate in found]
        kept = np.flatnonzero(fits | (overlaps.max(axis=0) < _LEAST_OVERLAP))
        self._objects = [found[row] for row in kept]
        self.pairable = overlaps[:, kept] >= _LEAST_OVERLAP

    def shape(self, row: int) -> np.ndarray:
        """The ground's y in the camera's axes, the width, length and height, and the yaw."""
        found = self._objects[row]
        heights_m = self._heights_m[found.points]
        ground_y = (self._points[found.points, 1] + heights_m).mean()
        yaw = other_angle(np.array(found.axis))
        return np.array([ground_y, found.width_m, found.length_m, heights_m.max(), yaw])


class CameraObjects:
    """Turns a detector's boxes into positions. Only classes of a known size take part."""

    def __init__(
        self, names: Mapping[int, str], calibration: Calibration, settings: RawSettings
    ) -> None:
        self.sizes = {
            n: SIZES_M[name.lower()] for n, name in names.items() if name.lower() in SIZES_M
        }
        if not self.sizes:
            raise InputError(
                "The ctrv tracker places a box by its class's height, and knows none of this "
                f"detector's classes. Use a model with any of: {', '.join(SIZES_M)}."
            )
        self._ridden = [number for number, name in names.items() if name.lower() in _RIDDEN]
        self._people = [number for number, name in names.items() if name.lower() == "person"]
        self.dropped = 0
        self._calibration, self._min_score = calibration, settings.min_camera_score

    def measure(self, detections: np.ndarray, image_size: tuple[int, int]) -> Seen:
        given = np.array(detections, np.float64).reshape(-1, 6)
        boxes, bad = valid_detections(given, CAMERA_SCORE, self._min_score)
        self.dropped += bad
        boxes = boxes[np.isin(boxes[:, CAMERA_CLASS], list(self.sizes))]
        boxes = boxes[~self._under_riders(boxes)]
        sizes = np.reshape([self.sizes[int(number)] for number in boxes[:, CAMERA_CLASS]], (-1, 3))
        positions, covariances = locate(boxes, sizes, self._calibration, image_size)
        # Detectors flip between car and truck, and between a rider and a bicycle.
        kinds = np.where(sizes[:, 0] < _SMALL_WIDEST_M, SMALL, VEHICLE)
        rows = np.column_stack([positions, np.full(len(boxes), np.nan), kinds])
        return Seen(boxes, rows, covariances)

    def _under_riders(self, boxes: np.ndarray) -> np.ndarray:
        """A rider and a bicycle are two boxes to COCO's models, and one cluster to a LiDAR."""
        riders = boxes[np.isin(boxes[:, CAMERA_CLASS], self._people)]
        feet = np.column_stack([(riders[:, 0] + riders[:, 2]) / 2, riders[:, 3]])
        sunk = boxes[:, 2:4] + (0, 0.25) * (boxes[:, 2:4] - boxes[:, :2])
        inside = ((feet > boxes[:, None, :2]) & (feet < sunk[:, None])).all(axis=2)
        return np.isin(boxes[:, CAMERA_CLASS], self._ridden) & inside.any(axis=1)


class Odometry:
    """The motion at the camera. Only a KITTI folder has records; elsewhere it is never known."""

    def __init__(self, source: Source, calibration: Calibration) -> None:
        self._readings: dict[int, np.ndarray] = {}
        if isinstance(source, KittiSource) and source.drive.oxts:
            self._readings = _readings_by_frame(source, source.drive.oxts)
        self._last: np.ndarray | None = None
        self.speed = 0.0  # the last known
        self._lever_m = np.zeros(2)  # from the unit to the camera
        if calibration.imu_to_lidar is not None:
            self._lever_m = -calibration.to_camera(calibration.imu_to_lidar[:3, 3]) @ TO_PLANE

    def up_to(self, frame_number: int) -> EgoMotion | None:
        """Over the time since the frame that was last asked about."""
        before, self._last = self._last, self._readings.get(frame_number)
        if self._last is None:
            return None
        speed, yaw_rate, sideways = self._last if before is None else (before + self._last) / 2
        ahead_m, left_m = self._lever_m
        self.speed = speed - yaw_rate * left_m
        return EgoMotion(self.speed, yaw_rate, sideways + yaw_rate * ahead_m)


def _readings_by_frame(source: KittiSource, oxts: Path) -> dict[int, np.ndarray]:
    """By time if possible: an unsynchronised drive has ten records for each image."""
    readings = read_oxts(oxts)
    timed = lidar.TimedFiles(record_files(oxts) if oxts.is_dir() else [])
    if timed.times and (times := lidar.file_times(source.paths)):
        files = {
            frame: file
            for frame, time in zip(source.numbers, times, strict=True)
            if time is not None and (file := timed.nearest(time, _MOST_APART_S))
        }
        if files:
            records = ((frame, int(file.stem)) for frame, file in files.items())
            return {frame: readings[record] for frame, record in records if record in readings}
    if source.drive.name.endswith("_extract"):
        log.warning("%s has no times that match the images', so it cannot be used.", oxts)
        return {}
    return {record + 1: reading for record, reading in readings.items()}


@dataclass
class _Attributes:
    """What the sensors have shown of a track besides its motion."""

    shape: np.ndarray | None = None  # the ground's y, width, length, height and yaw
    votes: Counter[int] = field(default_factory=Counter)  # for its class
    score: float = 0.0


class VehicleTracker(CameraTracker):
    settings_type = RawSettings
    needs_calibration = reports_motion = True

    def __init__(
        self, source: Source, names: Mapping[int, str], settings: TrackingSettings
    ) -> None:
        super().__init__(source, names, settings)
        self._calibration = _calibration(source, settings)
        self._birds_eye_m = settings.depth.birds_eye_m
        self._loader = lidar.ScanLoader(source, settings.depth.columns)
        self._project = Projector(self._calibration)
        self._camera = CameraObjects(names, self._calibration, self.settings)
        self._odometry = Odometry(source, self._calibration)
        self.core = CtrvTracker(source.frame_rate, **self.settings.own())
        self._obstacle = 1 + max(names)  # the class of what no camera has named
        self.names = {**names, self._obstacle: "obstacle"}
        self._attributes: dict[int, _Attributes] = {}
        self._traces = Traces(self.settings.trace_length)
        self._frames_without_odometry = 0

    @classmethod
    def resolve(cls, settings: TrackingSettings, **defaults: Any) -> RawSettings:
        if settings.reid:
            raise InputError("The ctrv tracker uses no appearance: leave out --reid.")
        return super().resolve(settings)

    def _defaults(self, settings: TrackingSettings) -> dict[str, Any]:
        return {}  # it has only two kinds of object, vehicles and small ones, and no groups

    def track(self, frame: Frame, found: Detections) -> Result:
        """Advance by one frame. If the detector skipped it, the LiDAR goes on alone."""
        detections, (height, width) = found.rows, frame.picture.size
        with frame.timer("lidar"):
            points = self._loader.load(frame) if self.source.lidar else None
            view = None if points is None else self._project(points, (height, width))
        with frame.timer("cluster"):
            given = np.empty((0, 6)) if detections is None else detections
            seen = self._camera.measure(given, (width, height))
            scanned = Scanned(view, seen, self._calibration, self.settings)
        with frame.timer("track"):
            ego = self._odometry.up_to(frame.number)
            self._frames_without_odometry += ego is None
            if view is None and detections is None:
                tracks = self.core.coast(ego=ego, time=frame.time)
            else:
                tracks = self.core.update(
                    None if view is None else scanned.rows,
                    None if detections is None else seen.rows,
                    ego=ego,
                    time=frame.time,
                    lidar_covariances=scanned.covariances,
                    camera_covariances=seen.covariances,
                    pairable=scanned.pairable,
                )
            self._update_attributes(tracks, scanned)
            return self._report(frame, found, tracks, scanned)

    def summary(self) -> dict[str, Any]:
        faults = {"bad_boxes": self._camera.dropped}
        faults["frames_without_gps_imu"] = self._frames_without_odometry
        faults |= {f"{fault}_scans": self._loader.counts[fault] for fault in lidar.FAULTS}
        return {"faults": faults}

    def _update_attributes(self, tracks: CtrvTracks, scanned: Scanned) -> None:
        self._attributes = {
            key: self._attributes.get(key) or _Attributes() for key in tracks.ids.tolist()
        }
        sources = zip(self._attributes.values(), tracks.lidar_rows, tracks.camera_rows, strict=True)
        for known, lidar_row, camera_row in sources:
            if lidar_row >= 0:
                known.shape = scanned.shape(lidar_row)
            if camera_row >= 0:
                box = scanned.boxes[camera_row]
                number, known.score = int(box[CAMERA_CLASS]), box[CAMERA_SCORE]
                known.votes[number] += 1
                if known.shape is None:
                    known.shape = usual_shape(self._camera.sizes[number])

    def _report(
        self, frame: Frame, found: Detections, tracks: CtrvTracks, scanned: Scanned
    ) -> Result:
        known = list(self._attributes.values())
        shapes = np.reshape([track.shape for track in known], (-1, 5))
        values = values_3d(tracks, shapes, [track.score for track in known])
        # Each track's detection and its row, or else its 3D box's outline (NaN if out of view).
        image_rows = image_boxes(values, self._calibration.projection, frame.picture.size[::-1])
        rows, seen = np.full(len(tracks), -1), tracks.camera_rows >= 0
        own = scanned.boxes[tracks.camera_rows[seen]]
        image_rows[seen], rows[seen] = own[:, :4], own[:, CAMERA_ROW]
        idle = found.rows is None and scanned.view is None
        shown = np.isfinite(image_rows[:, 0]) & _reported(tracks, known, idle)

        classes = [max(t.votes, key=t.votes.__getitem__, default=self._obstacle) for t in known]
        labels = np.column_stack([tracks.ids, classes, rows]).astype(np.int64)[shown]
        in_space = Tracks3D(labels, values[shown])
        self._traces.add(in_space, camera_pose(self.core.pose))
        paths = self._traces.by_id()

        in_image, traces = self._in_image(in_space, labels, image_rows[shown], paths)
        result = self._result(frame, found, in_image, traces)
        result.scan, result.calibration = scanned.view, self._calibration
        result.ranges = _ranges(in_space, self._odometry.speed)
        result.birds_eye_m = self._birds_eye_m
        headings, turns = np.where(tracks.headed, [tracks.headings, tracks.turn_rates], np.nan)
        result.motion = Motion(
            tracks.speeds[shown], headings[shown], turns[shown], in_space, paths, tracks.absolute
        )
        return result

    def _in_image(
        self, tracks: Tracks3D, labels: np.ndarray, boxes: np.ndarray, paths: dict[int, np.ndarray]
    ) -> tuple[Tracks, dict[int, np.ndarray]]:
        """Velocities, forecasts and traces are the objects' own, without the vehicle's motion."""
        project, centres = self._calibration.project, _centres(tracks)
        lifts = centres - tracks.boxes[:, :3]
        moves = np.nan_to_num(project(tracks.forecasts + lifts) - project(centres))
        forecasts = (boxes[:, :2] + boxes[:, 2:]) / 2 + moves
        values = [boxes, tracks.scores, moves / self.settings.forecast_s, forecasts]
        traces = {}
        for (track_id, path), centre in zip(paths.items(), centres, strict=True):
            # At today's height: the vehicle's pitching would make the trace ragged.
            level = path * (1, 0, 1) + centre * (0, 1, 0)
            traces[track_id] = project(level[level[:, 2] > _NEAREST_TRACE_M])
        return Tracks(labels, np.column_stack(values)), traces


def _calibration(source: Source, settings: TrackingSettings) -> Calibration:
    if source.calibration:
        return source.calibration
    if isinstance(source, KittiSource) and (path := settings.calib or source.drive.calib):
        return lidar.read_source_calibration(path, source)
    raise InputError(
        f"The ctrv tracker needs a calibration, and {source.name} has none. Give a KITTI drive as "
        "--source, or add --lidar and --calib."
    )


def _reported(tracks: CtrvTracks, known: list[_Attributes], idle: bool) -> np.ndarray:
    """The tracks that a sensor saw on this frame, or all of them if no sensor ran."""
    current = (tracks.camera_rows >= 0) | (tracks.lidar_rows >= 0) | idle
    # One that a box helped to start waits for another, to be reported under its name.
    named = np.array([bool(track.votes) for track in known], bool)
    return current & (named | ~tracks.seen_by_camera)


def _ranges(tracks: Tracks3D, own_speed: float) -> Ranges:
    depths = corners(tracks.boxes)[:, :, 2].min(axis=1).clip(min=0)
    closing = own_speed - tracks.velocities[:, 2]
    contact_s = depths / np.where(closing > MIN_CLOSING_MPS, closing, np.nan)
    return Ranges(depths, _centres(tracks), closing, contact_s)


def _centres(tracks: Tracks3D) -> np.ndarray:
    return tracks.boxes[:, :3] - tracks.boxes[:, 5:6] * (0, 0.5, 0)
