"""Speed in real units, from positions on the ground or from LiDAR."""

from collections import deque
from collections.abc import Sequence

import cv2
import numpy as np

from tracker.site.homography import apply_homography

_WINDOW_S = 1.0
_MIN_SPAN_S = 0.35  # over a shorter time, a box's jitter outweighs its motion
_MAX_POSITIONS = 2000  # reached only if the timestamps stop advancing


class GroundPlane:
    """The homography that maps four points of a picture to their ground positions in metres."""

    def __init__(
        self, points: Sequence[tuple[float, float]], metres: Sequence[tuple[float, float]]
    ) -> None:
        # Centre the positions, so that large survey coordinates keep their precision in float32.
        shift = np.eye(3)
        shift[:2, 2] = np.mean(metres, axis=0)
        positions = np.array(metres) - shift[:2, 2]
        matrix = cv2.getPerspectiveTransform(np.array(points, np.float32), positions.astype("f4"))
        self.homography = shift @ matrix / (matrix[2] @ (*points[0], 1))

    def positions_m(self, pixels: np.ndarray) -> np.ndarray:
        """The ground positions of (n, 2) pixels. NaN at and above the horizon."""
        return apply_homography(self.homography, pixels, horizon=1e-3)


class Speedometer:
    """One track's speed, from a least-squares line through its positions in the last second."""

    def __init__(self) -> None:
        self._positions: deque[tuple[float, float, float]] = deque(maxlen=_MAX_POSITIONS)

    def add(self, time_s: float, x_m: float, y_m: float) -> None:
        self._positions.append((time_s, x_m, y_m))
        while len(self._positions) > 2 and time_s - self._positions[0][0] > _WINDOW_S:
            self._positions.popleft()

    def speed_m_s(self, now_s: float) -> float | None:
        positions = self._positions
        if not positions or now_s - positions[-1][0] > _WINDOW_S:
            return None
        if positions[-1][0] - positions[0][0] < _MIN_SPAN_S:
            return None
        middle_s = sum(time_s - now_s for time_s, _, _ in positions) / len(positions) + now_s
        sum_tt = x = y = 0.0
        for time_s, x_m, y_m in positions:
            offset_s = time_s - middle_s
            sum_tt += offset_s**2
            x += offset_s * x_m
            y += offset_s * y_m
        return (x * x + y * y) ** 0.5 / sum_tt
