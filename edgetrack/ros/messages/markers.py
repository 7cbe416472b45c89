"""Tracks as RViz markers."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from builtin_interfaces.msg import Duration
from geometry_msgs.msg import Point, Pose, Quaternion, Vector3
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from edgetrack.drawing.colours import track_colour
from edgetrack.result import Result
from edgetrack.ros.messages import Axes

_LIFETIME_S = 2  # so that markers disappear if the node or its input stops
_ARROW_S = 1.0
_SHORTEST_ARROW_M = 0.05
_TRACE_POINTS = 16  # few, because each point is a slow Python object
_PIXELS_PER_M = 100.0
_FLAT_M = 0.02  # the thickness of a box that has no third dimension
_TRACE_LENGTH = 50
_VELOCITY_OVER_S = 0.5


@dataclass
class MarkerShape:
    """A track in metres, in the axes of the message's frame."""

    id: int
    label: str
    centre: np.ndarray
    size: Sequence[float]
    trace: np.ndarray
    velocity: np.ndarray
    rotation: Sequence[float] = (0.0, 0.0, 0.0, 1.0)


def flat_shapes(tracks: Any, labels: Sequence[str], traces: Any) -> Iterator[MarkerShape]:
    """Tracks without a distance, laid out on the frame's x-y plane as they are in the image."""

    def metres(pixels: np.ndarray) -> np.ndarray:
        return np.insert(pixels / _PIXELS_PER_M, 2, 0.0, axis=-1)

    columns = tracks.ids.tolist(), labels, tracks.boxes, tracks.velocities
    for track_id, label, box, velocity in zip(*columns, strict=True):
        size = [*((box[2:] - box[:2]) / _PIXELS_PER_M).tolist(), _FLAT_M]
        centre, trace = metres((box[:2] + box[2:]) / 2), traces.get(track_id, np.empty((0, 2)))
        yield MarkerShape(track_id, label, centre, size, metres(trace), metres(velocity))


class Markers:
    """Its first message clears whatever RViz shows, and later ones delete what has ended."""

    _shown: set[tuple[str, int]] | None = None

    def message(self, header: Any, shapes: Iterable[MarkerShape], axes: Axes) -> Any:
        markers = [marker for shape in shapes for marker in _markers(header, shape, axes)]
        shown = {(marker.ns, marker.id) for marker in markers}
        if self._shown is None:
            gone = [Marker(header=header, action=Marker.DELETEALL)]
        else:
            gone = [
                Marker(header=header, ns=part, id=number, action=Marker.DELETE)
                for part, number in sorted(self._shown - shown)
            ]
        self._shown = shown
        return MarkerArray(markers=gone + markers)


def _markers(header: Any, shape: MarkerShape, axes: Axes) -> Iterator[Any]:
    blue, green, red = (part / 255 for part in track_colour(shape.id))
    solid = ColorRGBA(r=red, g=green, b=blue, a=1.0)

    def marker(part: str, kind: int, scale: Sequence[float], **fields: Any) -> Any:
        x, y, z = map(float, scale)
        return Marker(
            header=header,
            ns=part,
            id=shape.id % 2**31,
            type=kind,
            scale=Vector3(x=x, y=y, z=z),
            lifetime=Duration(sec=_LIFETIME_S),
            **{"color": solid, **fields},
        )

    x, y, z, w = shape.rotation
    pose = Pose(position=_point(shape.centre), orientation=Quaternion(x=x, y=y, z=z, w=w))
    translucent = ColorRGBA(r=red, g=green, b=blue, a=0.45)
    yield marker("boxes", Marker.CUBE, shape.size, pose=pose, color=translucent)

    height_m = shape.size[1] if shape.size[2] == _FLAT_M else shape.size[2]
    above = Pose(position=_point(shape.centre + np.multiply(axes.up, height_m / 2 + 0.3)))
    text = f"{shape.id} {shape.label}".strip()
    yield marker("labels", Marker.TEXT_VIEW_FACING, (0, 0, 0.4), pose=above, text=text)

    if (count := len(shape.trace)) > 1:
        chosen = np.linspace(0, count - 1, min(count, _TRACE_POINTS)).round().astype(int)
        points = [_point(point) for point in shape.trace[chosen]]
        yield marker("traces", Marker.LINE_STRIP, (0.06, 0, 0), points=points)
    if np.linalg.norm(reach := shape.velocity * _ARROW_S) > _SHORTEST_ARROW_M:
        points = [pose.position, _point(shape.centre + reach)]
        yield marker("velocities", Marker.ARROW, (0.08, 0.2, 0), points=points)


def _point(values: np.ndarray) -> Any:
    x, y, z = values.tolist()
    return Point(x=x, y=y, z=z)


class DepthMarkers:
    """Each box stands upright at its track's position. A track without a depth has no shape."""

    def __init__(self) -> None:
        self._paths: dict[int, deque[tuple[float, np.ndarray]]] = {}

    def shapes(self, result: Result) -> list[MarkerShape]:
        if result.ranges is None or result.calibration is None:
            return []
        tracks, ranges = result.tracks, result.ranges
        focal_px = result.calibration.intrinsics.diagonal()[:2]
        before, self._paths, shapes = self._paths, {}, []
        columns = (tracks.ids.tolist(), result.labels, tracks.boxes, ranges.depths)
        for track_id, name, box, depth_m, centre in zip(*columns, ranges.positions, strict=True):
            if not np.isfinite(centre).all():
                continue
            path = self._paths[track_id] = before.get(track_id) or deque(maxlen=_TRACE_LENGTH)
            path.append((result.time, centre))
            then_s, then = next(at for at in path if result.time - at[0] <= _VELOCITY_OVER_S)
            velocity = (centre - then) / max(result.time - then_s, 1e-3)
            sides = (box[2:] - box[:2]) * centre[2] / focal_px
            trace = np.array([place for _, place in path])
            label = f"{name} {depth_m:.1f} m"
            shapes.append(MarkerShape(track_id, label, centre, [*sides, _FLAT_M], trace, velocity))
        return shapes
