"""How far a camera has moved from its first view, found by matching against kept pictures of it.

Motion summed from frame to frame would drift, lose a fast turn, and follow a passing lorry.
"""

import math
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np

from detectors.camera_motion import Probes, background, corner_shifts, thumbnail_of, tiles

_SIDE_PX = 320  # the working size, to which the other pixel figures refer
_CELLS = 150  # a picture has at most one landmark in each, so a burnt-in clock gets few
_PATCH_PX = 15
_LEAST_CONTRAST, _LEAST_CORNER = 1.2, 0.002
_LEAST_LANDMARKS = 20
_ALIKE = 0.6  # the correlation at which a landmark is recognised
_STILL_PX, _AGREE_PX = 0.5, 1.5
_NEAR_PX = 16  # a picture that is kept must show the home view to within this

# Shares of the landmarks that no object hides.
_FOUND_SHARE = 0.15  # that must agree on a movement
_STILL_SHARE = 0.3  # that outvote all others if they have not moved
_CLEAR_SHARE = 0.55  # that are found in a clear view

# The share of detail that shows another scene is half the home view's, within these limits.
_SCENE_SHARES = 0.05, 0.25
_CHANGED_SHARE = 0.25  # of the probes that show the view, for a frame to be matched at all
# A view is lost at once if this share of what was lately visible still was in the frame before.
_SUDDEN_SHARE, _LATELY_S = 0.6, 3.0
_LIGHT_FACTOR = 2.5  # a picture this much brighter or darker shows a light, not another view
_RECHECK_S = 1.0
_RENEW_S = 5.0  # a view that matches poorly for this long has changed its look
_COVERED_S = 10.0  # how long something may hide the whole view
_MAX_PICTURES = 4


class View(NamedTuple):
    """How the home view has moved in the picture, about its centre."""

    x_px: float
    y_px: float
    degrees: float  # clockwise
    percent: float  # its size; 0 if it is not found


NOT_FOUND = View(0.0, 0.0, 0.0, 0.0)


class _Picture:
    """A small copy of a frame's detail at even contrast, so that light matters little."""

    def __init__(self, image: np.ndarray, size: tuple[int, int], boxes: np.ndarray) -> None:
        scale = np.divide(size, image.shape[1::-1])
        if scale.max() < 0.5:  # averaging reads every pixel, so it starts from a sample
            image = cv2.resize(image, (2 * size[0], 2 * size[1]))
        grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image
        self._levels = cv2.resize(grey, size, interpolation=cv2.INTER_AREA).astype(np.float32)
        self.brightness = float(self._levels.mean()) + 1
        self._smooth = cv2.blur(self._levels, (3, 3))
        detail = self._smooth - cv2.blur(self._levels, (11, 11))
        self.contrast = _local_rms(detail)
        self.detail = cv2.convertScaleAbs(detail / (self.contrast + 1) + 3.2, alpha=40)
        self.clear = background(detail.shape, boxes, scale) > 0

    def scene_share(self) -> float:
        """The share that is not plain, dark, mere noise or an object."""
        noise = _local_rms(self._levels - self._smooth)
        textured = self.contrast > np.maximum(_LEAST_CONTRAST, 0.6 * noise)
        return float((textured & self.clear).mean())


class _Match(NamedTuple):
    warp: np.ndarray  # 2x3, from the home view
    visible: float  # the share of all landmarks that agree
    share: float  # of those that no object hides


class _Landmarks:
    """A kept picture's best corner in each cell. `warp` leads from the home view to it."""

    def __init__(self, picture: _Picture, warp: np.ndarray) -> None:
        self._detail, (height, width) = picture.detail, picture.detail.shape
        corners = cv2.cornerMinEigenVal(picture.detail, 7)
        usable = (picture.clear & (picture.contrast > _LEAST_CONTRAST)).astype(np.uint8)
        corners *= cv2.erode(usable, np.ones((9, 9), np.uint8), borderValue=0)
        side = max(4, round(math.sqrt(height * width / _CELLS)))
        cells = tiles(np.arange(corners.size).reshape(corners.shape), side)
        best = cells[np.arange(len(cells)), corners.ravel()[cells].argmax(axis=1)]
        best = best[corners.ravel()[best] > _LEAST_CORNER]
        self.points = np.column_stack((best % width, best // width)).astype(np.float32)
        self.scene_share = picture.scene_share()
        self._home = _moved(self.points, cv2.invertAffineTransform(warp))

    def shift_to(self, picture: _Picture) -> np.ndarray:
        """A first guess at the warp, for a movement too large for optical flow."""
        pair = (each.astype(np.float32) - 128 for each in (self._detail, picture.detail))
        shift = cv2.phaseCorrelate(*pair)[0] + (self.points - self._home).mean(axis=0)
        return np.column_stack((np.eye(2), shift))

    def match(self, picture: _Picture, guess: np.ndarray) -> _Match | None:
        expected, last = _moved(self._home, guess), np.array(picture.clear.shape[::-1]) - 1
        x, y = expected.clip(0, last).astype(int).T
        usable = picture.clear[y, x] & ((expected >= 0) & (expected <= last)).all(axis=1)
        if (total := int(usable.sum())) < _LEAST_LANDMARKS // 2:
            return None
        points, home = self.points[usable], self._home[usable]
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            *(self._detail, picture.detail, points, expected[usable]),
            winSize=(16, 16),
            maxLevel=1,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        alike = (_patches(self._detail, points) * _patches(picture.detail, found)).sum(axis=1)
        known = (status.ravel() == 1) & (alike > _ALIKE)
        home, found = home[known], found[known]
        least = max(_FOUND_SHARE * total, _LEAST_LANDMARKS // 2)
        if len(home) < least:
            return None
        ways = np.hypot(*(found - home).T)
        if (ways < _STILL_PX).sum() >= max(min(_STILL_SHARE * total, 0.7 * len(home)), 0.7 * least):
            warp, agree = np.eye(2, 3), ways < _AGREE_PX
        else:
            warp, agree = cv2.estimateAffinePartial2D(home, found, ransacReprojThreshold=_AGREE_PX)
        count = 0 if warp is None else int(agree.sum())
        return _Match(warp, count / len(self.points), count / total) if count >= least else None


class HomeView:
    """The first picture with enough detail is the home view. A still camera costs very little."""

    def __init__(self) -> None:
        self.matches = 0  # frames that were matched against the kept pictures
        self._kept: list[_Landmarks] = []  # the first picture, and the latest looks of its view
        self._size = (0, 0)  # the working size
        self._probes: Probes | None = None
        self._warp: np.ndarray | None = np.eye(2, 3)  # None while the view is not found
        self._visible = self._lately = 1.0  # the last match's share, and its recent peak
        self._brightness = 1.0  # when the view was last found
        self._confirmed = False  # whether a second frame has shown the first picture's view
        self._checked_s = self._found_s = self._clear_s = 0.0

    def update(self, image: np.ndarray, boxes: np.ndarray, time_s: float) -> View | None:
        """None if the camera has not moved. `boxes` (x1, y1, x2, y2, ...) move by themselves."""
        size, thumbnail = image.shape[1::-1], thumbnail_of(image)
        probes = self._probes if 0 <= time_s - self._checked_s < _RECHECK_S else None
        limit = _CHANGED_SHARE * max(self._visible, _CLEAR_SHARE)
        if probes and probes.changed_share(thumbnail) < limit:
            self._confirmed = bool(self._kept)
        else:
            clear = background(thumbnail.shape, boxes, np.divide(thumbnail.shape[::-1], size))
            self._probes, self._checked_s = Probes(thumbnail, clear), time_s
            if not self._kept:
                shrink = max(max(size) / _SIDE_PX, 1.0)
                self._size = max(32, round(size[0] / shrink)), max(32, round(size[1] / shrink))
            self._locate(_Picture(image, self._size, boxes), time_s)
        return self._view(size)

    def _locate(self, picture: _Picture, time_s: float) -> None:
        self.matches += 1
        if match := self._best_match(picture):
            decay = math.exp(-abs(time_s - self._found_s) / _LATELY_S)
            self._visible, self._lately = match.visible, max(match.visible, self._lately * decay)
            self._warp, self._found_s, self._confirmed = match.warp, time_s, True
            self._brightness = picture.brightness
            if match.share >= _CLEAR_SHARE or self._moved_px(match.warp) > _NEAR_PX:
                self._clear_s = time_s
            elif abs(time_s - self._clear_s) > _RENEW_S:
                self._keep(picture, match.warp, time_s)
        elif not self._confirmed:
            self._kept.clear()
            self._keep(picture, np.eye(2, 3), time_s)
        elif picture.scene_share() < np.clip(self._kept[0].scene_share / 2, *_SCENE_SHARES):
            self._found_s = time_s
        elif self._warp is not None:
            # A turn takes the whole view at once, and a lorry covers it bit by bit.
            sudden = self._visible >= max(_STILL_SHARE, _SUDDEN_SHARE * self._lately)
            light = abs(math.log(picture.brightness / self._brightness)) > math.log(_LIGHT_FACTOR)
            if sudden and light:
                self._keep(picture, self._warp, time_s)
            elif sudden or time_s - self._found_s > _COVERED_S:
                self._warp, self._visible = None, 1.0

    def _best_match(self, picture: _Picture) -> _Match | None:
        """The first picture comes first: a later one may show a lorry that has since driven on."""
        matches: list[_Match] = []
        last = np.eye(2, 3) if self._warp is None else self._warp
        attempts = product((False, True), self._kept[:1] + self._kept[:0:-1])
        for number, (jumped, kept) in enumerate(attempts):
            tried_latest = jumped or number > 1
            if tried_latest and any(self._moved_px(each.warp) < _AGREE_PX for each in matches):
                break  # the view is crowded, and has not moved
            if match := kept.match(picture, kept.shift_to(picture) if jumped else last):
                near = self._moved_px(match.warp) < _AGREE_PX
                if match.share >= (_STILL_SHARE if near else _CLEAR_SHARE):
                    return match
                matches.append(match)
        return max(matches, key=lambda match: match.share, default=None)

    def _keep(self, picture: _Picture, warp: np.ndarray, time_s: float) -> None:
        landmarks, self._clear_s = _Landmarks(picture, warp), time_s
        if len(landmarks.points) >= _LEAST_LANDMARKS:
            self._brightness = picture.brightness
            self._kept = [*self._kept[:1], *self._kept[1:][2 - _MAX_PICTURES :], landmarks]

    def _moved_px(self, warp: np.ndarray) -> float:
        return float(np.abs(corner_shifts(warp, self._size[::-1])).max())

    def _view(self, size: tuple[int, ...]) -> View | None:
        if (warp := self._warp) is None:
            return NOT_FOUND
        if self._moved_px(warp) < _STILL_PX:
            return None
        centre = (np.array(self._size) - 1) / 2
        shift = (warp @ (*centre, 1) - centre) * size / self._size
        degrees = math.degrees(math.atan2(warp[1, 0], warp[0, 0]))
        percent = 100 * math.hypot(warp[0, 0], warp[1, 0])
        return View(*(round(float(value), 2) for value in (*shift, degrees, percent)))


def _local_rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(cv2.blur(values * values, (_PATCH_PX, _PATCH_PX))))


def _moved(points: np.ndarray, warp: np.ndarray) -> np.ndarray:
    return (points @ warp[:, :2].T + warp[:, 2]).astype(np.float32)


def _patches(detail: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A row of length 1 for the patch around each point, so that a product is a correlation."""
    offsets = np.indices((_PATCH_PX, _PATCH_PX), np.float32).reshape(2, -1) - _PATCH_PX // 2
    x, y = points[:, :1] + offsets[0], points[:, 1:] + offsets[1]
    rows = cv2.remap(detail, x, y, cv2.INTER_LINEAR, borderValue=128).astype(np.float32)
    rows -= rows.mean(axis=1, keepdims=True)
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-6)
