"""The site tracker's input and output for one camera, and the choice of boxes to embed."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tracker.common.rows import IMAGE_COLUMNS, MAX_VALUE, as_floats, as_rows, check_count
from tracker.errors import TrackerError
from tracker.site.ground.fusion import Fused, Rows
from tracker.site.identities import Tracklet
from tracker.tracks import Tracks, as_arrays

_NO_DETECTIONS = np.empty((0, 6))

_CERTAIN_EMBEDDINGS = 5  # An identity with fewer embeddings is uncertain.
_URGENT_S, _USUAL_S = 0.13, 2.0  # embedding intervals: for uncertain tracklets, and others
_OCCLUDED_SHARE = 0.35  # A box is occluded if another overlaps more than this share of it.
_WEAK_SCORE_SHARE = 0.75  # of the camera's usual score
_EDGE_MARGIN = 0.03  # of a box's width
_MAX_CREDIT = 12.0  # the largest unused budget of embeddings that a camera may accumulate
_BATCH = 4  # a network takes half as long for each crop of such a batch


class View(NamedTuple):
    """One camera's frame.

    `tracks` is what its Tracker returned, or rows of x1, y1, x2, y2, score, class, track ID.
    `detections` are the rows that the Tracker was given. With them, a box that it has not confirmed
    yet is reported as soon as another camera sees it too.
    `embed` gives an embedding for each of some boxes in this frame. It is called sparingly.
    `carried` is true for the detections that optical flow moved; those are not embedded.
    """

    tracks: Tracks | ArrayLike
    detections: ArrayLike | None = None
    embed: Callable[[np.ndarray], ArrayLike] | None = None
    carried: ArrayLike | None = None


class Identified(NamedTuple):
    """A row for each box to report. Clutter that no other camera confirms has none."""

    ids: np.ndarray
    rows: np.ndarray  # among the view's tracks, or -1 for a detection that has no track yet
    detections: np.ndarray  # among its detections, or -1
    places: np.ndarray  # x and y on the ground, in metres; NaN if unknown
    velocities: np.ndarray  # metres a second


def rows_of(view: View, camera: int) -> Rows:
    if not isinstance(view, View):
        raise TrackerError(f"a camera's frame must be a View, not a {type(view).__name__}")
    if isinstance(view.tracks, Tracks):
        labels, values = as_arrays(view.tracks)
    else:
        labels, values = _from_array(view.tracks)
    if view.detections is None:
        return Rows(camera, labels, values, _NO_DETECTIONS)
    if not isinstance(view.tracks, Tracks):
        raise TrackerError("detections go with a Tracks, which says whose each of them is")
    detections = as_rows(view.detections, "detections", IMAGE_COLUMNS, copy=False)
    return Rows(camera, labels, values, detections)


def _from_array(tracks: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    rows = as_floats(tracks, "tracks")
    rows = rows if rows.size else np.empty((0, 7))
    if rows.ndim != 2 or rows.shape[1] != 7:
        raise TrackerError(
            f"tracks must be rows of x1, y1, x2, y2, score, class, ID, not of shape {rows.shape}"
        )
    check_count(rows, "tracks")
    numbers = rows[:, [6, 5]]
    if not ((np.abs(numbers) < 2**53).all() and (numbers[:, 0] >= 1).all()):
        raise TrackerError("a track's class must be a number, and its ID a number from 1")
    labels = np.ascontiguousarray(np.column_stack([numbers, np.arange(len(rows))]), np.int64)
    if len(np.unique(labels[:, 0])) < len(labels):
        raise TrackerError("two tracks of one camera have the same ID")
    return as_arrays(Tracks(labels, rows))


def freshly_detected(view: View, labels: np.ndarray) -> np.ndarray:
    fresh = labels[:, 2] >= 0
    if view.carried is not None:
        fresh &= ~np.isin(labels[:, 2], np.flatnonzero(view.carried))
    return fresh


def identified(fused: Fused, numbers: list[list[int]]) -> Iterator[Identified]:
    """Each camera's result, from the IDs of its rows. A row whose ID is 0 is not reported."""
    ids = np.fromiter(chain.from_iterable(numbers), np.int64, len(fused.labels))
    kept, start = ids.nonzero()[0], 0
    ids, labels, values = ids.take(kept), fused.labels.take(kept, 0), fused.values.take(kept, 0)
    rows, detections, places, rates = labels[:, 3], labels[:, 2], values[:, 5:7], values[:, 7:]
    for own in numbers:
        part = slice(start, start := start + len(own) - own.count(0))
        yield Identified(ids[part], rows[part], detections[part], places[part], rates[part])


def unit_embeddings(given: ArrayLike, count: int) -> np.ndarray:
    """The embeddings at unit length. One that is not finite becomes zeros."""
    vectors = as_floats(given, "embeddings", np.float32)
    if vectors.ndim != 2 or len(vectors) != count or not vectors.shape[1]:
        raise TrackerError(f"embed must give a row for each of {count} boxes, not {vectors.shape}")
    vectors[~np.isfinite(vectors).all(axis=1)] = 0
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)


def checked_size(size: Any, camera: Hashable) -> tuple[float, float]:
    sides = as_floats(size, f"the size of {camera}")
    if sides.shape != (2,) or not ((sides >= 1) & (sides < 1e9)).all():
        raise TrackerError(f"the size of {camera} must be a width and a height, not {size!r}")
    return float(sides[0]), float(sides[1])


def checked_time(time: Any) -> float:
    try:
        if math.isfinite(time):
            return float(time)
    except (TypeError, OverflowError):
        pass
    raise TrackerError(f"time must be a finite number of seconds, not {time!r}")


class EmbeddingSampler:
    """Chooses one camera's boxes to embed: `per_s` a second on average, uncertain ones first."""

    def __init__(self, camera: int, per_s: float) -> None:
        self._camera, self._per_s = camera, per_s
        self._credit, self._time_s = _MAX_CREDIT, math.inf
        self._usual_score, self._frames = 0.0, 0

    def choose(
        self,
        values: np.ndarray,
        detected: np.ndarray,
        tracklets: Sequence[Tracklet | None],
        width: float,
        time_s: float,
    ) -> list[int]:
        """`values` are rows that begin with a box and a score."""
        earned = self._per_s * max(time_s - self._time_s, 0.0)
        self._credit = min(self._credit + earned, max(_MAX_CREDIT, self._per_s))
        self._time_s = time_s
        if not len(values):
            return []
        values = np.where(np.abs(values[:, :5]) < MAX_VALUE, values[:, :5], 0)
        boxes, scores, camera = values[:, :4], values[:, 4], self._camera
        self._frames = min(self._frames + 1, 200)
        self._usual_score += (float(scores.mean()) - self._usual_score) / self._frames
        occluded = _occluded(boxes).tolist()
        margins = _EDGE_MARGIN * (boxes[:, 2] - boxes[:, 0])
        whole = (boxes[:, 0] > margins) & (boxes[:, 2] < width - margins)
        good = (detected & whole & (scores >= _WEAK_SCORE_SHARE * self._usual_score)).tolist()
        waiting = []
        for row, tracklet in enumerate(tracklets):
            if tracklet and occluded[row]:
                tracklet.interrupted.add(camera)
            elif tracklet and good[row]:
                appearance = tracklet.identity.appearances.get(camera)
                new = not appearance or appearance.count < _CERTAIN_EMBEDDINGS
                urgent = new or camera in tracklet.mismatches or camera in tracklet.interrupted
                waited_s = time_s - tracklet.embedded_s.get(camera, -math.inf)
                waiting.append((waited_s / (_URGENT_S if urgent else _USUAL_S), urgent, row))
        waiting.sort(reverse=True)
        due = [(urgent, row) for lateness, urgent, row in waiting if lateness >= 1]
        rows = [row for _, row in due[: int(self._credit)]]
        if due and not any(urgent for urgent, _ in due):  # there is time to fill a batch
            rows = [row for _, _, row in waiting[:_BATCH]] if self._credit >= _BATCH + 2 else []
        self._credit -= len(rows)
        return rows


def _occluded(boxes: np.ndarray) -> np.ndarray:
    """Whether each box may show another object: one that overlaps it and is not well behind it."""
    low = np.maximum(boxes[:, None, :2], boxes[None, :, :2])
    shared = (np.minimum(boxes[:, None, 2:], boxes[None, :, 2:]) - low).clip(0).prod(axis=2)
    np.fill_diagonal(shared, 0)
    sides = boxes[:, 2:] - boxes[:, :2]
    behind = boxes[None, :, 3] < (boxes[:, 3] - 0.1 * sides[:, 1])[:, None]
    return (shared * np.where(behind, 0.3, 1)).max(axis=1) > _OCCLUDED_SHARE * sides.prod(axis=1)
