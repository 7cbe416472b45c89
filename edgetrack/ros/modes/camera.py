"""Mode camera: images in, and optionally a LiDAR; Detection2DArray out."""

import array
import threading
from collections import deque
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from rclpy.time import Time
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, PointCloud2
from vision_msgs.msg import Detection2DArray

from detectors.picture import ImageSize
from edgetrack.drawing.layers import draw
from edgetrack.errors import InputError
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.pipeline.image import ImageTracker
from edgetrack.result import Result
from edgetrack.ros.messages import BadMessageError, nanoseconds
from edgetrack.ros.messages.detections import write_2d
from edgetrack.ros.messages.markers import DepthMarkers, MarkerShape, flat_shapes
from edgetrack.ros.messages.sensors import (
    read_camera,
    read_cloud,
    read_compressed,
    read_image,
    read_transform,
)
from edgetrack.ros.modes.base import Mode
from edgetrack.ros.parameters import Parameters
from edgetrack.sources.base import Frame
from edgetrack.sources.pixels import BitDepthConverter
from fusion.calibration import Calibration, FusionError

_KEPT_SCANS = 10
_MAX_GAP_S = 0.06  # a little over half a turn of a 10 Hz LiDAR
_WAIT_S = 0.1  # a scan is published a turn after its stamp, so it may trail its image
_FLOWING_S = 1.0  # by the stamps, so that a slow first image does not pass for a dead LiDAR
_SAME_POSE = 1e-4

_IMAGES = "camera/image_raw"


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
            self._file = read_calibration(settings.calib)
        else:
            with suppress(ImportError):
                import tf2_ros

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

    def calibration(self, camera_frame: str, lidar_frame: str, size: ImageSize) -> Calibration:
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


class CameraMode(Mode):
    """Images are tracked on a thread of their own, so scans and tf2 keep coming in meanwhile."""

    def __init__(self, node: Any, parameters: Parameters) -> None:
        topic = node.resolve_topic_name(_IMAGES)
        if parameters.compressed and not topic.endswith("/compressed"):
            topic += "/compressed"  # as image_transport does, so one remapping serves both
        unresolved = topic if parameters.compressed else _IMAGES
        super().__init__(node, parameters, unresolved, Detection2DArray)
        self._compressed = parameters.compressed or topic.endswith("/compressed")
        if parameters.settings.detections:
            raise InputError("Mode camera runs a detector. Remove 'detections' from the settings.")
        if self._settings.focus == "auto":  # other nodes expect fresh detections in each image
            self._settings = self._settings.model_copy(update={"focus": "off"})
        rectified = "rect" in topic if parameters.rectified is None else parameters.rectified
        self._lidar = Lidar(node, parameters, rectified)
        self._image_out = node.create_publisher(Image, "track_image", 1)
        self._levels, self._source.has_pictures = BitDepthConverter(), True
        self._source.add_late_scan = self._add_scan
        self._open(self._settings, ImageTracker, None)
        self._placed = DepthMarkers()
        self._result: Result

        self._waiting: SimpleQueue[Any] = SimpleQueue()  # the newest image, or None to stop
        self._thread = ThreadPoolExecutor(1, "camera")

    def start(self) -> None:
        self._running = self._thread.submit(self._run)
        if self._settings.depth.method != "off":
            self._subscribe(CameraInfo, "camera/camera_info", self._lidar.on_info, 1)
            self._subscribe(PointCloud2, "points", self._lidar.on_cloud, 2)
        self._subscribe(CompressedImage if self._compressed else Image, self._topic, self._offer, 1)

    def check(self) -> None:
        if self._running.done():
            self._running.result()

    def close(self) -> None:
        self._offer(None)
        try:
            self._thread.shutdown()
        finally:
            super().close()

    def _offer(self, message: Any) -> None:
        with suppress(Empty):
            self._waiting.get_nowait()
            self._diagnostics.count("dropped")
        self._waiting.put(message)

    def _run(self) -> None:
        while (message := self._waiting.get()) is not None:
            self._handle(message)

    def _track(self, message: Any) -> list[Any]:
        with self._timer("read"):
            image = (read_compressed if self._compressed else read_image)(message, self._levels)
        frame = self._frame(message.header, image)
        if self._source.size is None:
            self._source.size = image.shape[:2]  # which some of the tracker's defaults depend on
            self._restart()
        self._header = message.header
        result = self._result = self._group.process([frame])[0]
        with self._timer("write"):
            tracks = write_2d(message.header, result.tracks, result.names, ())
            if result.ranges is not None:
                for track, place in zip(tracks, result.ranges.positions, strict=True):
                    if np.isfinite(place).all():
                        position = track.results[0].pose.pose.position
                        position.x, position.y, position.z = place.tolist()
        return tracks

    def _add_scan(self, frame: Frame) -> None:
        """After a fault here, the frame has tracks but no depth."""
        header = self._header
        try:
            if (cloud := self._lidar.cloud_for(header)) is None:
                return
            with self._timer("read_cloud"):
                points = read_cloud(cloud)
            frames = header.frame_id, cloud.header.frame_id
            calibration = self._lidar.calibration(*frames, frame.picture.size)
        except BadMessageError as error:
            self._diagnostics.count("without_scan")
            self._warn("Skipped a cloud", error)
            return
        frame.scan, self._source.calibration = points, calibration

    def _restart(self) -> None:
        self._source.calibration, self._placed = None, DepthMarkers()
        super()._restart()

    def _shapes(self) -> Iterable[MarkerShape]:
        result = self._result
        if result.ranges is None:
            return flat_shapes(result.tracks, result.labels, result.traces)
        return self._placed.shapes(result)

    def _show(self, header: Any) -> None:
        super()._show(header)
        if self._image_out.get_subscription_count():
            with self._timer("draw"):
                picture = draw(self._result)
                height, width = picture.shape[:2]
                message = Image(header=header, height=height, width=width, encoding="bgr8")
                # rclpy takes an array.array as it is, and checks anything else byte by byte.
                message.step, message.data = 3 * width, array.array("B", picture.tobytes())
                self._image_out.publish(message)
