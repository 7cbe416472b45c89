"""Shapes for camera tracks whose distance is known."""

from collections import deque

import numpy as np

from edgetrack.result import Result
from edgetrack.ros.messages.markers import FLAT_M, Shape

_TRACE_LENGTH = 50
_VELOCITY_OVER_S = 0.5


class PlacedShapes:
    """Each box stands upright at its track's position. A track without a depth has no shape."""

    def __init__(self) -> None:
        self._paths: dict[int, deque[tuple[float, np.ndarray]]] = {}

    def shapes(self, result: Result) -> list[Shape]:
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
            shapes.append(Shape(track_id, label, centre, [*sides, FLAT_M], trace, velocity))
        return shapes
