"""One camera's walking tracks, and the rough ground homography that people's heights imply."""

import math
from dataclasses import dataclass

import numpy as np

from tracker.site.ground.records import EDGE_MARGIN
from tracker.site.homography import apply_homography

STEP_S = 0.2  # boxes are averaged over this time
_PERSON_HEIGHT_M = 1.7
_FOOT_DEVIATION = (0.02, 0.035)  # across and down, in box heights
_GUESS_DEVIATION = 0.07  # added for a foot point that is extrapolated below the image
_TYPICAL_FOCAL = 1.1  # in picture widths
_MIN_TRAVEL = 0.4  # the distance, in box heights, that a track must cover to count as walking
_SPEED_WINDOW_S = 1.0


@dataclass(frozen=True)
class Walks:
    """The foot points of the moving tracks, ordered by time step."""

    size: tuple[float, float]
    instants: np.ndarray  # the time in steps
    tracks: np.ndarray
    feet: np.ndarray
    heights: np.ndarray
    guessed: np.ndarray  # from 0 to 1: the share of its boxes whose feet were below the picture

    def __len__(self) -> int:
        return len(self.instants)

    def on_ground(self, matrix: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those rows' places, and their covariances as xx, xy, yy."""
        feet = self.feet[rows]
        w = feet @ matrix[2, :2] + matrix[2, 2]
        w = np.where(w > 1e-6, w, np.nan)[:, None]
        places = (feet @ matrix[:2, :2].T + matrix[:2, 2]) / w
        covariances = np.zeros((len(feet), 3))
        for axis, deviation in enumerate(_FOOT_DEVIATION):
            column = (matrix[:2, axis] - places * matrix[2, axis]) / w
            deviations = deviation + axis * _GUESS_DEVIATION * self.guessed[rows]
            x, y = column.T * (deviations * self.heights[rows])
            covariances += np.column_stack([x * x, x * y, y * y])
        return places, covariances


def walks_of(rows: np.ndarray, size: tuple[float, float], step_s: float) -> Walks:
    """From rows of time, track, x1, y1, x2, y2."""
    left, top, right, bottom = rows[:, 2:6].T
    width, height = right - left, bottom - top
    whole = (left > EDGE_MARGIN * width) & (right < size[0] - EDGE_MARGIN * width) & (width > 0)
    whole &= (height > 0) & np.isfinite(rows).all(axis=1)
    cut = bottom > size[1] - EDGE_MARGIN * height
    if (whole & ~cut).any():  # Feet below the image, common indoors, are estimated by box width.
        aspect = np.median(height[whole & ~cut] / width[whole & ~cut])
        bottom = np.where(cut, np.maximum(top + aspect * width, bottom), bottom)
        whole &= ~cut | (top > EDGE_MARGIN * height)
    else:
        whole[:] = False
    keys = np.column_stack([np.floor(rows[:, 0] / step_s + 1e-6), rows[:, 1]])[whole]
    keys, group = np.unique(keys.astype(np.int64), axis=0, return_inverse=True)
    values = np.column_stack([(left + right) / 2, bottom, bottom - top, cut])[whole]
    sums = np.zeros((len(keys), 4))
    np.add.at(sums, group.ravel(), values)
    means = sums / np.bincount(group.ravel(), minlength=len(keys))[:, None]
    moving = np.zeros(len(keys), bool)
    for members in by_track(keys[:, 1]):
        travel = np.ptp(means[members, :2], axis=0).max()
        moving[members] = travel > _MIN_TRAVEL * means[members[0], 2]
    keys, means = keys[moving], means[moving]
    return Walks(size, keys[:, 0], keys[:, 1], means[:, :2], means[:, 2], means[:, 3])


def by_track(tracks: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(tracks, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(tracks[order])) + 1) if len(order) else []


def from_heights(walks: Walks, step_s: float) -> np.ndarray:
    """A rough homography to metres, with y ahead of the camera.

    People's heights in the image shrink to zero at the horizon, which locates it, and they give the
    scale. The focal length is chosen to make lateral and radial walking speeds equal.
    """
    points = np.column_stack([walks.feet, np.ones(len(walks))])
    horizon, weights = np.zeros(3), 1 / walks.heights
    for _ in range(5):  # least squares on the relative error, with outliers weighed down
        horizon = np.linalg.lstsq(points * weights[:, None], walks.heights * weights, rcond=None)[0]
        errors = points @ horizon / walks.heights - 1
        weights = 1 / walks.heights / np.hypot(1, errors / 0.1)
    ratios = np.geomspace(0.4, 4, 21)
    views = [_homography(walks, horizon, each * _TYPICAL_FOCAL * walks.size[0]) for each in ratios]
    order, lag = np.lexsort((walks.instants, walks.tracks)), max(round(_SPEED_WINDOW_S / step_s), 1)
    start, end = order[:-lag], order[lag:]
    same_track = walks.tracks[start] == walks.tracks[end]
    stride = same_track & (walks.instants[end] - walks.instants[start] == lag)
    start, end = walks.feet[start[stride]], walks.feet[end[stride]]
    costs = [
        _anisotropy((apply_homography(view, end) - apply_homography(view, start)) / (lag * step_s))
        + 0.2 * abs(math.log(ratio))
        for view, ratio in zip(views, ratios, strict=True)
    ]
    return views[int(np.argmin(costs))]


def _anisotropy(velocities: np.ndarray) -> float:
    """The log ratio of radial to lateral speeds (70th percentiles); 0 with too few of either."""
    speeds = np.hypot(*velocities.T)
    along = np.abs(velocities[:, 1]) > np.abs(velocities[:, 0])
    parts = [speeds[(along == which) & (speeds > 0.3)] for which in (True, False)]
    if min(len(part) for part in parts) < 20:
        return 0.0
    return abs(math.log(np.percentile(parts[0], 70) / np.percentile(parts[1], 70)))


def _homography(walks: Walks, horizon: np.ndarray, focal: float) -> np.ndarray:
    lens = np.array([[focal, 0, walks.size[0] / 2], [0, focal, walks.size[1] / 2], [0, 0, 1]])
    down = lens.T @ horizon
    down /= np.linalg.norm(down)
    right = np.array([1.0, 0, 0]) - down[0] * down
    right /= np.linalg.norm(right)
    matrix = np.array([right, np.cross(right, down), down]) @ np.linalg.inv(lens)
    # From a camera at height 1, a head's ray meets the ground 1 / (1 - height) times as far out.
    heads = walks.feet - np.outer(walks.heights, [0, 1])
    feet, heads = (np.column_stack([p, np.ones(len(p))]) @ matrix.T for p in (walks.feet, heads))
    with np.errstate(all="ignore"):
        slopes = [p[:, 2] / np.hypot(p[:, 0], p[:, 1]) for p in (feet, heads)]
        height = np.nanmedian(np.abs(1 - slopes[1] / slopes[0]))
    return np.diag([_PERSON_HEIGHT_M / height, _PERSON_HEIGHT_M / height, 1]) @ matrix
