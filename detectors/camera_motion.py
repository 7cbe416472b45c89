"""The camera's motion between frames, and cuts in the video. A still camera costs very little."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import cv2
import numpy as np

_WORKING_SIDE_PX = 416
_MAX_CORNERS = 120
_CORNER_SPACING_PX = 12
# Of the strongest corner. Low, or a camera's burnt-in clock would get every corner of a dim scene.
_MIN_CORNER_STRENGTH = 0.001
_MIN_INLIERS = 10
_MIN_INLIER_SHARE = 0.3  # below this the frames are unrelated, as across a cut
_MAX_ZOOM = 1.25  # from one frame to the next
_MOST_REUSES = 4

_THUMBNAIL_SIDE_PX = 208
# To test whether the camera is still, one pixel is probed in each tile: its sharpest edge.
_TILE_PX, _LEAST_EDGE, _LEAST_PROBES = 8, 16, 12
_NOISE, _EDGE_SHARE = 4, 0.12  # a probe's threshold: grey levels, plus a share of its edge
_MOVED_SHARE, _SHAKEN_SHARE = 0.3, 0.6  # of the probes
_MAX_BACKOFF = 8  # frames between estimates, when noise or rain keeps calling for them in vain
_STILL_SHARE = 0.0004  # of the longer side; a warp that moves no corner further is no motion
# A cut is a sudden fall in the share of tiles that look as they did.
_CUT_TILE_PX, _LEAST_TILES, _LEAST_CONTRAST, _ALIKE = 16, 8, 1.5, 0.5
_CUT_BELOW, _CUT_FALL = 0.2, 0.4
_SHIFT_ABOVE = 0.5  # A plain shift that leaves this share alike is the camera's motion.
# It is no cut if the frames, once aligned, differ by less than this share of their contrast.
_MAX_RESIDUAL = 0.25


class CameraMotion:
    """Follows a fixed number of corners in a small grey copy, so cost does not grow with size."""

    _flow: Mapping[str, Any] = MappingProxyType({"winSize": (15, 15)})

    def __init__(self) -> None:
        self.failures = 0  # frames after the first for which no motion could be found
        self._size: tuple[int, ...] | None = None
        self._grey = np.empty((0, 0), np.uint8)
        self._corners: np.ndarray | None = None
        self._followed: np.ndarray | None = None  # where those that moved with the camera went

    def estimate(self, image: np.ndarray, boxes: np.ndarray | None = None) -> np.ndarray | None:
        """The 2x3 affine from the previous frame's pixels to this one's, or None if unknown.

        `boxes` (x1, y1, x2, y2, ...) are this frame's objects, which move by themselves.
        """
        size, grey = image.shape[:2], _small_grey(image)
        scale = np.array([grey.shape[1] / size[1], grey.shape[0] / size[0]])
        self._followed = None
        warp = self._follow(grey) if size == self._size else None
        if warp is None and self._size is not None:
            self.failures += 1
        self._size, self._grey = size, grey
        self._corners = self._find_corners(background(grey.shape, boxes, scale))
        return None if warp is None else _at_full_size(warp, scale)

    def _find_corners(self, mask: np.ndarray) -> np.ndarray | None:
        return cv2.goodFeaturesToTrack(
            self._grey, _MAX_CORNERS, _MIN_CORNER_STRENGTH, _CORNER_SPACING_PX, mask=mask
        )

    def _follow(self, grey: np.ndarray) -> np.ndarray | None:
        if self._corners is None or len(self._corners) < _MIN_INLIERS:
            return None
        moved, status, _ = cv2.calcOpticalFlowPyrLK(
            self._grey, grey, self._corners, None, maxLevel=3, **self._flow
        )
        found = status.ravel() == 1
        if found.sum() < _MIN_INLIERS or not np.ptp(grey):
            return None
        warp, inliers = cv2.estimateAffinePartial2D(
            self._corners[found], moved[found], ransacReprojThreshold=1.0, maxIters=300
        )
        if warp is None or inliers.sum() < max(_MIN_INLIERS, _MIN_INLIER_SHARE * found.sum()):
            return None
        zoom = np.hypot(warp[0, 0], warp[1, 0])
        if not (np.isfinite(warp).all() and 1 / _MAX_ZOOM < zoom < _MAX_ZOOM):
            return None
        self._followed = moved[found][inliers.ravel() == 1]
        return warp


class QuickCameraMotion(CameraMotion):
    """Follows the same corners for a few frames, since finding them costs more than following."""

    # OpenCV works on eight pixels of a window's row at once.
    _flow = MappingProxyType(
        {
            "winSize": (16, 16),
            "criteria": (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03),
        }
    )

    def __init__(self) -> None:
        super().__init__()
        self._reuses = self._enough = 0

    def _find_corners(self, mask: np.ndarray) -> np.ndarray | None:
        if self._followed is not None and self._reuses < _MOST_REUSES:
            x, y = self._followed.reshape(-1, 2).astype(int).T
            inside = (x >= 0) & (x < mask.shape[1]) & (y >= 0) & (y < mask.shape[0])
            kept = self._followed[inside][mask[y[inside], x[inside]] > 0]
            if len(kept) >= self._enough:
                self._reuses += 1
                return kept
        corners = super()._find_corners(mask)
        found = 0 if corners is None else len(corners)
        self._reuses, self._enough = 0, max(found // 2, 3 * _MIN_INLIERS)
        return corners


def _small_grey(image: np.ndarray) -> np.ndarray:
    height, width = image.shape[:2]
    shrink = max(height, width) / _WORKING_SIDE_PX
    if shrink > 1:
        size = (max(1, round(width / shrink)), max(1, round(height / shrink)))
        # Averaging reads every pixel, so it starts from a sample of twice the final size.
        image = cv2.resize(image, (2 * size[0], 2 * size[1]), interpolation=cv2.INTER_LINEAR)
    grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image.copy()
    return cv2.resize(grey, size, interpolation=cv2.INTER_AREA) if shrink > 1 else grey


def background(shape: tuple[int, ...], boxes: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
    mask = np.full(shape, 255, np.uint8)
    if boxes is not None and len(boxes):
        corners = np.asarray(boxes, float)[:, :4] * np.tile(scale, 2)
        corners = corners[np.isfinite(corners).all(axis=1)]
        # The margin also hides the corners that an object's outline makes with the background.
        for x1, y1, x2, y2 in (corners + np.array([-3, -3, 4, 4])).clip(0, max(shape)).astype(int):
            mask[y1:y2, x1:x2] = 0
    return mask


def _at_full_size(warp: np.ndarray, scale: np.ndarray) -> np.ndarray:
    shift = (scale - 1) / 2  # resizing aligns pixels' edges, not their centres
    to_small = np.array([[scale[0], 0, shift[0]], [0, scale[1], shift[1]], [0, 0, 1]])
    return (np.linalg.inv(to_small) @ np.vstack([warp, [0, 0, 1]]) @ to_small)[:2]


class CameraChange(NamedTuple):
    warp: np.ndarray | None  # 2x3, from the previous frame's pixels; None if still or unknown
    cut: bool  # whether this frame shows another scene


NO_CHANGE = CameraChange(None, False)


class Probes:
    """A quick test of whether a picture has changed, at the sharpest `clear` pixel of each tile."""

    def __init__(self, thumbnail: np.ndarray, clear: np.ndarray) -> None:
        edges = cv2.morphologyEx(thumbnail, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) & clear
        places = tiles(np.arange(edges.size).reshape(edges.shape), _TILE_PX)
        probes = places[np.arange(len(places)), edges.ravel()[places].argmax(axis=1)]
        self._places = probes[edges.ravel()[probes] >= _LEAST_EDGE]
        self.enough = len(self._places) >= _LEAST_PROBES  # False for a plain or dim picture
        self._reference = thumbnail
        self._levels = thumbnail.ravel()[self._places].astype(np.int16)
        self._limits = (_NOISE + _EDGE_SHARE * edges.ravel()[self._places]).astype(np.int16)

    def changed_share(self, thumbnail: np.ndarray) -> float:
        if thumbnail.shape != self._reference.shape:
            return 1.0
        if self.enough:
            changed = np.abs(thumbnail.ravel()[self._places] - self._levels) > self._limits
        else:
            changed = cv2.absdiff(thumbnail, self._reference) > _NOISE
        return np.count_nonzero(changed) / changed.size


class CameraMonitor:
    """Runs `CameraMotion` only on the frames whose background differs from the last one's.

    With `motion` True it runs on every frame, and with False its warps serve only to tell cuts.
    """

    def __init__(self, motion: bool | Literal["auto"] = "auto", cuts: bool = True) -> None:
        self._always, self._gives_warps, self._gives_cuts = motion is True, bool(motion), cuts
        self.failures = 0  # frames that changed, and for which no motion could be found
        self.estimates = 0  # frames on which the motion was estimated
        self._size: tuple[int, ...] | None = None

    def update(self, image: np.ndarray, boxes: np.ndarray | None = None) -> CameraChange:
        """What changed since the last frame. `boxes` (x1, y1, x2, y2, ...) move by themselves."""
        thumbnail = thumbnail_of(image)
        if image.shape[:2] != self._size:
            self.failures += self._size is not None
            self._size = image.shape[:2]
            self._motion = CameraMotion() if self._always else QuickCameraMotion()
            self._moving, self._backoff, self._since_estimate, self._similarity = False, 0, 0, 0.0
            self._motion.estimate(image, boxes)
            self._probes = Probes(thumbnail, self._background(thumbnail, boxes))
            self._previous = thumbnail, boxes
            return NO_CHANGE
        self._since_estimate += 1
        limit = _MOVED_SHARE if self._since_estimate > self._backoff else _SHAKEN_SHARE
        if not (self._moving or self._always) and self._probes.changed_share(thumbnail) < limit:
            if self._probes.enough:
                self._previous, self._similarity = (thumbnail, boxes), 1.0
            return NO_CHANGE

        # The camera has been still since the last estimate, so that frame stands for the last one.
        warp, self._since_estimate = self._motion.estimate(image, boxes), 0
        self.estimates += 1
        cut, warp = self._check_for_cut(thumbnail, boxes, warp)
        self.failures += warp is None
        cut &= self._gives_cuts
        if self._always:
            return CameraChange(None if cut else warp, cut)
        self._moving = not cut and warp is not None and _moves(warp, *self._size)
        self._backoff = 0 if self._moving or warp is None else min(self._backoff + 1, _MAX_BACKOFF)
        if not self._moving:
            self._probes = Probes(thumbnail, self._background(thumbnail, boxes))
        return CameraChange(warp if self._moving and self._gives_warps else None, cut)

    def _background(self, thumbnail: np.ndarray, boxes: np.ndarray | None) -> np.ndarray:
        scale = np.divide(thumbnail.shape, self._size or 1)[::-1]
        return background(thumbnail.shape, boxes, scale)

    def _check_for_cut(
        self, thumbnail: np.ndarray, boxes: np.ndarray | None, warp: np.ndarray | None
    ) -> tuple[bool, np.ndarray | None]:
        """Whether this is a cut, and `warp` or a better one.

        Detail is compared and not brightness, so a flash or a light that goes on is no cut.
        """
        previous, previous_boxes = self._previous
        shift = np.eye(2, 3) if warp is None else warp.copy()
        scale = max(thumbnail.shape) / max(self._size or (1,))
        shift[:, 2] *= scale
        if warp is not None and _warp_fits(shift, previous, thumbnail):
            self._previous, self._similarity = (thumbnail, boxes), 1.0
            return False, warp
        before, after = _detail(previous), _detail(thumbnail)
        clear = self._background(thumbnail, boxes) & self._background(previous, previous_boxes)
        if np.count_nonzero(_textured(after, clear)) < _LEAST_TILES:
            # Black, or overexposed: the next picture is compared with the last one.
            return False, warp
        self._previous = thumbnail, boxes
        if np.count_nonzero(_textured(before, clear)) < _LEAST_TILES:
            return False, warp
        similarity = _similarity(before, after, clear, shift)
        if similarity < _CUT_BELOW:  # perhaps a shake too large for optical flow
            shift = np.column_stack([np.eye(2), cv2.phaseCorrelate(before.copy(), after.copy())[0]])
            similarity = max(similarity, _similarity(before, after, clear, shift))
            if similarity > _SHIFT_ABOVE:
                warp = np.column_stack([np.eye(2), shift[:, 2] / scale])
        usual, self._similarity = self._similarity, similarity
        return similarity < min(_CUT_BELOW, usual - _CUT_FALL), warp


def thumbnail_of(image: np.ndarray) -> np.ndarray:
    """Sampled, since averaging would read every pixel."""
    height, width = image.shape[:2]
    shrink = max(max(height, width) / _THUMBNAIL_SIDE_PX, 1.0)
    small = cv2.resize(image, (max(1, round(width / shrink)), max(1, round(height / shrink))))
    return cv2.cvtColor(small, cv2.COLOR_BGR2GRAY) if small.ndim == 3 else small


def corner_shifts(warp: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """How far a warp moves each corner of an image of this height and width, in x and y."""
    corners = np.array([[0, 0], [size[1], 0], [0, size[0]], [size[1], size[0]]])
    return corners @ warp[:, :2].T + warp[:, 2] - corners


def _moves(warp: np.ndarray, height: int, width: int) -> bool:
    return np.abs(corner_shifts(warp, (height, width))).max() > _STILL_SHARE * max(height, width)


def _warp_fits(warp: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    moved = cv2.warpAffine(before, warp, after.shape[::-1], borderMode=cv2.BORDER_REPLICATE)
    return cv2.mean(cv2.absdiff(moved, after))[0] < _MAX_RESIDUAL * cv2.meanStdDev(after)[1][0, 0]


def tiles(picture: np.ndarray, side: int) -> np.ndarray:
    """A row for each whole tile."""
    down, across = picture.shape[0] // side, picture.shape[1] // side
    grid = picture[: down * side, : across * side].reshape(down, side, across, side)
    return grid.swapaxes(1, 2).reshape(down * across, side * side)


def _detail(thumbnail: np.ndarray) -> np.ndarray:
    levels = thumbnail.astype(np.float32)
    return cv2.blur(levels, (3, 3)) - cv2.blur(levels, (9, 9))


def _energy(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return tiles(a * b, _CUT_TILE_PX).mean(axis=1)


def _textured(detail: np.ndarray, clear: np.ndarray) -> np.ndarray:
    return _energy(detail * (clear > 0), detail) > _LEAST_CONTRAST**2


def _similarity(
    before: np.ndarray, after: np.ndarray, clear: np.ndarray, warp: np.ndarray
) -> float:
    """The share of the textured tiles that correlate, once `before` has been moved by `warp`."""
    before = cv2.warpAffine(before, warp, after.shape[::-1]) * (clear > 0)
    after = after * (clear > 0)
    old, new = _energy(before, before), _energy(after, after)
    textured = np.maximum(old, new) > _LEAST_CONTRAST**2
    alike = _energy(before, after) > _ALIKE * np.sqrt(old * new)
    return float(alike[textured].mean()) if textured.any() else 0.0
