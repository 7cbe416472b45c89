"""What a camera's movement means for counting: a small one is undone, and a large one pauses it."""

import cmath
import logging
import math

import numpy as np

log = logging.getLogger(__name__)

# How far any corner of the picture has moved, as a share of its longer side.
_AWAY_ABOVE, _BACK_BELOW = 0.06, 0.045
_BACK_FOR_S = 0.5  # so that a camera which sweeps past its view does not resume counting
_MODEL_ERROR = 0.25  # of a movement: perspective moves the picture's parts by different amounts
HINT = "For a camera that is meant to move, set counting.when_moved=count."


class ViewOffset:
    """Follows `Result.view`, which `detectors.home_view.View` describes."""

    def __init__(self, source: str) -> None:
        self.paused = False
        self.moved_px = 0.0  # the farthest that a corner of the picture has moved
        self.error_px = 0.0  # how far a box may be out, once it is mapped to the home view
        self._source, self._near_since_s = source, math.inf
        # Points are complex numbers, so that a zoom and a turn are one factor.
        self._centre, self._shift, self._factor = 0j, 0j, 1 + 0j

    def update(self, view: tuple[float, ...] | None, size: tuple[int, int], time_s: float) -> None:
        if not (view or self.paused or self.error_px):
            return
        x_px, y_px, degrees, percent = view or (0.0, 0.0, 0.0, 100.0)
        shift, factor = complex(x_px, y_px), cmath.rect(percent / 100, math.radians(degrees))
        self._centre = complex(*size) / 2
        self.moved_px = self._farthest_px(shift, factor - 1)
        # A tracker's boxes may lag behind the picture by a frame.
        step_px = self._farthest_px(shift - self._shift, factor - self._factor)
        self.error_px = step_px + _MODEL_ERROR * self.moved_px
        self._shift, self._factor = shift, factor
        if self.moved_px > (_BACK_BELOW if self.paused else _AWAY_ABOVE) * max(size):
            if not self.paused:
                message = "%s has moved from the view of its lines and zones, at %.1f s. "
                log.warning(message + "Counting is paused. %s", self._source, time_s, HINT)
            self.paused, self._near_since_s = True, math.inf
        elif self.paused:
            self._near_since_s = min(self._near_since_s, time_s)
            if time_s - self._near_since_s > _BACK_FOR_S - 1e-6:
                log.info("%s has its view back, at %.1f s. Counting goes on.", self._source, time_s)
                self.paused = False

    def to_home(self, boxes: np.ndarray) -> np.ndarray:
        """Where the boxes would be if the camera had not moved."""
        if self.paused or not self.moved_px:
            return boxes
        centres = (boxes[:, :2] + boxes[:, 2:]) / 2 @ (1, 1j)
        centres = (centres - self._centre - self._shift) / self._factor + self._centre
        middles = np.column_stack((centres.real, centres.imag))
        halves = (boxes[:, 2:] - boxes[:, :2]) / (2 * abs(self._factor))
        return np.hstack((middles - halves, middles + halves))

    def _farthest_px(self, shift: complex, factor: complex) -> float:
        corners = self._centre, self._centre.conjugate()
        return max(abs(shift + sign * factor * corner) for corner in corners for sign in (1, -1))
