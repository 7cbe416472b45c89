"""The vehicle's own motion, from the GPS/IMU's records."""

import logging
from pathlib import Path

import numpy as np

from edgetrack.formats.sensors.oxts import read_oxts, record_files
from edgetrack.sources.base import Source
from edgetrack.sources.kitti import KittiSource
from edgetrack.sources.lidar.stamps import TimedFiles, file_times
from fusion.calibration import Calibration
from fusion.ctrv.monocular import TO_PLANE
from fusion.ctrv.motion import EgoMotion

log = logging.getLogger(__name__)

_MOST_APART_S = 0.06  # a frame and its record: a little over half a period at 10 Hz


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
