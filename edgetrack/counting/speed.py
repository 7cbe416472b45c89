"""Speed in real units, from places on the ground or from LiDAR."""

from collections import deque
from collections.abc import Sequence

import cv2
import numpy as np

from tracker.site.homography import mapped

_WINDOW_S = 1.0
_MIN_SPAN_S = 0.35  # over less, a box's jitter outweighs its motion
_MOST_PLACES = 2000  # only a clock that stands still reaches this


class GroundPlane:
    def __init__(
        self, points: Sequence[tuple[float, float]], metres: Sequence[tuple[float, float]]
    ) -> None:
        # From their centre, so that a surveyor's large coordinates survive float32.
        shift = np.eye(3)
        shift[:2, 2] = np.mean(metres, axis=0)
        places = np.array(metres) - shift[:2, 2]
        matrix = cv2.getPerspectiveTransform(np.array(points, np.float32), places.astype("f4"))
        self.homography = shift @ matrix / (matrix[2] @ (*points[0], 1))

    def places_m(self, pixels: np.ndarray) -> np.ndarray:
        """NaN at and above the horizon."""
        return mapped(self.homography, pixels, horizon=1e-3)


class Speedometer:
    """The slope of a straight line through one track's places of the last second."""

    def __init__(self) -> None:
        self._places: deque[tuple[float, float, float]] = deque(maxlen=_MOST_PLACES)

    def add(self, time_s: float, x_m: float, y_m: float) -> None:
        self._places.append((time_s, x_m, y_m))
        while len(self._places) > 2 and time_s - self._places[0][0] > _WINDOW_S:
            self._places.popleft()

    def speed_m_s(self, now_s: float) -> float | None:
        places = self._places
        if not places or now_s - places[-1][0] > _WINDOW_S:
            return None
        if places[-1][0] - places[0][0] < _MIN_SPAN_S:
            return None
        middle_s = sum(place[0] - now_s for place in places) / len(places) + now_s
        spread = x = y = 0.0
        for time_s, x_m, y_m in places:
            offset_s = time_s - middle_s
            spread, x, y = spread + offset_s**2, x + offset_s * x_m, y + offset_s * y_m
        return (x * x + y * y) ** 0.5 / spread
