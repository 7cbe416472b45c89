"""The CTRV tracker's inputs, made from raw sensors: scans, image boxes and the GPS/IMU."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.oxts import read_oxts
from edgetrack.vehicle.boxes import SIZES_M
from edgetrack.vehicle.settings import RawSettings
from fusion.calibration import Calibration
from fusion.ctrv.clusters import SMALL, VEHICLE, Candidate, candidates
from fusion.ctrv.monocular import TO_PLANE, locate
from fusion.ctrv.motion import EgoMotion
from fusion.depth.projection import DEPTH, HEIGHT, ScanView
from tracker.spatial.inputs import admit

SCORE, CLASS, ROW = 4, 5, 6  # after a box's corners

_HIGHEST_M = 2.5  # Above this hang branches and signs, which would join what stands under them.
_EDGE_SHARE = 0.01  # of the image's width
_SMALL_WIDEST_M = 1.0


class Scanned:
    """The objects that a scan may hold."""

    def __init__(
        self, view: ScanView | None, calibration: Calibration, settings: RawSettings
    ) -> None:
        self.view = view
        self.objects: list[Candidate] = []
        if view is not None:
            table = view.table[: view.standing]
            table = table[(table[:, HEIGHT] < _HIGHEST_M) & (table[:, DEPTH] < settings.range_m)]
            self._points = calibration.unproject(table[:, :2], table[:, DEPTH])
            self._heights_m = table[:, HEIGHT]
            at_edge = np.abs(table[:, 0] / view.size[1] - 0.5) > 0.5 - _EDGE_SHARE
            places = self._points @ TO_PLANE
            self.objects = candidates(places, self._heights_m, at_edge, settings.cluster_m)
        self.rows = np.array([(*o.position, o.heading, o.kind) for o in self.objects])
        self.covariances = np.array([o.covariance for o in self.objects])

    def shape(self, row: int) -> np.ndarray:
        """The ground's y in the camera's axes, and the width, length and height."""
        found = self.objects[row]
        heights_m = self._heights_m[found.points]
        ground_y = (self._points[found.points, 1] + heights_m).mean()
        return np.array([ground_y, found.width_m, found.length_m, heights_m.max()])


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
        self.dropped = 0
        self._calibration, self._min_score = calibration, settings.min_camera_score

    def measure(
        self, detections: np.ndarray, image_size: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The boxes used, each followed by its row; the tracker's rows; and their covariances."""
        boxes, bad = admit(np.array(detections, np.float64).reshape(-1, 6), SCORE, self._min_score)
        self.dropped += bad
        boxes = boxes[np.isin(boxes[:, CLASS], list(self.sizes))]
        sizes = np.reshape([self.sizes[int(number)] for number in boxes[:, CLASS]], (-1, 3))
        positions, covariances = locate(boxes, sizes, self._calibration, image_size)
        # Detectors flip between car and truck, and between a rider and a bicycle.
        kinds = np.where(sizes[:, 0] < _SMALL_WIDEST_M, SMALL, VEHICLE)
        return boxes, np.column_stack([positions, np.full(len(boxes), np.nan), kinds]), covariances


class Odometry:
    """The vehicle's motion at the camera, from the GPS/IMU's records."""

    def __init__(self, path: Path | None, calibration: Calibration) -> None:
        self._readings = read_oxts(path) if path else {}
        self._last: np.ndarray | None = None
        self.speed = 0.0  # the last known
        self._lever_m = np.zeros(2)  # from the unit to the camera
        if calibration.imu_to_lidar is not None:
            self._lever_m = -calibration.to_camera(calibration.imu_to_lidar[:3, 3]) @ TO_PLANE

    def up_to(self, frame_number: int) -> EgoMotion | None:
        """Over the time since the frame that was last asked about."""
        before, self._last = self._last, self._readings.get(frame_number - 1)
        if self._last is None:
            return None
        speed, yaw_rate, sideways = self._last if before is None else (before + self._last) / 2
        ahead_m, left_m = self._lever_m
        self.speed = speed - yaw_rate * left_m
        return EgoMotion(self.speed, yaw_rate, sideways + yaw_rate * ahead_m)
