"""Holds back the online tracker's frames for a few seconds, and releases them refined."""

import math
from collections.abc import Callable
from dataclasses import dataclass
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
    ONLINE_ID,
    PREDICTED_DOUBT,
    SCORE,
    Path,
    SceneNoise,
    Window,
    fit,
)
from tracker.tracks import Tracks

# Frames are released in blocks, with this much of the recording in view before and after.
_BLOCK_S, _AHEAD_S, _BEHIND_S = 2.0, 4.0, 4.0
_SETTLED_S = 1.0  # A path's start or end is judged once this much has followed it.
_LONGEST_FILL_S = 3.0
_SHORTEST_S = 0.3  # A track that is detected for less time is dropped.
_MEMORY_S, _STILL_MEMORY_S = 4.0, 30.0
_SCORE_POWER = 5.0
_FILL_SD = 9.0
_ABSORB = True
_EXTEND_RATE = 0.0
_EXTEND_S, _EXTEND_IOU, _EXTEND_GAP_S, _TAKEN_IOU = 3.0, 0.5, 0.3, 0.6
_EXTEND_SHARE = 0.1
_DIRECTIONS = (-1, 1)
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
        self._noise, self._looks, self._look_s = SceneNoise(), Looks(), 0.0

    def _note(
        self, rows: np.ndarray, clock_s: float, embed: Callable[[np.ndarray], np.ndarray] | None
    ) -> None:
        """Add each row to its path. An ID that returns after a gap starts a new one."""
        reported, wanted, due = set(), {}, clock_s >= self._look_s
        for i, row in enumerate(rows.tolist()):
            online_id = int(row[ONLINE_ID])
            if online_id not in self._reported:
                path = Path(rows[:0], self._latest.get(online_id))
                self._latest[online_id] = path
                self._paths.append(path)
            path = self._latest[online_id]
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
        other = [a[1] @ b[1] for a, b in zip(seen, seen[1:], strict=False)]
        self._looks.learn(True, np.array(same))
        self._looks.learn(False, np.array(other))
        for path, vector in seen:
            path.first_looks = [*path.first_looks, vector][:_LOOKS_KEPT]
            path.last_looks = [*path.last_looks, vector][-_LOOKS_KEPT:]

    def _review(self, final: bool) -> list[RefinedFrame]:
        """Refine the buffered frames, and release those that have enough after them."""
        times = np.array([frame.clock_s for frame in self._frames])
        window = Window(self._first, times, np.array([frame.warp for frame in self._frames]))
        now_s = math.inf if final else times[-1]
        until = self._first + int(np.searchsorted(times, now_s - _AHEAD_S))
        for path, new_rows in self._new_rows.items():
            path.rows = np.vstack([path.rows, new_rows])
            path.label = path.label if path.id else path.voted_class()
            self._noise.learn(path.rows, window)
        self._new_rows = {}
        self._connect(window, now_s)
        released = self._release(window, until)
        if not final:
            self._forget(window)
        return released

    def _connect(self, window: Window, now_s: float) -> None:
        """Join paths, and extend the ends that remain.

        Every possible join competes, but one is made only when its gap is about to be released.
        """
        ends = [path for path in self._paths if path.last_s < window.times[-1]]
        starts = [path for path in self._paths if not path.id]
        joins = choose_joins(ends, starts, window, self._noise.roughness[2], self._looks)
        settled_s, due_s = now_s - _SETTLED_S, now_s - _AHEAD_S + _SETTLED_S
        continued, continuing = {pair[0] for pair in joins}, {pair[1] for pair in joins}
        for path in starts:
            if path not in continuing and window.time(path.start) < settled_s:
                self._extend(path, -1, self._released - 1, window)
        for path in ends:
            if path not in continued and path.last_s < due_s:
                self._extend(path, 1, window.end, window)

        heirs: dict[Path | None, Path | None] = {}  # the path that now ends as this one did
        absorbed = set()
        due = [(a, b) for a, b in joins if a.last_s < due_s and window.time(b.start) < settled_s]
        for before, after in sorted(due, key=lambda pair: pair[1].start):
            whole = heirs.get(before) or before
            self._merge(whole, after, window)
            heirs[before], heirs[after] = None, whole
            absorbed.add(after)
        self._paths = [path for path in self._paths if path not in absorbed]
        for path in self._paths:
            path.follows = heirs.get(path.follows, path.follows)
        self._latest = {key: new for key, old in self._latest.items() if (new := heirs.get(old, old))}

    def _merge(self, before: Path, after: Path, window: Window) -> None:
        if len(before.rows):
            if _ABSORB:
                self._extend(before, 1, after.start, window)
                self._extend(after, -1, before.stop, window)
            before.rows = before.rows[before.rows[:, INDEX] < after.start]
        before.rows = np.vstack([before.rows, after.rows])
        before.last_s, before.last_looks = after.last_s, after.last_looks or before.last_looks
        before.extended = before.extended - {1} | after.extended & {1}

    def _extend(self, path: Path, direction: int, limit: int, window: Window) -> None:
        """Follow a path beyond one of its ends, through the detections that no track took."""
        if direction in path.extended or not len(path.rows) or direction not in _DIRECTIONS:
            return
        path.extended.add(direction)
        tip = 0 if direction < 0 else -1
        state = fit(path.rows, window, self._noise.noise(), 1.0)[:, tip]
        value, rate = state[:, 0], state[:, 1] * (1, 1, _EXTEND_RATE, _EXTEND_RATE)
        origin, added, misses = int(path.rows[tip, INDEX]), [], 0
        seen_s, least_score = window.time(origin), _EXTEND_SHARE * path.rows[:, SCORE].mean()
        for index in range(origin + direction, limit, direction):
            frame, at = self._frames[index - self._first], np.array([index])
            elapsed_s, found = frame.clock_s - seen_s, frame.detections
            if index < self._released or (misses and abs(elapsed_s) > _EXTEND_GAP_S):
                break
            expected, misses = value + rate * elapsed_s, misses + 1
            if not len(found):
                continue
            overlaps = pairwise_iou(window.boxes(at, expected[None]), found)[0]
            overlaps[~(found[:, 4] >= least_score)] = 0
            best = int(overlaps.argmax())
            if not overlaps[best] >= _EXTEND_IOU:
                continue
            taken = found[[row for row in frame.taken if row >= 0]]
            if (pairwise_iou(found[best : best + 1], taken) > _TAKEN_IOU).any():
                continue
            frame.taken.append(best)
            added.append([index, 0, best, path.label, found[best, 4], 1.0, *found[best, :4]])
            error = window.fixed(at, found[best : best + 1, :4])[0] - expected
            value, seen_s, misses = expected + 0.6 * error, frame.clock_s, 0
        if added:
            path.rows = np.vstack([added[::-1], path.rows] if direction < 0 else [path.rows, added])
            path.last_s = window.time(path.stop)

    def _release(self, window: Window, until: int) -> list[RefinedFrame]:
        parts = [np.empty((0, COLUMNS + 3))]
        for path in sorted((p for p in self._paths if len(p.rows)), key=lambda p: p.start):
            if path.start >= until or path.stop < self._released:
                continue
            if not path.id:
                if (
                    path.rows[:, DOUBT].size * self._period_s < _SHORTEST_S
                    and path.stop < window.end - 1
                ):
                    continue
                self._last_id += 1
                path.id, path.label = self._last_id, path.voted_class()
            parts.append(self._refined_rows(path, window, until))
        rows = np.vstack(parts)
        rows = rows[np.lexsort((rows[:, -1], rows[:, INDEX]))]
        boxes, velocities = rows[:, BOX], rows[:, COLUMNS:-1]
        forecasts = (boxes[:, :2] + boxes[:, 2:]) / 2 + _FORECAST_S * velocities
        labels = rows[:, [-1, CLASS, DETECTION]].astype(np.int64, order="C")
        values = np.column_stack([boxes, rows[:, SCORE], velocities, forecasts])
        online_ids = rows[:, ONLINE_ID].astype(np.int64)
        edges = np.searchsorted(rows[:, INDEX], np.arange(self._released, until + 1)).tolist()
        released = []
        for frame, low, high in zip(
            self._frames[self._released - self._first :], edges, edges[1:], strict=False
        ):
            tracks, ids = Tracks(labels[low:high], values[low:high]), online_ids[low:high]
            released.append(
                RefinedFrame(frame.number, frame.time, tracks, ids == 0, ids, self._ended)
            )
            self._ended = []
        self._released = until
        return released

    def _refined_rows(self, path: Path, window: Window, until: int) -> np.ndarray:
        """A path's rows on the frames to release, followed by its velocity and its ID."""
        states = fit(path.rows, window, self._noise.noise(), _SCORE_POWER)
        indices = np.arange(max(path.start, self._released), min(path.stop + 1, until))
        known = path.rows[:, INDEX].astype(int)
        before, after = (
            np.searchsorted(known, indices, "right") - 1,
            np.searchsorted(known, indices),
        )
        gap_s = (
            window.times[known[after] - window.first] - window.times[known[before] - window.first]
        )
        rows, states = path.rows[before], states[:, indices - path.start]
        rows[before != after, ONLINE_ID], rows[before != after, DETECTION] = 0, -1
        rows[:, INDEX], rows[:, CLASS] = indices, path.label
        rows[:, BOX] = window.boxes(indices, states[..., 0].T)
        velocities = window.vectors(indices, states[..., 1].T)
        return np.column_stack([rows, velocities, np.full(len(rows), path.id)])[
            (gap_s <= _LONGEST_FILL_S) & ((before == after) | (states[:2, :, 2].sum(axis=0) < _FILL_SD**2))
        ]

    def _forget(self, window: Window) -> None:
        """Drop the frames that have left the window, and the paths that can no longer continue."""
        released_s = window.time(self._released)
        keep = max(int(np.searchsorted(window.times, released_s - _BEHIND_S)) - 1, 0)
        self._first += keep
        del self._frames[:keep]
        alive = []
        for path in self._paths:
            if len(path.rows) and path.stop >= self._released - len(window.times) // 4:
                boxes = np.ascontiguousarray(path.rows[:, BOX])
                path.at_rest = pairwise_iou(boxes[:1], boxes[len(boxes) // 2 :]).max() > 0.5
            path.rows = path.rows[path.rows[:, INDEX] >= (self._first if path.id else 0)]
            if path.id and released_s - path.last_s > _MEMORY_S + path.at_rest * _STILL_MEMORY_S:
                self._ended.append(path.id)
            elif path.id or path.start >= self._released:
                alive.append(path)
        self._paths, kept = alive, set(alive)
        self._latest = {key: path for key, path in self._latest.items() if path in kept}
        for path in alive:
            path.follows = path.follows if path.follows in kept and not path.id else None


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
