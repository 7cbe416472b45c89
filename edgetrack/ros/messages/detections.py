"""vision_msgs' detections as the trackers' rows, and tracks as detections.

Numbers reach a message through `tolist`: rclpy sends an int or a float32 in a float64 field as
garbage.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from vision_msgs.msg import Detection2D, Detection3D, ObjectHypothesisWithPose

from edgetrack.classes import CONFUSABLE
from edgetrack.ros.messages import Axes, BadMessageError, Quaternion
from edgetrack.settings import Settings

_MAX_CLASSES = 10_000


class Classes:
    """Numbers the class names of incoming messages, and filters by class and score."""

    def __init__(self, settings: Settings) -> None:
        self.names: dict[int, str] = {}  # as last spelled
        self._numbers: dict[str, int] = {}
        self._wanted = {name.casefold() for name in settings.classes}
        self._min_score = settings.conf
        groups = CONFUSABLE if settings.groups is None else settings.groups
        for name in chain(*groups):  # needed before any message
            self.number(name)

    def number(self, name: str) -> int:
        if (number := self._numbers.get(key := name.casefold())) is None:
            if len(self._numbers) == _MAX_CLASSES:
                raise BadMessageError(f"there are over {_MAX_CLASSES} different values of class_id")
            number = self._numbers[key] = len(self._numbers)
        self.names[number] = name
        return number

    def select(self, message: Any) -> Iterator[tuple[Any, float, int]]:
        """Each detection that the settings keep, with its likeliest score and class."""
        for detection in message.detections:
            name, score = "", 1.0
            if results := detection.results:
                top = _best_hypothesis(results)
                name, score = top.hypothesis.class_id, top.hypothesis.score
            is_unwanted = self._wanted and name.casefold() not in self._wanted
            if not (is_unwanted or (self._min_score is not None and score < self._min_score)):
                yield detection, score, self.number(name)


def _best_hypothesis(results: Sequence[Any]) -> Any:
    return results[0] if len(results) == 1 else max(results, key=_score)


def _score(result: Any) -> float:
    score = result.hypothesis.score
    return score if math.isfinite(score) else -math.inf


def read_2d(message: Any, classes: Classes) -> tuple[np.ndarray, list[Any]]:
    """Rows of x1, y1, x2, y2, score, class, and the detection of each row."""
    rows, kept = [], []
    for detection, score, number in classes.select(message):
        box = detection.bbox
        centre, half_w, half_h = box.center.position, box.size_x / 2, box.size_y / 2
        if (theta := box.center.theta) and half_w > 0 and half_h > 0:  # its upright bounds
            theta = theta if math.isfinite(theta) else math.nan
            cos, sin = abs(math.cos(theta)), abs(math.sin(theta))
            half_w, half_h = half_w * cos + half_h * sin, half_w * sin + half_h * cos
        x, y = centre.x, centre.y
        rows.append((x - half_w, y - half_h, x + half_w, y + half_h, score, number))
        kept.append(detection)
    return np.array(rows, np.float64).reshape(-1, 6), kept


def write_2d(
    header: Any, tracks: Any, names: Mapping[int, str], inputs: Sequence[Any]
) -> list[Any]:
    detections = list(_labelled(Detection2D, header, tracks, names, inputs))
    for detection, (x1, y1, x2, y2) in zip(detections, tracks.boxes.tolist(), strict=True):
        box = detection.bbox
        centre = box.center.position
        centre.x, centre.y = (x1 + x2) / 2, (y1 + y2) / 2
        box.size_x, box.size_y = x2 - x1, y2 - y1
        if box.center.theta:
            box.center.theta = 0.0
    return detections


def read_3d(message: Any, classes: Classes, axes: Axes) -> tuple[np.ndarray, list[Any]]:
    """Rows of x, y, z in body axes, width, length, height, yaw, score, class; and their inputs."""
    rows, kept = [], []
    for detection, score, number in classes.select(message):
        centre, size = detection.bbox.center.position, detection.bbox.size
        position = axes.to_body(centre.x, centre.y, centre.z)
        yaw = axes.yaw(*rotation_of(detection))
        rows.append((*position, size.y, size.x, size.z, yaw, score, number))
        kept.append(detection)
    return np.array(rows, np.float64).reshape(-1, 9), kept


def rotation_of(detection: Any) -> Quaternion:
    quaternion = detection.bbox.center.orientation
    return quaternion.x, quaternion.y, quaternion.z, quaternion.w


def write_3d(
    header: Any,
    tracks: Any,
    names: Mapping[int, str],
    inputs: Sequence[Any],
    axes: Axes,
    rotations: Sequence[Quaternion],
) -> list[Any]:
    detections = list(_labelled(Detection3D, header, tracks, names, inputs))
    centres, sizes = axes.from_body(tracks.boxes[:, :3]).tolist(), tracks.boxes[:, 3:6].tolist()
    columns = detections, centres, sizes, rotations
    for detection, centre, sides, rotation in zip(*columns, strict=True):
        pose, size = detection.bbox.center, detection.bbox.size
        position, quaternion = pose.position, pose.orientation
        position.x, position.y, position.z = centre
        quaternion.x, quaternion.y, quaternion.z, quaternion.w = rotation
        size.y, size.x, size.z = sides
        detection.results[0].pose.pose = pose
    return detections


def _labelled(
    kind: type, header: Any, tracks: Any, names: Mapping[int, str], inputs: Sequence[Any]
) -> Iterator[Any]:
    """A detection for each track, with its header, ID, class and score.

    A matched track reuses its input message, since building new ones costs more than tracking.
    """
    columns = (tracks.ids, tracks.classes, tracks.scores, tracks.detections)
    for track_id, number, score, row in zip(*(c.tolist() for c in columns), strict=True):
        detection = inputs[row] if inputs and row >= 0 else kind()
        if len(results := detection.results) != 1:
            best = _best_hypothesis(results) if results else ObjectHypothesisWithPose()
            detection.results = [best]
        detection.header, detection.id = header, str(track_id)
        hypothesis = detection.results[0].hypothesis
        hypothesis.class_id, hypothesis.score = names.get(number, str(number)), score
        yield detection
