"""The camera mode's LiDAR: the scan that goes with an image, and how the two line up."""

import threading
from collections import deque
from typing import Any

import numpy as np
from rclpy.time import Time

from edgetrack.ros.messages import BadMessageError, nanoseconds
from edgetrack.ros.messages.sensors import read_camera, read_transform
from edgetrack.ros.parameters import Parameters
from fusion.calibration import Calibration
from fusion.errors import FusionError

_KEPT_SCANS = 10
_MAX_GAP_S = 0.06  # a little over half a turn of a 10 Hz LiDAR
_WAIT_S = 0.1  # a scan is published a turn after its stamp, so it may trail its image
_FLOWING_S = 1.0  # by the stamps, so that a slow first image does not pass for a dead LiDAR
_SAME_POSE = 1e-4


class Lidar:
    """The executor's thread calls `on_*`; the camera's thread calls the rest."""

    def __init__(self, node: Any, parameters: Parameters, rectified: bool) -> None:
        settings = parameters.settings
        self._rectified = rectified
        self._offset_ns = round(settings.depth.time_offset_s * 1e9)
        self._max_gap_ns = round((settings.depth.max_gap_s or _MAX_GAP_S) * 1e9)
        self._clouds: deque[tuple[int, Any]] = deque(maxlen=_KEPT_SCANS)
        self._arrival = threading.Condition()
        self._info: Any = None
        self._calibration: Calibration | None = None
        self._file: Calibration | None = None
        self._tf: Any = None
        if settings.calib:
            from edgetrack.formats.sensors.calibration import read_calibration

            self._file = read_calibration(settings.calib)
        else:
            self._listen_to_tf(node)

    def _listen_to_tf(self, node: Any) -> None:
        try:
            import tf2_ros
        except ImportError:
            return
        self._tf, self._tf_error = tf2_ros.Buffer(), tf2_ros.TransformException
        self._listener = tf2_ros.TransformListener(self._tf, node)

    def on_info(self, message: Any) -> None:
        self._info = message

    def on_cloud(self, message: Any) -> None:
        with self._arrival:
            self._clouds.append((nanoseconds(message.header.stamp) + self._offset_ns, message))
            self._arrival.notify()

    def cloud_for(self, header: Any) -> Any:
        """The cloud nearest in time, or None if no LiDAR is publishing."""
        wanted_ns = nanoseconds(header.stamp)

        def nearest() -> Any:  # of equals, the latest to arrive
            stamp_ns, cloud = min(reversed(self._clouds), key=lambda at: abs(at[0] - wanted_ns))
            return cloud if abs(stamp_ns - wanted_ns) <= self._max_gap_ns else None

        with self._arrival:
            if not self._clouds:
                return None
            lag_ns = wanted_ns - self._clouds[-1][0]
            due = 0 < lag_ns < _FLOWING_S * 1e9
            if cloud := self._arrival.wait_for(nearest, _WAIT_S if due else 0):
                return cloud
        raise BadMessageError(
            f"no cloud is within {self._max_gap_ns / 1e6:.0f} ms of the image (the newest is "
            f"{abs(lag_ns) / 1e9:.2f} s away). See depth.max_gap_s and depth.time_offset_s"
        )

    def calibration(
        self, camera_frame: str, lidar_frame: str, size: tuple[int, int]
    ) -> Calibration:
        """For images of `size`. The same object for as long as nothing changes."""
        try:
            found = self._latest(camera_frame, lidar_frame).resized(size)
        except FusionError as error:
            raise BadMessageError(str(error).rstrip(".")) from None
        if self._calibration is None or not _same(found, self._calibration):
            self._calibration = found
        return self._calibration

    def _latest(self, camera_frame: str, lidar_frame: str) -> Calibration:
        info, file = self._info, self._file
        if info is None:
            if file is None:
                raise BadMessageError("there is neither a CameraInfo nor the parameter calib")
            return file
        if file:
            return read_camera(info, self._rectified, file.lidar_to_camera, file.lens_offset_m)
        pose = self._pose(camera_frame, lidar_frame)
        if self._rectified and any(info.r):  # tf2 knows the camera before rectification
            pose[:3] = np.reshape(info.r, (3, 3)) @ pose[:3]
        return read_camera(info, self._rectified, pose)

    def _pose(self, camera_frame: str, lidar_frame: str) -> np.ndarray:
        if camera_frame and camera_frame == lidar_frame:  # as from a depth camera
            return np.eye(4)
        if self._tf is None:
            raise BadMessageError("the LiDAR's pose needs tf2_ros, or the parameter calib")
        try:
            found = self._tf.lookup_transform(camera_frame, lidar_frame, Time())
        except self._tf_error as error:
            raise BadMessageError(f"tf2 has no pose for the LiDAR: {error}") from None
        return read_transform(found.transform)


def _same(one: Calibration, other: Calibration) -> bool:
    return (one.size, one.fisheye) == (other.size, other.fisheye) and all(
        np.allclose(getattr(one, name), getattr(other, name), rtol=0, atol=_SAME_POSE)
        for name in ("projection", "lidar_to_camera", "distortion")
    )
