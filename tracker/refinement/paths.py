"""The frames under review, and one object's boxes in them."""

from dataclasses import dataclass, field

import numpy as np

from tracker.refinement.smoothing import roughness, smooth

# The columns of a path's rows. DOUBT multiplies the variance of the row's box.
INDEX, ONLINE_ID, DETECTION, CLASS, SCORE, DOUBT = range(6)
BOX, COLUMNS = np.s_[6:10], 10
CARRIED_DOUBT, PREDICTED_DOUBT = 3.0, 1000.0
LEAST_SCORE = 0.01

_MOTION_LAG_S = 0.5  # Motion is measured over this long, and jitter from frame to frame.
_SCENE_MEMORY = 20_000  # samples
_EDGE_SHARE = 0.05  # A box this share of its size from an edge touches it.
_WHITENESS_POWER = 5.0  # how fast jitter stops counting as noise when it grows with the lag
_SLOW_PERIOD_S = 0.17  # With frames further apart, real motion looks like noise, so smooth less.
_LEAST_SD = 0.001
# For x, y, width and height: the process noise, in multiples of the scene's motion
_DRIFT = np.array([0.3, 0.3, 0.6, 0.3])
_ACCELERATION = np.array([1.5, 1.5, 0.15, 0.15])
_FIRST_RATE = np.array([9.0, 9.0, 0.04, 0.04])  # variances


class Window:
    """The buffered frames' times, and coordinates in which the camera's motion is undone.

    A box there is its centre and the logarithms of its width and height.
    """

    def __init__(
        self, first: int, times: np.ndarray, warps: np.ndarray, size: tuple[float, float] | None
    ) -> None:
        """`warps` are 3x3, each from the previous frame's pixels to its own frame's."""
        self.first, self.times = first, times
        self._size = size or (np.inf, np.inf)
        self._to_image = warps.copy()
        shift = 1
        while shift < len(warps):  # the cumulative product
            self._to_image[shift:] = self._to_image[shift:] @ self._to_image[:-shift]
            shift *= 2
        self._to_fixed = np.linalg.inv(self._to_image)
        self._log_zoom = 0.5 * np.log(np.linalg.det(self._to_image))[:, None]

    def time(self, index: float) -> float:
        return self.times[int(index) - self.first]

    def at_edge(self, box: np.ndarray) -> bool:
        """Whether a box in pixels touches an edge of the picture."""
        gaps = np.minimum(box[:2], self._size - box[2:])
        return bool((gaps < _EDGE_SHARE * (box[2:] - box[:2])).any())

    def fixed(self, indices: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        at, (x1, y1, x2, y2) = indices - self.first, boxes.T[:, :, None]
        maps = self._to_fixed[at, :2]
        centres = maps[..., 0] * ((x1 + x2) / 2) + maps[..., 1] * ((y1 + y2) / 2) + maps[..., 2]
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


@dataclass(eq=False)
class Path:
    """A run of frames on which the online tracker reported one ID, or several such runs joined."""

    rows: np.ndarray  # in frame order; those that leave the window are dropped
    follows: "Path | None"  # the path that had the same online ID before a gap
    id: int = 0  # given when its first row is released
    label: int = 0
    last_s: float = 0.0  # the time of its last row
    at_rest: bool = False
    usual_score: float = 0.0  # a running mean
    # The rows of its online ID after its last one. They count only if the ID then recovers.
    weak_rows: list[list[float]] = field(default_factory=list)
    begun: bool = False  # whether its first frame has been released
    first_looks: list[np.ndarray] = field(default_factory=list)  # appearance vectors
    last_looks: list[np.ndarray] = field(default_factory=list)

    @property
    def start(self) -> int:
        return int(self.rows[0, INDEX])

    @property
    def stop(self) -> int:
        return int(self.rows[-1, INDEX])

    def absorb(self, later: "Path", first: int, same_online_id: bool) -> None:
        """Append a path that continues this one. `first` is the oldest frame that is buffered."""
        rows = np.vstack([self.rows, *(self.weak_rows if same_online_id else ())])
        rows = rows[(rows[:, INDEX] >= first) & (rows[:, INDEX] < later.start)]
        self.rows, self.weak_rows = np.vstack([rows, later.rows]), later.weak_rows
        self.usual_score = later.usual_score
        self.last_s, self.last_looks = later.last_s, later.last_looks or self.last_looks

    def voted_class(self) -> int:
        labels, inverse = np.unique(self.rows[:, CLASS], return_inverse=True)
        return int(labels[np.bincount(inverse, 1 / self.rows[:, DOUBT]).argmax()])


class SceneNoise:
    """Measures how much the scene's boxes jitter, how erratically they move, and their scores."""

    def __init__(self, period_s: float) -> None:
        self._most_noise_share = 1 / (1 + (period_s / _SLOW_PERIOD_S) ** 4)
        # The `roughness` of each coordinate over one detection, over two, and over _MOTION_LAG_S
        self.roughness = np.repeat([[0.02**2], [0.025**2], [0.05**2]], 4, axis=1)
        self._samples = np.ones((3, 1))
        self.mean_score, self._scores = 1.0, 0

    def learn(self, rows: np.ndarray, window: Window) -> None:
        """Take a path's new rows."""
        self._scores = min(self._scores, _SCENE_MEMORY) + len(rows)
        scores = scores_of(rows)
        self.mean_score += (scores - self.mean_score).sum() / self._scores
        rows = rows[rows[:, DOUBT] == 1]
        if len(rows) < 5:
            return
        indices = rows[:, INDEX].astype(int)
        times, values = window.times[indices - window.first], window.fixed(indices, rows[:, BOX])
        step_s, units = (times[-1] - times[0]) / (len(times) - 1), _units(values)
        lags = 1, 2, max(round(_MOTION_LAG_S / step_s), 2)
        own = np.array([roughness(times, values, units, lag) for lag in lags]) + 1e-6
        counts = np.array([[max(len(times) - 2 * lag, 0)] for lag in lags])
        self._samples = np.minimum(self._samples, _SCENE_MEMORY) + counts
        # A geometric mean, so that one erratic path does not set it.
        self.roughness *= (own / self.roughness) ** (counts / self._samples)

    def noise(self) -> np.ndarray:
        """As `smooth` takes it."""
        jitter, longer, motion = self.roughness
        # Noise is as rough over two steps as over one, whereas real motion is rougher.
        noise_share = min(jitter.sum() / longer.sum(), 1.0) ** _WHITENESS_POWER
        motion = np.maximum(motion - jitter, 0.1 * motion)
        sample = self._most_noise_share * noise_share * jitter + _LEAST_SD**2
        return np.column_stack([sample, _DRIFT * motion, _ACCELERATION * motion, _FIRST_RATE])


def fit(rows: np.ndarray, window: Window, noise: np.ndarray, score_power: float) -> np.ndarray:
    """States as `smooth` gives them, for every frame from the first row's to the last row's."""
    indices = rows[:, INDEX].astype(int)
    at = indices - indices[0]
    times = window.times[indices[0] - window.first : indices[-1] - window.first + 1]
    values, doubts = np.zeros((len(times), 4)), np.full(len(times), np.inf)
    values[at] = window.fixed(indices, rows[:, BOX])
    scores = scores_of(rows)
    doubts[at] = rows[:, DOUBT] * (scores.mean() / scores) ** score_power
    return smooth(times, values, _units(values), doubts, noise)


def scores_of(rows: np.ndarray) -> np.ndarray:
    """Always positive, so that they can be divided."""
    return np.maximum(rows[:, SCORE], LEAST_SCORE)


def _units(values: np.ndarray) -> np.ndarray:
    """Positions are measured in box sides. Sizes are logarithms, so they need no unit."""
    units = np.ones_like(values)
    units[:, :2] = np.exp((values[:, 2:3] + values[:, 3:]) / 2)
    return units
