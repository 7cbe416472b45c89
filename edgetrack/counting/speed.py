"""Speed in real units, from positions on the ground or from LiDAR."""

import logging
from collections import deque
from collections.abc import Sequence

import cv2
import numpy as np

from edgetrack.errors import InputError
from tracker.site.homography import apply_homography

log = logging.getLogger(__name__)

# A point disagrees if it is out by more than a careful click, and by this multiple of the others.
_CLICK_PX, _CLICK_SHARE, _OUTLIER_FACTOR = 3.0, 0.005, 4.0  # the share is of the points' extent
_WINDOW_S = 1.0
_MIN_SPAN_S = 0.35  # over a shorter time, a box's jitter outweighs its motion
_MAX_POSITIONS = 2000  # reached only if the timestamps stop advancing


class GroundPlane:
    """The homography that maps points of a picture to the ground, with least squares in metres."""

    def __init__(
        self, points: Sequence[tuple[float, float]], metres: Sequence[tuple[float, float]]
    ) -> None:
        # Centre the positions, so that large survey coordinates keep their precision in float32.
        shift = np.eye(3)
        shift[:2, 2] = np.mean(metres, axis=0)
        positions = np.array(metres) - shift[:2, 2]
        self._pixels, self._positions = np.array(points, np.float64), positions
        if (matrix := _fit(self._pixels, positions)) is None:
            raise InputError("The ground points fit no plane. List the metres in the same order.")
        on_ground = points[0] if len(points) == 4 else self._pixels.mean(axis=0)
        self.homography = shift @ matrix / (matrix[2] @ (*on_ground, 1))

    def report(self, source: str) -> None:
        """Log how well more than four points fit, and warn of one that disagrees."""
        pixels, positions, count = self._pixels, self._positions, len(self._pixels)
        if count == 4:
            return
        errors_m = _errors(pixels, positions)
        message = "%s: the %d ground points fit to %.2f m (root mean square), at worst %.2f m"
        log.info(message, source, count, np.sqrt(np.mean(errors_m**2)), errors_m.max())
        # Judged in pixels, since a distant point is uncertain by many metres.
        total = np.sum(_errors(positions, pixels) ** 2)
        others = ~np.eye(count, dtype=bool)
        rests = [np.sum(_errors(positions, pixels, kept)[kept] ** 2) for kept in others]
        worst = int(np.argmin(rests))
        click_px = max(_CLICK_PX, _CLICK_SHARE * np.ptp(pixels, axis=0).max())
        usual_px = np.sqrt(rests[worst] / max(2 * count - 10, 1))
        if count > 5 and total - rests[worst] > max(click_px, _OUTLIER_FACTOR * usual_px) ** 2:
            off_m = _errors(pixels, positions, others[worst])[worst]
            message = (
                "%s: ground point %d, at (%.0f, %.0f), is %.2f m from where the others put it."
            )
            log.warning(message + " Check it.", source, worst + 1, *pixels[worst], off_m)
        elif total > (2 * count - 8) * click_px**2:
            advice = "Add a sixth to find which is wrong." if count == 5 else "Check their order."
            message = "%s: the ground points disagree by up to %.2f m. %s"
            log.warning(message, source, errors_m.max(), advice)

    def positions_m(self, pixels: np.ndarray) -> np.ndarray:
        """The ground positions of (n, 2) pixels. NaN at and above the horizon."""
        return apply_homography(self.homography, pixels, horizon=1e-3)


def _fit(points: np.ndarray, targets: np.ndarray) -> np.ndarray | None:
    if len(points) == 4:
        return cv2.getPerspectiveTransform(points.astype("f4"), targets.astype("f4"))
    return cv2.findHomography(points, targets)[0]


def _errors(
    points: np.ndarray, targets: np.ndarray, fitted: np.ndarray | None = None
) -> np.ndarray:
    """Each point's distance from its target, under the homography of the `fitted` rows."""
    rows = slice(None) if fitted is None else fitted
    if (matrix := _fit(points[rows], targets[rows])) is None:
        return np.full(len(points), np.inf)
    return np.hypot(*(cv2.perspectiveTransform(points[None], matrix)[0] - targets).T)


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
