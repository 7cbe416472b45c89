"""Depth for a tracker's boxes, frame by frame."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion.calibration import Calibration, FusionError
from fusion.depth.cluster import measure_boxes, nearest_first
from fusion.depth.histogram import SIZES, UNKNOWN_SIZE, Camera
from fusion.depth.projection import Projector, ScanView, V
from tracker.common.boxes import pairwise_iou

if TYPE_CHECKING:
    from tracker import Tracks

_ACCELERATION_DENSITY = 4.0  # m^2/s^3: braking, and the swing of the camera's axis in a turn
_INITIAL_SPEED_SD = 15.0
_GATE_SIGMAS = 4.0
_MIN_GATE_M = 0.8
_MIN_MEASUREMENTS = 3  # measurements before the speed is reported

_METHODS = ("cluster", "median")
_MEDIAN_POINTS = 5
_CLEAR_COST = 2.0
MIN_CLOSING_MPS = 0.5  # slower than this is within the noise
_NO_DEPTH = (math.nan, math.nan, False)  # a row of Measured
_UNKNOWN = (math.nan,) * 6  # a track's state


class Measured(NamedTuple):
    """One scan's answer for each box, in metres along the camera's axis. NaN is unknown."""

    depths: np.ndarray  # to the object's nearest part
    middles: np.ndarray  # to the middle of its points
    clear: np.ndarray  # whether the points fit the box well enough to override the track's filter


class Ranges(NamedTuple):
    """A row for each track, in the tracks' order. NaN is unknown."""

    depths: np.ndarray  # metres along the camera's axis to the nearest part
    positions: np.ndarray  # x, y, z in camera axes: the box's centre, amid the object's points
    closing_speeds: np.ndarray  # metres a second by which the depth shrinks
    times_to_contact: np.ndarray  # seconds until the depth is zero; NaN unless it is shrinking


class DepthEstimator:
    """For each frame: `project` the scan, `measure` the detections, track, then `follow`.

    `names` are the detector's class names. `project` may run on any thread.
    """

    def __init__(
        self,
        calibration: Calibration,
        names: Mapping[int, str] | None = None,
        method: str = "cluster",
        carry_s: float = 0.5,
    ) -> None:
        if method not in _METHODS:
            raise FusionError(f"Unknown depth method '{method}'. Choose cluster or median.")
        self.calibration, self._method, self._carry_s = calibration, method, carry_s
        self._projector = Projector(calibration)
        self._focal_px = float(calibration.projection[1, 1])
        known = (names or {}).items()
        self._sizes = {number: SIZES.get(name.lower(), UNKNOWN_SIZE) for number, name in known}
        self._filters: dict[int, _DepthFilter] = {}
        self._thickness_m: dict[int, float] = {}
        # The last frame's tracks: box, the box's velocity, depth, its rate and its tolerance.
        self._last, self._last_s = np.empty((0, 11)), 0.0

    def project(self, points: ArrayLike, size: tuple[int, int]) -> ScanView:
        """`points` has rows that begin x, y, z in the LiDAR's axes; `size` is height and width."""
        return self._projector(points, size)

    def measure(
        self, view: ScanView | None, detections: ArrayLike, time: float | None = None
    ) -> Measured:
        """`detections` has rows of x1, y1, x2, y2, and optionally score and class.

        With `time`, the tracks of the last `follow` help to choose among the points.
        """
        rows = _as_rows(detections)
        if view is None:
            found = np.full((len(rows), 3), np.nan)
        elif self._method == "median":
            found = _medians(view, rows)[:, None] * (1, 1, np.nan)
        else:
            found = self._cluster(view, rows, time)
        return Measured(found[:, 0], found[:, 1], found[:, 2] < _CLEAR_COST)

    def follow(
        self, tracks: "Tracks", measured: Measured, time: float, rows: ArrayLike | None = None
    ) -> Ranges:
        """Filter each track's depth. `rows` are the tracks' rows in `measured`, or -1 for none.

        They default to the rows of the tracks' detections.
        """
        self._drop_stale(time)
        # Plain floats are quicker than numpy's. Row -1 is then the entry at the end.
        found = [*zip(*(column.tolist() for column in measured), strict=True), _NO_DEPTH]
        picked = (tracks.detections if rows is None else np.asarray(rows)).tolist()
        states = [
            self._step(track, time, *found[row])
            for track, row in zip(tracks.ids.tolist(), picked, strict=True)
        ]
        depths, rates, tolerances, middles, closing, contact = np.reshape(states, (-1, 6)).T
        boxes, velocities = tracks.boxes, tracks.velocities
        self._last = np.column_stack([boxes, velocities, velocities, depths, rates, tolerances])
        self._last_s = time
        positions = self.calibration.unproject((boxes[:, :2] + boxes[:, 2:]) / 2, middles)
        return Ranges(depths, positions, closing, contact)

    def _cluster(self, view: ScanView, rows: np.ndarray, time: float | None) -> np.ndarray:
        # The highest image row in a sample of the points, and at least the image's centre.
        centre_px = self.calibration.projection[1, 2]
        top_beam_px = float(view.table[: view.standing : 16, V].min(initial=centre_px))
        camera = Camera(view.size[0], self._focal_px, top_beam_px)
        if time is not None and 0 <= time - self._last_s <= self._carry_s:
            expected = _predicted_depths(rows, self._last, time - self._last_s)
        else:
            expected = np.full((len(rows), 2), np.nan)
        sizes = np.reshape([self._sizes.get(n, UNKNOWN_SIZE) for n in rows[:, 5].tolist()], (-1, 5))
        order = nearest_first(rows)
        return measure_boxes(view.table.T, view.standing, camera, rows, order, sizes, expected)

    def _drop_stale(self, time: float) -> None:
        # Even with a short `carry_s`, keep the tracks that were measured on the last frame.
        oldest_s = min(time - self._carry_s - 1e-6, self._last_s)
        kept_s = oldest_s if time >= self._last_s else math.inf
        for track in [track for track, state in self._filters.items() if state.seen_s < kept_s]:
            del self._filters[track], self._thickness_m[track]

    def _step(
        self, track: int, time: float, depth_m: float, middle_m: float, clear: bool
    ) -> tuple[float, ...]:
        """Depth, its rate and tolerance, the middle's depth, closing speed and time to contact."""
        state, seen = self._filters.get(track), depth_m > 0
        if state:
            state.predict(time)
        if seen:
            state = state.corrected(depth_m, clear) if state else _DepthFilter(depth_m, time)
            self._filters[track] = state
            if state.seen_s == time:
                self._thickness_m[track] = middle_m - depth_m
        if not state:
            return _UNKNOWN
        if not (seen and self._method == "median"):  # the baseline is reported as measured
            depth_m = state.depth_m
            if depth_m <= 0 or time - state.seen_s > self._carry_s + 1e-6:
                return _UNKNOWN
        closing = -state.rate_mps if state.settled else math.nan
        contact_s = depth_m / closing if closing > MIN_CLOSING_MPS else math.nan
        middle_m = depth_m + self._thickness_m[track]
        return depth_m, state.rate_mps, state.tolerance_m, middle_m, closing, contact_s


class _DepthFilter:
    """A constant-velocity Kalman filter of one track's depth, which rejects outliers.

    Rejected measurements feed an alternative filter, which takes over if they recur or are `clear`.
    """

    def __init__(self, depth_m: float, time_s: float) -> None:
        self.depth_m, self.rate_mps = depth_m, 0.0
        # The covariance of depth (d) and rate (r).
        self._dd, self._dr, self._rr = _noise_m(depth_m) ** 2, 0.0, _INITIAL_SPEED_SD**2
        self.time_s = self.seen_s = time_s
        self.count = 1
        self._alternative: _DepthFilter | None = None  # of the rejected measurements

    @property
    def tolerance_m(self) -> float:
        return math.sqrt(self._dd) + 2 * _noise_m(self.depth_m)

    @property
    def settled(self) -> bool:
        return self.count >= _MIN_MEASUREMENTS

    def predict(self, time_s: float) -> None:
        step = time_s - self.time_s
        if step > 0:
            noise = _ACCELERATION_DENSITY * step
            self.depth_m += self.rate_mps * step
            self._dd += step * (2 * self._dr + step * (self._rr + noise / 3))
            self._dr += step * (self._rr + noise / 2)
            self._rr += noise
            self.time_s = time_s

    def corrected(self, depth_m: float, clear: bool) -> "_DepthFilter":
        """This filter after the measurement, or the alternative that replaces it."""
        if other := self._alternative:
            other.predict(self.time_s)
        # After one measurement the gate is so wide that it would accept a return to the old depth.
        if other and self.count == 1 and other.settled and other._update(depth_m):
            return other
        if self._update(depth_m):
            self._alternative = None
            return self
        if not (other and other._update(depth_m)):
            other = self._alternative = _DepthFilter(depth_m, self.time_s)
        if not clear and other.count < min(self.count - 1, _MIN_MEASUREMENTS):
            return self
        # The two filters swap, so that one wrong frame does not lose the track's speed.
        self._alternative, other._alternative = None, self
        return other

    def _update(self, depth_m: float) -> bool:
        innovation, variance = depth_m - self.depth_m, self._dd + _noise_m(depth_m) ** 2
        if innovation * innovation > max(_GATE_SIGMAS**2 * variance, _MIN_GATE_M**2):
            return False
        gain, rate_gain = self._dd / variance, self._dr / variance
        self.depth_m += gain * innovation
        self.rate_mps += rate_gain * innovation
        self._rr -= rate_gain * self._dr
        self._dd, self._dr = (1 - gain) * self._dd, (1 - gain) * self._dr
        self.seen_s = self.time_s
        self.count += 1
        return True


def _noise_m(depth_m: float) -> float:
    """Far away, the beams strike a different part of the object on each sweep."""
    return 0.08 + 0.005 * depth_m


def _predicted_depths(boxes: np.ndarray, tracks: np.ndarray, step_s: float) -> np.ndarray:
    """Each box's expected depth and tolerance, from the track whose prediction overlaps it most.

    `tracks` has a box, its corners' velocities, and a depth with its rate and tolerance. A box that
    two tracks fit about as well gets none: its depth must then decide between them.
    """
    expected = np.full((len(boxes), 2), np.nan)
    overlaps = pairwise_iou(boxes, tracks[:, :4] + step_s * tracks[:, 4:8])
    highest = overlaps.max(axis=1, initial=0, keepdims=True)
    rivals = overlaps >= 0.75 * highest
    rows, best = np.nonzero(rivals & (highest > 0.4) & (rivals.sum(axis=1, keepdims=True) == 1))
    expected[rows, 0] = tracks[best, 8] + step_s * tracks[best, 9]
    expected[rows, 1] = tracks[best, 10]
    return expected


def _medians(view: ScanView, rows: np.ndarray) -> np.ndarray:
    """The baseline: the median depth of every point in a box."""
    u, v, depths = view.table.T[:3]
    inside = (
        depths[(u >= x1) & (u <= x2) & (v >= y1) & (v <= y2)]
        for x1, y1, x2, y2 in rows[:, :4].tolist()
    )
    return np.array([np.median(z) if len(z) >= _MEDIAN_POINTS else np.nan for z in inside])


def _as_rows(detections: ArrayLike) -> np.ndarray:
    try:
        given = np.asarray([] if detections is None else detections, np.float64)
    except (TypeError, ValueError):
        raise FusionError("Boxes must be an array of numbers, with rows of equal length.") from None
    if given.size == 0:
        return np.empty((0, 6))
    if given.ndim != 2 or given.shape[1] < 4:
        raise FusionError(f"Boxes need rows of x1, y1, x2, y2, not the shape {given.shape}.")
    rows = np.empty((len(given), 6))
    rows[:, 4:] = 1, -1  # the score and the class, unless they are given
    rows[:, : given.shape[1]] = given[:, :6]
    return rows
