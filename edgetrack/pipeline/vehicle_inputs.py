"""The CTRV tracker's inputs, made from raw scans, image boxes and the GPS/IMU's records."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.sensors.oxts import read_oxts, record_files
from edgetrack.sources.base import Source
from edgetrack.sources.kitti import KittiSource
from edgetrack.sources.lidar.stamps import TimedFiles, file_times
from fusion.calibration import Calibration
from fusion.ctrv.checks import wrapped
from fusion.ctrv.motion import EgoMotion, directions
from fusion.ctrv.sensors import SMALL, TO_PLANE, VEHICLE, Candidate, candidates, locate
from fusion.ctrv.settings import CtrvSettings
from fusion.ctrv.tracker import CtrvTracks
from fusion.depth.projection import DEPTH, HEIGHT, ScanView
from tracker.common.boxes import pairwise_iou
from tracker.spatial.inputs import valid_detections
from tracker.spatial.settings import number

CAMERA_HEIGHT_M = 1.65  # KITTI's; for drawing an object that the LiDAR has not seen
AHEAD_YAW = -np.pi / 2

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

SCORE, CLASS, ROW = 4, 5, 6  # after a box's corners

_HIGHEST_M = 2.5  # Above this hang branches and signs, which would join what stands under them.
_EDGE_SHARE = 0.01  # of the image's width
_SMALL_WIDEST_M = 1.0
_LEAST_OVERLAP = 0.2
_RIDDEN = ("bicycle", "motorcycle")

log = logging.getLogger(__name__)

_MOST_APART_S = 0.06  # a frame and its record: a little over half a period at 10 Hz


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


def boxes_3d(tracks: CtrvTracks, shapes: np.ndarray) -> np.ndarray:
    """x, y, z, width, length, height and yaw.

    `shapes` is each track's y, its three sizes, and its last seen yaw, for one without a heading.
    """
    yaws = np.where(tracks.headed & tracks.absolute, other_angle(tracks.headings), shapes[:, 4])
    boxes = np.column_stack([tracks.positions @ TO_PLANE.T, shapes[:, 1:4], yaws])
    boxes[:, 1] = shapes[:, 0]
    return boxes


def motion_3d(tracks: CtrvTracks, boxes: np.ndarray) -> np.ndarray:
    """The velocities and then the forecasts, in the camera's axes."""
    velocities = tracks.speeds[:, None] * directions(tracks.headings) @ TO_PLANE.T
    forecasts = boxes[:, :3] + (tracks.forecasts - tracks.positions) @ TO_PLANE.T
    return np.hstack([velocities, forecasts])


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
        self.view = view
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
        self._objects = found
        if not found or not len(seen.rows):
            self.pairable = np.zeros((len(seen.rows), len(found)), bool)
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
        boxes, bad = valid_detections(
            np.array(detections, np.float64).reshape(-1, 6), SCORE, self._min_score
        )
        self.dropped += bad
        boxes = boxes[np.isin(boxes[:, CLASS], list(self.sizes))]
        boxes = boxes[~self._under_riders(boxes)]
        sizes = np.reshape([self.sizes[int(number)] for number in boxes[:, CLASS]], (-1, 3))
        positions, covariances = locate(boxes, sizes, self._calibration, image_size)
        # Detectors flip between car and truck, and between a rider and a bicycle.
        kinds = np.where(sizes[:, 0] < _SMALL_WIDEST_M, SMALL, VEHICLE)
        rows = np.column_stack([positions, np.full(len(boxes), np.nan), kinds])
        return Seen(boxes, rows, covariances)

    def _under_riders(self, boxes: np.ndarray) -> np.ndarray:
        """A rider and a bicycle are two boxes to COCO's models, and one cluster to a LiDAR."""
        riders = boxes[np.isin(boxes[:, CLASS], self._people)]
        feet = np.column_stack([(riders[:, 0] + riders[:, 2]) / 2, riders[:, 3]])
        sunk = boxes[:, 2:4] + (0, 0.25) * (boxes[:, 2:4] - boxes[:, :2])
        inside = ((feet > boxes[:, None, :2]) & (feet < sunk[:, None])).all(axis=2)
        return np.isin(boxes[:, CLASS], self._ridden) & inside.any(axis=1)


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
    timed = TimedFiles(record_files(oxts) if oxts.is_dir() else [])
    if timed.times and (times := file_times(source.paths)):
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
