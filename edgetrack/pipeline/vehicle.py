"""The `ctrv` tracker on a camera and a LiDAR, in the vehicle's frame."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from detectors.base import Detections
from edgetrack.errors import InputError
from edgetrack.pipeline.trackers import CameraTracker
from edgetrack.pipeline.vehicle_inputs import (
    AHEAD_YAW,
    CAMERA_HEIGHT_M,
    CLASS,
    ROW,
    SCORE,
    CameraObjects,
    Odometry,
    RawSettings,
    Scanned,
    boxes_3d,
    camera_pose,
    motion_3d,
)
from edgetrack.result import Motion, Result
from edgetrack.settings.model import TrackingSettings
from edgetrack.sources import Frame, Source
from edgetrack.sources.kitti import KittiSource
from edgetrack.sources.lidar.files import read_source_calibration
from edgetrack.sources.lidar.scans import FAULTS, ScanLoader
from fusion.boxes3d.corners import corners, image_boxes
from fusion.calibration import Calibration
from fusion.ctrv.tracker import CtrvTracker, CtrvTracks
from fusion.depth.estimator import MIN_CLOSING_MPS, Ranges
from fusion.depth.projection import Projector
from tracker.spatial.tracks import Traces, Tracks3D
from tracker.tracks import Tracks

_NEAREST_TRACE_M = 1.0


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
        self._loader = ScanLoader(source, settings.depth.columns)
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
        detections, (height, width) = found.rows, frame.image.shape[:2]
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
            self._update_attributes(tracks, scanned, seen.boxes)
            return self._report(frame, found, tracks, scanned, seen.boxes)

    def summary(self) -> dict[str, Any]:
        faults = {"bad_boxes": self._camera.dropped}
        faults["frames_without_gps_imu"] = self._frames_without_odometry
        faults |= {f"{fault}_scans": self._loader.counts[fault] for fault in FAULTS}
        return {"faults": faults}

    def _update_attributes(self, tracks: CtrvTracks, scanned: Scanned, boxes: np.ndarray) -> None:
        self._attributes = {
            key: self._attributes.get(key) or _Attributes() for key in tracks.ids.tolist()
        }
        sources = zip(self._attributes.values(), tracks.lidar_rows, tracks.camera_rows, strict=True)
        for known, lidar_row, camera_row in sources:
            if lidar_row >= 0:
                known.shape = scanned.shape(lidar_row)
            if camera_row >= 0:
                number, known.score = int(boxes[camera_row, CLASS]), boxes[camera_row, SCORE]
                known.votes[number] += 1
                if known.shape is None:
                    known.shape = np.array(
                        [CAMERA_HEIGHT_M, *self._camera.sizes[number], AHEAD_YAW]
                    )

    def _report(
        self,
        frame: Frame,
        found: Detections,
        tracks: CtrvTracks,
        scanned: Scanned,
        boxes: np.ndarray,
    ) -> Result:
        known = list(self._attributes.values())
        boxes3d = boxes_3d(tracks, np.reshape([track.shape for track in known], (-1, 5)))
        image_rows, rows = self._image_boxes(tracks, boxes3d, boxes, frame)
        idle = found.rows is None and scanned.view is None
        shown = np.isfinite(image_rows[:, 0]) & _reported(tracks, known, idle)

        classes = [max(t.votes, key=t.votes.__getitem__, default=self._obstacle) for t in known]
        labels = np.column_stack([tracks.ids, classes, rows]).astype(np.int64)[shown]
        values = np.column_stack([boxes3d, [t.score for t in known], motion_3d(tracks, boxes3d)])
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

    def _image_boxes(
        self, tracks: CtrvTracks, boxes3d: np.ndarray, boxes: np.ndarray, frame: Frame
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each track's detection and its row, or else its 3D box's outline (NaN if out of view)."""
        image_rows = image_boxes(boxes3d, self._calibration.projection, frame.image.shape[1::-1])
        rows, seen = np.full(len(tracks), -1), tracks.camera_rows >= 0
        own = boxes[tracks.camera_rows[seen]]
        image_rows[seen], rows[seen] = own[:, :4], own[:, ROW]
        return image_rows, rows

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
        return read_source_calibration(path, source)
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
