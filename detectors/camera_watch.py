"""Whether the camera moved and whether the video cut, at almost no cost while neither happens."""

from typing import Literal, NamedTuple

import cv2
import numpy as np

from detectors.camera_motion import CameraMotion, QuickCameraMotion, background

_THUMBNAIL_SIDE_PX = 208
# Stillness is judged at the sharpest edge in each tile of the thumbnail.
_TILE_PX, _LEAST_EDGE, _LEAST_PROBES = 8, 16, 12
_NOISE, _EDGE_SHARE = 4, 0.12  # a probe has changed by more grey levels, plus this of its edge
_MOVED_SHARE, _UPSET_SHARE = 0.3, 0.6  # of the probes
_LONGEST_WAIT = 8  # frames between estimates, when noise or rain keeps calling for them in vain
_STILL_SHARE = 0.0004  # of the longer side; a warp that moves no corner further is no motion
# A cut is a sudden fall in the share of tiles that look as they did.
_CUT_TILE_PX, _LEAST_TILES, _LEAST_CONTRAST, _ALIKE = 16, 8, 1.5, 0.5
_CUT_BELOW, _CUT_FALL = 0.2, 0.4
_JOLT_ABOVE = 0.5  # A plain shift that leaves this share alike is the camera's motion.
_EXPLAINED = (
    0.25  # A warp that leaves less of the picture's contrast as difference rules a cut out.
)


class Change(NamedTuple):
    warp: np.ndarray | None  # 2x3, from the previous frame's pixels; None if still or unknown
    cut: bool  # whether this frame shows another scene


_NO_CHANGE = Change(None, False)


class CameraWatch:
    """Runs `CameraMotion` only on the frames whose background differs from the last one's.

    With `motion` True it runs on every frame, and with False its warps serve only to tell cuts.
    """

    def __init__(self, motion: bool | Literal["auto"] = "auto", cuts: bool = True) -> None:
        self._always, self._gives_warps, self._gives_cuts = motion is True, bool(motion), cuts
        self.failures = 0  # frames that changed, and for which no motion could be found
        self.estimates = 0  # frames on which the motion was estimated
        self._size: tuple[int, ...] | None = None

    def look(self, image: np.ndarray, boxes: np.ndarray | None = None) -> Change:
        """What changed since the last frame. `boxes` (x1, y1, x2, y2, ...) move by themselves."""
        thumbnail = _thumbnail(image)
        if image.shape[:2] != self._size:
            self.failures += self._size is not None
            self._size = image.shape[:2]
            self._motion = CameraMotion() if self._always else QuickCameraMotion()
            self._moving, self._wait, self._waited, self._likeness = False, 0, 0, 0.0
            self._motion.estimate(image, boxes)
            self._set_probes(thumbnail, boxes)
            self._previous = thumbnail, boxes
            return _NO_CHANGE
        self._waited += 1
        limit = _MOVED_SHARE if self._waited > self._wait else _UPSET_SHARE
        if not (self._moving or self._always) and self._changed_share(thumbnail) < limit:
            if len(self._probes) >= _LEAST_PROBES:
                self._previous, self._likeness = (thumbnail, boxes), 1.0
            return _NO_CHANGE

        # The camera has stood since the last estimate, so that frame serves for the previous one.
        warp, self._waited = self._motion.estimate(image, boxes), 0
        self.estimates += 1
        cut, warp = self._judge(thumbnail, boxes, warp)
        self.failures += warp is None
        cut &= self._gives_cuts
        if self._always:
            return Change(None if cut else warp, cut)
        self._moving = not cut and warp is not None and _moves(warp, *self._size)
        self._wait = 0 if self._moving or warp is None else min(self._wait + 1, _LONGEST_WAIT)
        if not self._moving:
            self._set_probes(thumbnail, boxes)
        return Change(warp if self._moving and self._gives_warps else None, cut)

    def _background(self, thumbnail: np.ndarray, boxes: np.ndarray | None) -> np.ndarray:
        scale = np.divide(thumbnail.shape, self._size or 1)[::-1]
        return background(thumbnail.shape, boxes, scale)

    def _set_probes(self, thumbnail: np.ndarray, boxes: np.ndarray | None) -> None:
        edges = cv2.morphologyEx(thumbnail, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
        edges &= self._background(thumbnail, boxes)
        places = _tiles(np.arange(edges.size).reshape(edges.shape), _TILE_PX)
        probes = places[np.arange(len(places)), edges.ravel()[places].argmax(axis=1)]
        self._probes = probes[edges.ravel()[probes] >= _LEAST_EDGE]
        self._key = thumbnail
        self._levels = thumbnail.ravel()[self._probes].astype(np.int16)
        self._limits = (_NOISE + _EDGE_SHARE * edges.ravel()[self._probes]).astype(np.int16)

    def _changed_share(self, thumbnail: np.ndarray) -> float:
        if len(self._probes) < _LEAST_PROBES:  # a plain or dim picture
            return np.count_nonzero(cv2.absdiff(thumbnail, self._key) > _NOISE) / thumbnail.size
        changed = np.abs(thumbnail.ravel()[self._probes] - self._levels) > self._limits
        return np.count_nonzero(changed) / len(changed)

    def _judge(
        self, thumbnail: np.ndarray, boxes: np.ndarray | None, warp: np.ndarray | None
    ) -> tuple[bool, np.ndarray | None]:
        """Whether this is a cut, and `warp` or a better one.

        Detail is compared and not brightness, so a flash or a light that goes on is no cut.
        """
        previous, previous_boxes = self._previous
        shift = np.eye(2, 3) if warp is None else warp.copy()
        scale = max(thumbnail.shape) / max(self._size or (1,))
        shift[:, 2] *= scale
        if warp is not None and _explains(shift, previous, thumbnail):
            self._previous, self._likeness = (thumbnail, boxes), 1.0
            return False, warp
        before, after = _detail(previous), _detail(thumbnail)
        clear = self._background(thumbnail, boxes) & self._background(previous, previous_boxes)
        if np.count_nonzero(_textured(after, clear)) < _LEAST_TILES:
            return False, warp  # Black, or dazzled: the next picture is compared with the last one.
        self._previous = thumbnail, boxes
        if np.count_nonzero(_textured(before, clear)) < _LEAST_TILES:
            return False, warp
        likeness = _likeness(before, after, clear, shift)
        if likeness < _CUT_BELOW:  # perhaps a jolt too large for optical flow
            shift = np.column_stack([np.eye(2), cv2.phaseCorrelate(before.copy(), after.copy())[0]])
            likeness = max(likeness, _likeness(before, after, clear, shift))
            if likeness > _JOLT_ABOVE:
                warp = np.column_stack([np.eye(2), shift[:, 2] / scale])
        usual, self._likeness = self._likeness, likeness
        return likeness < min(_CUT_BELOW, usual - _CUT_FALL), warp


def _thumbnail(image: np.ndarray) -> np.ndarray:
    """Sampled, since averaging would read every pixel."""
    height, width = image.shape[:2]
    shrink = max(max(height, width) / _THUMBNAIL_SIDE_PX, 1.0)
    small = cv2.resize(image, (max(1, round(width / shrink)), max(1, round(height / shrink))))
    return cv2.cvtColor(small, cv2.COLOR_BGR2GRAY) if small.ndim == 3 else small


def _moves(warp: np.ndarray, height: int, width: int) -> bool:
    corners = np.array([[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]])
    return bool(np.abs(warp @ corners - corners[:2]).max() > _STILL_SHARE * max(height, width))


def _explains(warp: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
    moved = cv2.warpAffine(before, warp, after.shape[::-1], borderMode=cv2.BORDER_REPLICATE)
    return cv2.mean(cv2.absdiff(moved, after))[0] < _EXPLAINED * cv2.meanStdDev(after)[1][0, 0]


def _tiles(picture: np.ndarray, side: int) -> np.ndarray:
    """A row for each whole tile."""
    down, across = picture.shape[0] // side, picture.shape[1] // side
    grid = picture[: down * side, : across * side].reshape(down, side, across, side)
    return grid.swapaxes(1, 2).reshape(down * across, side * side)


def _detail(thumbnail: np.ndarray) -> np.ndarray:
    levels = thumbnail.astype(np.float32)
    return cv2.blur(levels, (3, 3)) - cv2.blur(levels, (9, 9))


def _energy(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _tiles(a * b, _CUT_TILE_PX).mean(axis=1)


def _textured(detail: np.ndarray, clear: np.ndarray) -> np.ndarray:
    return _energy(detail * (clear > 0), detail) > _LEAST_CONTRAST**2


def _likeness(before: np.ndarray, after: np.ndarray, clear: np.ndarray, warp: np.ndarray) -> float:
    """The share of the textured tiles that correlate, once `before` has been moved by `warp`."""
    before = cv2.warpAffine(before, warp, after.shape[::-1]) * (clear > 0)
    after = after * (clear > 0)
    old, new = _energy(before, before), _energy(after, after)
    textured = np.maximum(old, new) > _LEAST_CONTRAST**2
    alike = _energy(before, after) > _ALIKE * np.sqrt(old * new)
    return float(alike[textured].mean()) if textured.any() else 0.0
