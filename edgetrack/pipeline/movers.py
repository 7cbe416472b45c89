"""What moves in a fixed camera's picture without a track, and a warning if most things do.

Blobs that differ from the background are followed a few times a second. Only their travel counts,
in steps, so a tree gives none. A step is judged a second later, when the model has had its chance.
"""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import cv2
import numpy as np

from detectors.camera_motion import tiles
from detectors.focus.canvas import overlaps
from detectors.focus.change import GreyFrame
from edgetrack.result import Result, Step
from tracker.common.boxes import pairwise_iou

log = logging.getLogger(__name__)

_SIDE_PX = 160  # of the picture that is watched; the other lengths are in its pixels
_EVERY_S, _LOST_S, _JUDGED_AFTER_S, _REST_S = 0.115, 0.45, 1.0, 30.0
# On this logarithmic scale a change of light is an offset, and a shadow has a limited depth.
_LOG = (100 * np.log(np.arange(256).clip(20) + 5)).astype(np.int16)
_BRIGHTER, _SHADOW, _SHARP, _UNCHANGED = 18, -70, 25, 4
_SPECK, _HOLE, _LEAST_AREA = np.ones((2, 2), np.uint8), np.ones((5, 5), np.uint8), 15
_TILE_PX, _ALIKE, _LEAST_CONTRAST = 12, 0.8, 1.5
_REACH, _SAME_IOU, _STEP_PX, _LEAST_WAY_PX = np.array([-5, -5, 5, 5]), 0.15, 4, 12
_COVERED, _LEAST_FIT = 0.3, 0.1  # a share of a blob; a box's score times its match with the blob
_WITHIN = 0.5  # the share of a track's box that lies in a blob
_RECENT_STEPS, _LEAST_STEPS, _LEAST_MOVERS, _BLIND_SHARE = 60, 8, 2, 0.6
# A model that knows telephones has COCO's classes, and only these of those move by themselves.
_SELF_MOVING = (
    *("person", "bicycle", "car", "motorcycle", "airplane", "bus", "train", "truck", "boat"),
    *("bird", "cat", "dog", "horse", "sheep", "cow", "elephant", "bear", "zebra", "giraffe"),
    "sports ball",
)
_WARNING = (
    "%s: most of what moves is not recognised. The model %s. If the view is from above or the "
    "objects are new to it, teach it (edgetrack teach). Other cures: --rotate for a camera on its "
    "side, --classes to name a class that is right, or --detector motion to track whatever moves."
)
_NOTHING = "finds little or nothing there"


@dataclass
class _Mover:
    id: int  # negative, unlike a track's
    origin: list[float]  # its first box
    waypoint: list[float]  # the box at which its last step ended
    was_tracked: bool  # at that waypoint
    box: Sequence[float] = ()
    seen_s: float = 0.0
    tracks: Sequence[int] = ()  # the last ones that lay on it
    guess: tuple[float, str] = (_LEAST_FIT, "")  # the fit and class of its best box of no use


class Movers:
    """One source's. `wanted` are the classes of --classes."""

    def __init__(self, names: Mapping[int, str], wanted: Sequence[int]) -> None:
        others = {name for n, name in names.items() if n not in wanted} - {*_SELF_MOVING}
        self._unlikely = others if "cell phone" in names.values() else set()
        self._ids, self._rest_until_s = count(-1, -1), -math.inf
        # For each recent step: its mover, and whether it went unrecognised.
        self._recent: deque[tuple[_Mover, bool]] = deque(maxlen=_RECENT_STEPS)
        self._dropped: deque[np.ndarray] = deque(maxlen=10)
        self._time_s = self._due_s = -math.inf

    def _start(self, levels: np.ndarray, now_s: float) -> None:
        self._background, self._earlier, self._checked = levels.copy(), levels, (now_s, levels)
        self._fixed, self._due_s, self._movers = False, now_s, list[_Mover]()
        # Those yet to be judged: the time, the mover, its boxes, and how many of them were tracked.
        self._steps: deque[tuple[float, _Mover, np.ndarray, int]] = deque()

    def update(
        self, result: Result, grey: Callable[[], GreyFrame], dropped: np.ndarray, for_lines: bool
    ) -> list[Step] | None:
        """`Result.untracked`. `dropped` are the detector's boxes that the tracker did not get."""
        if not for_lines and result.time < self._rest_until_s:
            return None
        now_s, step_s, self._time_s = result.time, result.time - self._time_s, result.time
        self._dropped.append(dropped)
        if 0 <= step_s < _LOST_S and now_s + 1.2 * step_s < self._due_s:
            return [] if self._fixed else None
        frame, size = grey(), [max(1, side * _SIDE_PX // max(result.size)) for side in result.size]
        levels = cv2.LUT(cv2.resize(frame.small, size), _LOG)
        if not 0 <= step_s < _LOST_S or levels.shape != self._earlier.shape:
            self._start(levels, now_s)
        earlier, self._earlier = self._earlier, levels
        if now_s < self._due_s:
            return [] if self._fixed else None
        self._due_s = now_s + _EVERY_S
        if now_s - self._checked[0] >= _JUDGED_AFTER_S:
            self._check_camera(levels, now_s)
        blobs = _blobs(levels, earlier, self._background, cv2.resize(frame.ignored, size))
        if len(blobs):
            self._follow(blobs, result, np.tile(np.divide(size, result.size), 2))
        self._dropped.clear()
        return self._judge_steps(result) if self._fixed else None

    def _check_camera(self, levels: np.ndarray, now_s: float) -> None:
        """The tracker's camera motion would not do: a crowd that fills the picture misleads it."""
        before, self._checked = self._checked[1], (now_s, levels)
        if _same_view(before, levels):
            self._fixed = True
            np.copyto(self._background, levels, where=abs(levels - before) < _UNCHANGED)
        else:
            self._start(levels, now_s)
            self._due_s += _JUDGED_AFTER_S

    def _judge_steps(self, result: Result) -> list[Step]:
        steps = []
        while self._steps and self._steps[0][0] < result.time - _JUDGED_AFTER_S:
            _, mover, boxes, tracked = self._steps.popleft()
            if _travel_px(mover.origin, mover.box, self._earlier.shape) > _LEAST_WAY_PX:
                left_out = mover.guess[1] != "" and mover.guess[1] not in self._unlikely
                if tracked < 2 and not left_out:
                    steps.append((boxes, {mover.id, *mover.tracks}))
                self._recent.append((mover, not (tracked or left_out)))
                self._warn_or_rest(result)
        return steps

    def _warn_or_rest(self, result: Result) -> None:
        """Without lines, watching serves only the warning, and so pauses while all is well."""
        missed, known = [mover for mover, missed in self._recent if missed], len(self._recent)
        if result.time < self._rest_until_s:
            self._recent.clear()
        elif len(missed) >= max(_LEAST_STEPS, _BLIND_SHARE * known):
            guesses = Counter({mover.id: mover.guess[1] for mover in missed}.values())
            if guesses.total() >= _LEAST_MOVERS:
                names = " or ".join([repr(name) for name, _ in guesses.most_common() if name][:3])
                log.warning(_WARNING, result.source, f"takes it for {names}" if names else _NOTHING)
                self._rest_until_s = math.inf
        elif known - len(missed) > _RECENT_STEPS / 2:
            self._rest_until_s = result.time + _REST_S

    def _follow(self, blobs: np.ndarray, result: Result, scale: np.ndarray) -> None:
        now_s, tracks, own = result.time, result.tracks, np.s_[: len(result.tracks)]
        rows = np.column_stack([tracks.boxes, tracks.scores, tracks.classes])
        rows = np.concatenate([rows, *self._dropped])
        labels = [result.names.get(number, str(number)) for number in rows[:, 5].tolist()]
        likely = np.array([label not in self._unlikely for label in labels[own]], bool)
        ious, shares = overlaps(blobs, rows[:, :4] * scale)
        matches = np.sqrt(ious * shares)  # a blob is often only a part of its object
        # A track may also be only a part of its blob: a head, or one person of a crowd.
        within = overlaps(rows[own, :4][likely] * scale, blobs)[1] > _WITHIN
        covered = ((shares[:, own] @ likely > _COVERED) | within.any(axis=0)).tolist()
        fits = matches * rows[:, 4]
        fits[:, own] *= ~likely
        old = [mover for mover in self._movers if now_s - mover.seen_s < _LOST_S]
        near = pairwise_iou(blobs + _REACH, np.reshape([m.box for m in old], (-1, 4)) + _REACH)
        self._movers = old.copy()
        for row, (box, tracked) in enumerate(zip(blobs.tolist(), covered, strict=True)):
            best = near[row].argmax() if old else 0
            if old and near[row, best] > _SAME_IOU and near[:, best].argmax() == row:
                mover = old[best]
            else:
                self._movers.append(mover := _Mover(next(self._ids), box, box, tracked))
            mover.box, mover.seen_s = box, now_s
            mover.tracks = tracks.ids[matches[row, own] > _SAME_IOU].tolist() or mover.tracks
            mover.guess = max([mover.guess, *zip(fits[row].tolist(), labels, strict=True)])
            if _travel_px(mover.waypoint, box, self._earlier.shape) > _STEP_PX:
                boxes = np.array([mover.waypoint, box]) / scale
                self._steps.append((now_s, mover, boxes, tracked + mover.was_tracked))
                mover.waypoint, mover.was_tracked = box, tracked


def _blobs(
    levels: np.ndarray, earlier: np.ndarray, background: np.ndarray, ignored: np.ndarray
) -> np.ndarray:
    """The boxes of what differs from `background`, which is brought up to date.

    It must differ in two successive frames, which rain does not, and sharply, which clouds do not.
    The mixture of Gaussians of `detectors.motion` would take several times as long.
    """
    offsets = np.sort(levels[::6, ::6] - background[::6, ::6], axis=None)
    background += offsets[len(offsets) // 2]  # exposure and daylight
    gaps = cv2.min(cv2.max(background, cv2.min(levels, earlier)), cv2.max(levels, earlier))
    gaps -= background
    sharp = cv2.morphologyEx(gaps, cv2.MORPH_GRADIENT, _HOLE) > _SHARP
    mask = ((gaps > _BRIGHTER) | (gaps < _SHADOW)) & sharp & (ignored == 0)
    mask = cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_OPEN, _SPECK)
    mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _HOLE)
    background += np.sign(levels - background)
    outlines = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    found = map(cv2.boundingRect, outlines)
    boxes = [(x, y, x + w, y + h) for x, y, w, h in found if w * h >= _LEAST_AREA]
    return np.array(boxes, float).reshape(-1, 4)


def _same_view(before: np.ndarray, now: np.ndarray) -> bool:
    """False if the detail of many tiles has changed, and that of few has stayed."""
    pictures = before.astype(np.float32), now.astype(np.float32)
    old, new = (tiles(cv2.blur(p, (3, 3)) - cv2.blur(p, (9, 9)), _TILE_PX) for p in pictures)
    old_energy, new_energy = (old * old).mean(axis=1), (new * new).mean(axis=1)
    alike = (old * new).mean(axis=1) > _ALIKE * np.sqrt(old_energy * new_energy)
    changed = ~alike & (np.minimum(old_energy, new_energy) > _LEAST_CONTRAST**2)
    return bool(changed.sum() <= 4 * alike.sum() + len(alike) / 5)


def _travel_px(before: Sequence[float], now: Sequence[float], shape: Sequence[int]) -> float:
    """How far both ends of a box have moved the same way. Growing or merging is no travel.

    An end that lies on the border of the picture, of this shape, says nothing.
    """
    ways = []
    for ends in (((0, 0), (2, shape[1])), ((1, 0), (3, shape[0]))):
        moves = [now[k] - before[k] for k, edge in ends if not now[k] == before[k] == edge] or [0]
        ways.append(max(min(moves), -max(moves), 0))
    return math.hypot(*ways)
