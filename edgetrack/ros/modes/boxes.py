"""Modes 2d and 3d: another node's Detection2DArray or Detection3DArray in, and the same out."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from vision_msgs.msg import Detection2DArray, Detection3DArray

from edgetrack.errors import InputError
from edgetrack.pipeline.detector import ExternalDetector
from edgetrack.pipeline.image import ImageTracker
from edgetrack.pipeline.trackers import CameraTracker, SpatialTracker
from edgetrack.ros.messages import Axes, BadMessageError, Quaternion
from edgetrack.ros.messages.detections import (
    Classes,
    read_2d,
    read_3d,
    rotation_of,
    write_2d,
    write_3d,
)
from edgetrack.ros.messages.markers import MarkerShape, flat_shapes
from edgetrack.ros.modes.base import Mode
from edgetrack.ros.parameters import Parameters
from edgetrack.settings import Settings
from edgetrack.settings.model import TrackerChoice
from tracker.errors import TrackerError

_UNKNOWN_SIZE = (8192, 8192)
_LIDAR_FPS = 10.0
# Tracking a message takes about a millisecond, so these few are no backlog, and they carry the node
# through a burst.
_QUEUE = 5


class BoxesMode(Mode):
    """A mode whose messages bring their detections, and are of the same type as its tracks."""

    def __init__(self, node: Any, parameters: Parameters, topic: str, kind: type) -> None:
        super().__init__(node, parameters, topic, kind)
        self._classes = Classes(self._settings)

    def start(self) -> None:
        self._subscribe(self._output, self._topic, self._handle, _QUEUE)

    def _open_for_boxes(self, settings: Settings, kind: type[CameraTracker], box: list) -> None:
        """`box` is any detection: it loads the compiled kernels before the first message."""
        self._detector = ExternalDetector(self._classes.names)
        self._open(settings, kind, self._detector)
        for _ in range(3):
            self._tracks = self._camera.tracker.core.update([box])
        self._restart()

    def _update(self, rows: np.ndarray, header: Any) -> None:
        """Tracks a message's detections."""
        frame = self._frame(header)
        self._detector.rows, dropped = rows, self._camera.tracker.dropped
        try:
            self._tracks = self._group.process([frame])[0].tracks
        except TrackerError as error:  # too many detections
            raise BadMessageError(str(error).rstrip(".")) from None
        if bad := self._camera.tracker.dropped - dropped:
            self._diagnostics.count("bad_boxes", bad)
            text = f"Skipped {bad} detection(s) on {self.input_topic} with NaN or no size."
            self._diagnostics.warn("boxes", text)


class PlanarMode(BoxesMode):
    """Mode 2d: Detection2DArray in and out."""

    def __init__(self, node: Any, parameters: Parameters) -> None:
        super().__init__(node, parameters, "detections_2d", Detection2DArray)
        settings = self._settings
        shapes = [*settings.counting.lines, *settings.counting.zones]
        for name in (name for shape in shapes for name in shape.classes):
            self._classes.number(name)
        if settings.reports:
            self._source.size = _picture_size(node, settings)
        self._open_for_boxes(settings, ImageTracker, [0, 0, 9, 9, 1, 0])
        if self._camera.tracker.uses_appearance or self._camera.tracker.camera_motion is True:
            node.get_logger().warning("Mode 2d has no images, so no appearance or camera motion.")

    def _track(self, message: Any) -> list[Any]:
        with self._timer("read"):
            rows, inputs = read_2d(message, self._classes)
        self._update(rows, message.header)
        with self._timer("write"):
            return write_2d(message.header, self._tracks, self._classes.names, inputs)

    def _shapes(self) -> Iterable[MarkerShape]:
        labels = [self._classes.names[number] for number in self._tracks.classes.tolist()]
        return flat_shapes(self._tracks, labels, self._camera.tracker.traces())


def _picture_size(node: Any, settings: Settings) -> tuple[int, int]:
    """Its height and width. Counting needs them, to tell which boxes the picture's edge cuts."""
    if settings.camera.width and settings.camera.height:
        return settings.camera.height, settings.camera.width
    counting = settings.counting
    for placed in (*counting.lines, *counting.zones, *counting.ground):
        if placed.size:
            return placed.size[1], placed.size[0]
    node.get_logger().warning(
        "Mode 2d sees no images, so counts near their right and bottom edges are less exact. Set "
        "camera.width and camera.height."
    )
    return _UNKNOWN_SIZE


class SpatialMode(BoxesMode):
    """Mode 3d: Detection3DArray in and out."""

    def __init__(self, node: Any, parameters: Parameters) -> None:
        super().__init__(node, parameters, "bevfusion/detections", Detection3DArray)
        choice = TrackerChoice(**_overrides(node, parameters))
        settings = self._settings.model_copy(update={"tracker": choice})
        self._source.frame_rate = settings.fps or _LIDAR_FPS
        self._rotations: dict[int, Quaternion]
        self._open_for_boxes(settings, SpatialTracker, [0, 0, 0, 1, 1, 1, 0, 1e9, 0])

    def _track(self, message: Any) -> list[Any]:
        axes = self._axes = Axes(optical="optical" in message.header.frame_id)
        with self._timer("read"):
            rows, inputs = read_3d(message, self._classes, axes)
        self._update(rows, message.header)
        with self._timer("write"):
            self._turn(inputs, axes)
            names, rotations = self._classes.names, list(self._rotations.values())
            return write_3d(message.header, self._tracks, names, inputs, axes, rotations)

    def _turn(self, inputs: list[Any], axes: Axes) -> None:
        """The tracker knows only yaw; roll and pitch are those of the latest detection."""
        tracks, before = self._tracks, self._rotations
        columns = (tracks.ids.tolist(), tracks.detections.tolist(), tracks.boxes[:, 6].tolist())
        self._rotations = {
            track_id: axes.with_yaw(
                rotation_of(inputs[row]) if row >= 0 else before.get(track_id, (0, 0, 0, 1)), yaw
            )
            for track_id, row, yaw in zip(*columns, strict=True)
        }

    def _restart(self) -> None:
        super()._restart()
        self._rotations = {}

    def _shapes(self) -> Iterable[MarkerShape]:
        axes, tracks, traces = self._axes, self._tracks, self._camera.tracker.traces()
        columns = (tracks.ids.tolist(), tracks.classes.tolist(), tracks.boxes, tracks.velocities)
        return [
            MarkerShape(
                track_id,
                self._classes.names[number],
                axes.from_body(box[:3]),
                box[[4, 3, 5]].tolist(),
                axes.from_body(traces.get(track_id, np.empty((0, 3)))),
                axes.from_body(velocity),
                self._rotations[track_id],
            )
            for track_id, number, box, velocity in zip(*columns, strict=True)
        ]


def _overrides(node: Any, parameters: Parameters) -> dict[str, Any]:
    choice = parameters.settings.tracker
    if choice.preset not in {"default", "kalman3d"}:
        raise InputError(f"Mode 3d has one tracker, kalman3d, not '{choice.preset}'.")
    overrides = choice.overrides
    if overrides.pop("iou_threshold", None) is not None:
        node.get_logger().warning("Mode 3d ignores iou_threshold: it matches within max_dist_3d.")
    if overrides.setdefault("vertical_axis", "z") != "z":
        raise InputError("Remove tracker.vertical_axis: the node takes it from header.frame_id.")
    if parameters.max_dist_3d is not None:
        overrides["gate_m"] = parameters.max_dist_3d
    return overrides
