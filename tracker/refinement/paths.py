"""The frames under review, and one object's boxes in them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tracker.refinement.smoothing import roughness, smooth

# The columns of a path's rows. DOUBT multiplies the variance of the row's box.
INDEX, ONLINE_ID, DETECTION, CLASS, SCORE, DOUBT = range(6)
BOX, COLUMNS = np.s_[6:10], 10
CARRIED_DOUBT, PREDICTED_DOUBT = 3.0, 1000.0

_MOTION_LAG_S = 0.5  # Motion is measured over this long, and jitter from frame to frame.
_SCENE_SAMPLES = 30  # The scene's noise counts as this many of a path's own samples.
_SCENE_MEMORY = 5000  # samples
_LEAST_SD = 0.01
_JITTER_GAIN = 2.0
_DRIFT = 0.3
_ACCELERATION = 1.0
_LEAST_ACCELERATION = 0.001
_SIZE_ACCELERATION = 0.1
_SIZE_DRIFT = 0.3
_FIRST_RATE, _FIRST_GROWTH = 9.0, 0.04
_SCORE_POWER = 2.0
_OUTLIER_SD = 2.0


class Window:
    """The buffered frames' times, and coordinates in which the camera's motion is undone.

    A box there is its centre and the logarithms of its width and height.
    """

    def __init__(self, first: int, times: np.ndarray, warps: np.ndarray) -> None:
        """`warps` are 3x3, each from the previous frame's pixels to its own frame's."""
        self.first, self.end, self.times = first, first + len(times), times
        self._to_image = warps.copy()
        shift = 1
        while shift < len(warps):  # the cumulative product
            self._to_image[shift:] = self._to_image[shift:] @ self._to_image[:-shift]
            shift *= 2
        self._to_fixed = np.linalg.inv(self._to_image)
        self._log_zoom = 0.5 * np.log(np.linalg.det(self._to_image))[:, None]

    def time(self, index: float) -> float:
        return self.times[int(index) - self.first]

    def fixed(self, indices: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        at = indices - self.first
        maps, centres = self._to_fixed[at], (boxes[:, :2] + boxes[:, 2:]) / 2
        centres = maps[:, :2, 0] * centres[:, :1] + maps[:, :2, 1] * centres[:, 1:] + maps[:, :2, 2]
        return np.hstack([centres, np.log(boxes[:, 2:] - boxes[:, :2]) - self._log_zoom[at]])

    def boxes(self, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The inverse of `fixed`."""
        at = indices - self.first
        centres = self.vectors(indices, values) + self._to_image[at, :2, 2]
        half = np.exp(values[:, 2:] + self._log_zoom[at]) / 2
        return np.hstack([centres - half, centres + half])

    def vectors(self, indices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        maps = self._to_image[indices - self.first]
        return maps[:, :2, 0] * vectors[:, :1] + maps[:, :2, 1] * vectors[:, 1:2]


class Fit(NamedTuple):
    """A smoothed path, on every frame from its first row to its last."""

    states: np.ndarray  # (4, frames, 5), as `smooth` gives them, in the window's coordinates
    noise: np.ndarray  # (4, 4), as `smooth` takes it


@dataclass(eq=False)
class Path:
    """A run of frames on which the online tracker reported one ID, or several such runs joined."""

    rows: np.ndarray  # in frame order; those that leave the window are dropped
    first_online_id: int
    last_online_id: int
    follows: "Path | None" = None  # the path that had the same online ID before a gap
    id: int = 0  # given when its first frame is released
    label: int = 0
    last_s: float = 0.0  # the time of its last row
    memory_s: float = 0.0  # how long after that it may be continued
    extended: set[int] = field(default_factory=set)  # the directions, -1 and 1
    first_looks: list[np.ndarray] = field(default_factory=list)  # appearance vectors
    last_looks: list[np.ndarray] = field(default_factory=list)
    fit: Fit | None = None

    @property
    def start(self) -> int:
        return int(self.rows[0, INDEX])

    @property
    def stop(self) -> int:
        return int(self.rows[-1, INDEX])

    def voted_class(self) -> int:
        labels, inverse = np.unique(self.rows[:, CLASS], return_inverse=True)
        return int(labels[np.bincount(inverse, 1 / self.rows[:, DOUBT]).argmax()])


class Smoother:
    """Fits paths with the noise measured on each, or on the whole scene while a path is short."""

    def __init__(self) -> None:
        self._scene = np.array([[0.02**2] * 4, [0.05**2] * 4])  # jitter and motion
        self._samples = np.ones((2, 1))

    def fit(self, rows: np.ndarray, window: Window, learn: bool = False) -> Fit:
        indices = rows[:, INDEX].astype(int)
        at, times = indices - indices[0], window.times[indices[0] - window.first :]
        times = times[: at[-1] + 1]
        values, units = np.zeros((len(times), 4)), np.ones((len(times), 4))
        values[at] = window.fixed(indices, rows[:, BOX])
        units[at, :2] = np.exp(values[at, 2:].mean(axis=1, keepdims=True))
        fresh = at[rows[:, DOUBT] == 1]
        jitter, motion = self._measure(times[fresh], values[fresh], units[fresh], learn)

        noise = np.empty((4, 4))
        motion = np.maximum(motion - jitter, 0.1 * motion)
        noise[:, 0] = _JITTER_GAIN * jitter + _LEAST_SD**2
        noise[:, 1] = motion * (_DRIFT, _DRIFT, _SIZE_DRIFT, _SIZE_DRIFT)
        noise[:, 2] = (
            motion * (_ACCELERATION, _ACCELERATION, _SIZE_ACCELERATION, _SIZE_ACCELERATION) * 72
            + _LEAST_ACCELERATION
        )
        noise[:, 3] = _FIRST_RATE, _FIRST_RATE, _FIRST_GROWTH, _FIRST_GROWTH
        doubts, scores = np.full(len(times), np.inf), np.maximum(rows[:, SCORE], 0.01)
        doubts[at] = rows[:, DOUBT] * (scores.mean() / scores) ** _SCORE_POWER
        return Fit(smooth(times, values, units, doubts, noise, _OUTLIER_SD), noise)

    def _measure(
        self, times: np.ndarray, values: np.ndarray, units: np.ndarray, learn: bool
    ) -> np.ndarray:
        if len(times) < 3:
            return self._scene
        step_s = (times[-1] - times[0]) / (len(times) - 1)
        lags = 1, max(round(_MOTION_LAG_S / step_s), 2)
        own = np.array([roughness(times, values, units, lag) for lag in lags])
        counts = np.array([[max(len(times) - 2 * lag, 0)] for lag in lags])
        if learn:  # a geometric mean, so that one erratic path does not set it
            self._samples = np.minimum(self._samples, _SCENE_MEMORY) + counts
            self._scene *= ((own + 1e-6) / self._scene) ** (counts / self._samples)
        return (counts * own + _SCENE_SAMPLES * self._scene) / (counts + _SCENE_SAMPLES)
