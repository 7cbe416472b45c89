"""Holds back the online tracker's frames for a few seconds, and releases them refined."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tracker.common.boxes import pairwise_iou
from tracker.errors import TrackerError
from tracker.refinement.joining import Looks, choose_joins
from tracker.refinement.paths import (
    BOX,
    CARRIED_DOUBT,
    CLASS,
    COLUMNS,
    DETECTION,
    DOUBT,
    INDEX,
    LEAST_SCORE,
    ONLINE_ID,
    PREDICTED_DOUBT,
    SCORE,
    Path,
    SceneNoise,
    Window,
    fit,
    scores_of,
)
from tracker.tracks import Tracks

# Frames are released in blocks, with this much of the recording in view before and after.
_BLOCK_S, _AHEAD_S, _BEHIND_S = 4.0, 8.0, 6.0
_SETTLED_S = 1.5  # A path's start is judged once this much has followed it.
_STILL_MEMORY_S = 30.0  # how much longer the ID of an object at rest waits for its return
_STILL_IOU = 0.5
_SCORE_POWER = 4.0  # A box's variance falls with this power of its score.
_FILL_SD = 0.05  # A gap is filled where the box is this certain, in box sides.
# A box under this share of its track's usual score, over this long, may show something else.
_WEAK_SHARE, _USUAL_SCORE_S = 0.5, 2.0
# A track needs this many seconds of detections. Those under the scene's mean score count less, by
# a power of their ratio to it. A fast object's track is brief, so each side it travels counts too.
_LEAST_EVIDENCE_S, _EVIDENCE_POWER, _LEAST_STRENGTH, _EVIDENCE_PER_SIDE_S = 1.0, 5.0, 0.25, 0.25
# Extending a track backwards: how far, and the least overlap and share of the track's score.
_EXTEND_S, _EXTEND_IOU, _EXTEND_SHARE = 0.3, 0.5, 0.4
_TAKEN_IOU = 0.6  # A box that overlaps another track's by more is a duplicate of it.
_LOOK_EVERY_S, _LOOKS_KEPT = 0.5, 3
_FORECAST_S = 0.5
_NO_MOTION = np.eye(3)


class RefinedFrame(NamedTuple):
    frame: int
    time: float
    tracks: Tracks  # `detections` is the row in that frame's detections, or -1
    filled: np.ndarray  # for each row: whether the online tracker did not report it
    online_ids: np.ndarray  # the online ID that each row came from; 0 for a filled row
    ended: list[int]  # IDs that were in an earlier frame, and are in none from this one on


@dataclass
class _Frame:
    number: int
    time: float
    clock_s: float  # like `time`, but always rising
    warp: np.ndarray
    detections: np.ndarray
    taken: list[int]  # the rows of `detections` that belong to a path


class Refiner:
    """Fills gaps, extends, joins and smooths an online tracker's tracks, and drops false ones.

    Every frame that is added comes back once and in order, at most `LAG_S` seconds later.
    Refined IDs count from 1, and are unrelated to the online ones.
    """

    LAG_S = _BLOCK_S + _AHEAD_S

    def __init__(self, frame_rate: float, frame_size: tuple[float, float] | None = None) -> None:
        """`frame_size` is the width and height."""
        if not 0 < frame_rate < math.inf:
            raise TrackerError(f"frame_rate must be a positive number, not {frame_rate!r}")
        self._period_s, self._frame_size = 1 / frame_rate, frame_size
        self._last_id = 0
        self._ended: list[int] = []
        self._begin_scene()

    def add(
        self,
        frame: int,
        time: float,
        tracks: Tracks,
        detections: np.ndarray | None,
        *,
        warp: np.ndarray | None = None,
        scene_cut: bool = False,
        carried: np.ndarray | None = None,
        embed: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> list[RefinedFrame]:
        """Take one frame's online tracks, and return the frames that are now final.

        `detections` are the rows that the tracker was given, or None if the frame was skipped.
        `warp` and `carried` are as in `Tracker.update`. No track crosses a `scene_cut`.
        `embed` maps this frame's boxes to unit appearance vectors. It is not kept.
        """
        released = self.finish() if scene_cut else []
        clock_s = 0.0
        if self._frames:
            step_s = time - self._frames[-1].time
            usable = 0.01 * self._period_s < step_s < math.inf
            clock_s = self._frames[-1].clock_s + (step_s if usable else self._period_s)
        found = _as_detections(detections)
        rows = _as_rows(self._first + len(self._frames), tracks, found, carried)
        taken = tracks.detections.tolist()
        self._frames.append(_Frame(frame, time, clock_s, _as_warp(warp), found, taken))
        self._note(rows, clock_s, embed)
        if clock_s - self._frames[self._released - self._first].clock_s >= self.LAG_S:
            released += self._review(final=False)
        return released

    def finish(self) -> list[RefinedFrame]:
        """The frames still held back. Every track ends, and a later frame starts a new scene."""
        released = self._review(final=True) if self._frames else []
        self._ended += [path.id for path in self._paths if path.id]
        self._begin_scene()
        return released

    def _begin_scene(self) -> None:
        self._frames: list[_Frame] = []
        self._first = self._released = 0  # the first frame that is buffered, and not released
        self._paths: list[Path] = []
        self._latest: dict[int, Path] = {}  # by online ID
        self._new_rows: dict[Path, list[list[float]]] = {}
        self._reported: set[int] = set()  # the online IDs of the previous frame
        self._noise, self._looks, self._look_s = SceneNoise(self._period_s), Looks(), 0.0

    def _note(
        self, rows: np.ndarray, clock_s: float, embed: Callable[[np.ndarray], np.ndarray] | None
    ) -> None:
        """Add each row to its path. An ID starts a new one after a gap or after weak boxes."""
        reported, wanted, due = set(), {}, clock_s >= self._look_s
        rate = min(self._period_s / _USUAL_SCORE_S, 1.0)
        for i, row in enumerate(rows.tolist()):
            online_id = int(row[ONLINE_ID])
            path, score = self._latest.get(online_id), max(row[SCORE], LEAST_SCORE)
            usual = path.usual_score + rate * (score - path.usual_score) if path else score
            if path and score < _WEAK_SHARE * usual:
                path.usual_score = usual
                path.weak_rows.append(row)
                continue
            if path is None or online_id not in self._reported:
                path = self._latest[online_id] = Path(rows[:0], follows=path)
                self._paths.append(path)
            path.usual_score = usual
            path.last_s = clock_s
            self._new_rows.setdefault(path, []).append(row)
            reported.add(online_id)
            if embed and row[DOUBT] < PREDICTED_DOUBT and (due or not path.first_looks):
                wanted[i] = path
        self._reported = reported
        if embed and wanted:
            self._look_s = clock_s + _LOOK_EVERY_S if due else self._look_s
            self._note_looks(list(wanted.values()), embed(rows[list(wanted), BOX]))

    def _note_looks(self, paths: list[Path], vectors: np.ndarray) -> None:
        seen = [(path, vector) for path, vector in zip(paths, vectors, strict=True) if vector.any()]
        same = [path.last_looks[0] @ v for path, v in seen if len(path.last_looks) == _LOOKS_KEPT]
        other = [a[1] @ b[1] for a, b in pairwise(seen)]
        self._looks.learn(True, np.array(same))
        self._looks.learn(False, np.array(other))
        for path, vector in seen:
            path.first_looks = [*path.first_looks, vector][:_LOOKS_KEPT]
            path.last_looks = [*path.last_looks, vector][-_LOOKS_KEPT:]

    def _review(self, final: bool) -> list[RefinedFrame]:
        """Refine the buffered frames, and release those that have enough after them."""
        times = np.array([frame.clock_s for frame in self._frames])
        warps = np.array([frame.warp for frame in self._frames])
        window = Window(self._first, times, warps, self._frame_size)
        now_s = math.inf if final else times[-1]
        until = self._first + int(np.searchsorted(times, now_s - _AHEAD_S))
        for path, new_rows in self._new_rows.items():
            path.rows = np.vstack([path.rows, new_rows])
            path.label = path.label if path.id else path.voted_class()
            self._noise.learn(path.rows[-len(new_rows) :], window)
        self._new_rows = {}
        self._connect(window, now_s)
        released = self._release(window, until)
        if not final:
            self._forget(window)
        return released

    def _connect(self, window: Window, now_s: float) -> None:
        """Join paths, and extend the starts that remain.

        Every possible join competes, but one is made only when its gap is about to be released.
        """
        ends = [path for path in self._paths if path.last_s < window.times[-1]]
        starts = [path for path in self._paths if not path.begun]
        joins = choose_joins(ends, starts, window, self._noise, self._looks)
        settled_s, due_s = now_s - _SETTLED_S, now_s - _AHEAD_S + _SETTLED_S
        continuing = {after for _, after in joins}
        for path in starts:
            if path not in continuing and window.time(path.start) < due_s:
                self._extend(path, window)

        heirs: dict[Path | None, Path | None] = {}  # the path that now ends as this one did
        due = [(a, b) for a, b in joins if a.last_s < due_s and window.time(b.start) < settled_s]
        for before, after in sorted(due, key=lambda pair: pair[1].start):
            whole = heirs.get(before) or before
            whole.absorb(after, window.first, same_online_id=after.follows is before)
            heirs[before], heirs[after] = None, whole
        absorbed = {after for _, after in due}
        self._paths = [path for path in self._paths if path not in absorbed]
        for path in self._paths:
            path.follows = heirs.get(path.follows, path.follows)
        self._latest = {k: new for k, old in self._latest.items() if (new := heirs.get(old, old))}

    def _extend(self, path: Path, window: Window) -> None:
        """Follow a path back from its start, through the detections that no track took."""
        if not path.rows[0, ONLINE_ID]:  # already extended
            return
        state = fit(path.rows, window, self._noise.noise(), 1.0)[:, 0]
        value, rate = state[:, 0], state[:, 1] * (1, 1, 0, 0)
        start_s = seen_s = window.time(path.start)
        least_score = _EXTEND_SHARE * path.rows[:, SCORE].mean()
        for index in range(path.start - 1, self._released - 1, -1):
            frame, at = self._frames[index - self._first], np.array([index])
            if start_s - frame.clock_s > max(_EXTEND_S, 2 * self._period_s) + 1e-6:
                break
            expected, found = value + rate * (frame.clock_s - seen_s), frame.detections
            overlaps = pairwise_iou(window.boxes(at, expected[None]), found)[0]
            usable = np.flatnonzero((overlaps >= _EXTEND_IOU) & (found[:, 4] >= least_score))
            if not len(usable):
                continue
            best = int(usable[overlaps[usable].argmax()])
            box, taken = found[best : best + 1], found[[row for row in frame.taken if row >= 0]]
            if (pairwise_iou(box, taken) > _TAKEN_IOU).any():
                break
            frame.taken.append(best)
            row = [index, 0, best, path.label, box[0, 4], 1.0, *box[0, :4]]
            path.rows = np.vstack([row, path.rows])
            value, seen_s = window.fixed(at, box[:, :4])[0], frame.clock_s

    def _release(self, window: Window, until: int) -> list[RefinedFrame]:
        """The frames before index `until`. A path gets its ID with its first row among them."""
        parts = [np.empty((0, COLUMNS + 3))]
        for path in sorted((p for p in self._paths if len(p.rows)), key=lambda p: p.start):
            if path.start >= until or path.stop < self._released:
                continue
            path.begun = True
            if path.id or self._is_real(path, window):
                parts.append(self._refined_rows(path, window, until))
        rows = np.vstack(parts)
        rows = rows[np.lexsort((rows[:, -1], rows[:, INDEX]))]
        boxes, velocities = rows[:, BOX], rows[:, COLUMNS:-1]
        forecasts = (boxes[:, :2] + boxes[:, 2:]) / 2 + _FORECAST_S * velocities
        labels = rows[:, [-1, CLASS, DETECTION]].astype(np.int64, order="C")
        values = np.column_stack([boxes, rows[:, SCORE], velocities, forecasts])
        online_ids = rows[:, ONLINE_ID].astype(np.int64)
        edges = np.searchsorted(rows[:, INDEX], np.arange(self._released, until + 1)).tolist()
        frames, released = self._frames[self._released - self._first : until - self._first], []
        for frame, (low, high) in zip(frames, pairwise(edges), strict=True):
            tracks, ids = Tracks(labels[low:high], values[low:high]), online_ids[low:high]
            ended, self._ended = self._ended, []
            released.append(RefinedFrame(frame.number, frame.time, tracks, ids == 0, ids, ended))
        self._released = until
        return released

    def _is_real(self, path: Path, window: Window) -> bool:
        """False tracks are brief and weak, and go nowhere."""
        strengths = np.minimum(scores_of(path.rows) / self._noise.mean_score, 1) ** _EVIDENCE_POWER
        first, last = window.fixed(np.array([path.start, path.stop]), path.rows[[0, -1], BOX])
        sides = math.dist(first[:2], last[:2]) / math.exp((first[2:] + last[2:]).mean() / 2)
        seen_s = len(strengths) * self._period_s + _EVIDENCE_PER_SIDE_S * sides
        evidence_s = max(strengths.mean(), _LEAST_STRENGTH) * seen_s
        return evidence_s >= min(_LEAST_EVIDENCE_S, 0.2 * window.times[-1])  # a scene may be short

    def _refined_rows(self, path: Path, window: Window, until: int) -> np.ndarray:
        """A path's rows on the frames to release, followed by its velocity and its ID."""
        indices = np.arange(max(path.start, self._released), min(path.stop + 1, until))
        states = fit(path.rows, window, self._noise.noise(), _SCORE_POWER)[:, indices - path.start]
        rows = path.rows[np.searchsorted(path.rows[:, INDEX], indices, "right") - 1]
        missing = rows[:, INDEX] != indices
        kept = ~missing | (states[..., 2].sum(axis=0) < _FILL_SD**2)
        if not path.id and kept.any():
            self._last_id += 1
            path.id, path.label = self._last_id, path.voted_class()
        rows[missing, ONLINE_ID], rows[missing, DETECTION] = 0, -1
        rows[:, INDEX], rows[:, CLASS] = indices, path.label
        rows[:, BOX] = window.boxes(indices, states[..., 0].T)
        velocities = window.vectors(indices, states[..., 1].T)
        return np.column_stack([rows, velocities, np.full(len(rows), path.id)])[kept]

    def _forget(self, window: Window) -> None:
        """Drop the frames that have left the window, and the paths that can no longer continue."""
        released_s = window.time(self._released)
        dropped = max(int(np.searchsorted(window.times, released_s - _BEHIND_S)) - 1, 0)
        self._first += dropped
        del self._frames[:dropped]
        alive = []
        for path in self._paths:
            if path.last_s >= released_s:
                boxes = np.ascontiguousarray(path.rows[:, BOX])
                earlier, later = boxes[len(boxes) // 4 :][:1], boxes[3 * len(boxes) // 4 :]
                path.at_rest = bool(pairwise_iou(earlier, later).max() > _STILL_IOU)
            path.rows = path.rows[path.rows[:, INDEX] >= self._first]
            if released_s - path.last_s <= path.at_rest * _STILL_MEMORY_S:
                alive.append(path)
            elif path.id:
                self._ended.append(path.id)
        self._paths, kept = alive, set(alive)
        self._latest = {key: path for key, path in self._latest.items() if path in kept}
        for path in alive:
            path.follows = path.follows if path.follows in kept and not path.begun else None


def _as_detections(detections: np.ndarray | None) -> np.ndarray:
    """A copy of the boxes and scores."""
    if detections is None or not len(detections):
        return np.empty((0, 5))
    return np.array(np.asarray(detections)[:, :5], np.float64, order="C")


def _as_rows(
    index: int, tracks: Tracks, found: np.ndarray, carried: np.ndarray | None
) -> np.ndarray:
    """The tracks as rows of paths, with the detector's own box where there is one."""
    rows, matches = np.empty((len(tracks), COLUMNS)), tracks.detections
    rows[:, INDEX], rows[:, ONLINE_ID], rows[:, CLASS] = index, tracks.ids, tracks.classes
    rows[:, DETECTION], rows[:, SCORE], rows[:, BOX] = -1, tracks.scores, tracks.boxes
    rows[:, DOUBT] = PREDICTED_DOUBT
    if len(found):
        seen = matches >= 0
        rows[:, DETECTION], rows[seen, BOX] = matches, found[matches[seen], :4]
        rows[seen, DOUBT] = (
            1 if carried is None else np.where(carried[matches[seen]], CARRIED_DOUBT, 1)
        )
    boxes = rows[:, BOX]
    boxes[:, 2:] = np.maximum(boxes[:, 2:], boxes[:, :2] + 1e-3)
    return rows


def _as_warp(warp: np.ndarray | None) -> np.ndarray:
    """A 3x3 matrix. A warp that no camera could make counts as no motion."""
    if warp is None:
        return _NO_MOTION
    (a, b, x), (c, d, y) = np.asarray(warp).tolist()
    possible = 0.5 < a * d - b * c < 2 and abs(a - d) + abs(b + c) < 0.5 and math.isfinite(x + y)
    return np.array([[a, b, x], [c, d, y], [0, 0, 1]]) if possible else _NO_MOTION
