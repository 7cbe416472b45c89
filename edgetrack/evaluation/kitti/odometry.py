"""The camera's poses from the GPS/IMU unit's speeds, for folders that have oxts/ but no poses/."""

import math
from collections.abc import Mapping

import numpy as np

from fusion.calibration import Calibration


def dead_reckoned(
    readings: Mapping[int, np.ndarray], calibration: Calibration, step_s: float
) -> np.ndarray:
    """Of shape (frames, 3, 4), on level ground. Each reading holds until the next.

    A reading is the forward speed, the yaw rate and the leftward speed.
    """
    to_camera = calibration.lidar_to_camera
    if calibration.imu_to_lidar is not None:
        to_camera = to_camera @ calibration.imu_to_lidar
    poses, reading = np.empty((1 + max(readings, default=-1), 4, 4)), np.zeros(3)
    pose = np.eye(4)
    for frame in range(len(poses)):
        reading = readings.get(frame, reading)
        if frame:
            ahead, turn, left = np.clip(reading * step_s, -100, 100)
            half = _turned(turn / 2)
            shift = np.eye(4)
            shift[:2, 3] = ahead, left
            pose = pose @ half @ shift @ half
        poses[frame] = pose
    return (to_camera @ poses @ np.linalg.inv(to_camera))[:, :3]


def _turned(angle: float) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:2, :2] = (math.cos(angle), -math.sin(angle)), (math.sin(angle), math.cos(angle))
    return matrix
