"""Where the classes of `--blur` are, or may be, on each frame.

A tracker waits for evidence before it reports anything. Here one weak detection is enough, and
a region grows for as long as its object is not seen.
"""

from collections.abc import Sequence

import numpy as np

from edgetrack.result import Result
from tracker.common.boxes import pairwise_iou

_MARGIN = 0.12  # on each side, as a share of the box
_MIN_IOU = 0.1
# A region outlasts its last detection by this long, by this many runs of the detector, and for as
# long as its track lives.
_HOLD_S, _HOLD_RUNS = 2.0, 3
_SINGLE_HOLD_S = 1.0  # for a detection that never came again
# Speeds of a region's edges, in sizes (the root of the box's area) a second.
_GROWTH = 0.3
_GROWTH_WITHOUT_VELOCITY = 4.0  # a runner, or a car in town
_SHRINKAGE = 1.0
_MAX_GROWTH = 1.5  # sizes
_OUTWARDS = np.array([-1.0, -1.0, 1.0, 1.0])
_REGION = np.dtype(
    [
        ("box", float, 4),  # the last detection
        ("cover", float, 4),  # what was hidden then
        ("velocity", float, 2),
        ("growth", float),  # in sizes
        ("seen_s", float),
        ("hits", int),
        ("misses", int),
        ("track", int),
    ]
)


class Blur:
    """One source's regions. Its detector also reports boxes that only this class is to see."""

    def __init__(self, classes: Sequence[int]) -> None:
        self._blurred = classes
        self._regions = np.zeros(0, _REGION)
        self._time_s, self._size = 0.0, (0, 0)

    def update(self, result: Result, dropped: np.ndarray) -> np.ndarray:
        """The boxes to hide. `dropped` are the detector's rows that the tracker did not get."""
        self._advance(result.time, result.picture.size[::-1])
        if result.detections is not None:
            self._observe(*self._private(np.vstack([result.detections, dropped]), result))
        regions, alive_ids = self._regions, list(result.alive_ids)
        held = self._unseen_s() <= np.where(regions["hits"] > 1, _HOLD_S, _SINGLE_HOLD_S)
        held |= (regions["misses"] <= _HOLD_RUNS) | np.isin(regions["track"], alive_ids)
        self._regions = regions[held]
        tracks = result.tracks.boxes[np.isin(result.tracks.classes, self._blurred)]
        return with_margin(np.vstack([self._covers(), tracks]))

    def _private(self, detections: np.ndarray, result: Result) -> tuple[np.ndarray, np.ndarray]:
        """The boxes of the blurred classes, and the track that each belongs to, or -1."""
        ids, rows = np.full(len(detections), -1), result.tracks.detections
        matched = rows >= 0
        ids[rows[matched]] = result.tracks.ids[matched]
        boxes = detections[:, :4]
        usable = (np.abs(boxes) < 1e7).all(axis=1) & (boxes[:, 2:] > boxes[:, :2]).all(axis=1)
        private = usable & np.isin(detections[:, 5], self._blurred)
        return boxes[private], ids[private]

    def _advance(self, time_s: float, size: tuple[int, ...]) -> None:
        regions = self._regions
        if len(regions) and size != self._size:  # a camera may come back at another size
            for name in ("box", "cover"):
                regions[name] *= np.tile(np.divide(size, self._size), 2)
        unknown = (regions["hits"] == 1) & (regions["misses"] == 0)
        speeds = np.where(unknown, _GROWTH_WITHOUT_VELOCITY, _GROWTH)
        regions["growth"] += speeds * max(0.0, time_s - self._time_s)
        self._time_s, self._size = time_s, (size[0], size[1])

    def _observe(self, boxes: np.ndarray, track_ids: np.ndarray) -> None:
        old, new = self._regions, np.zeros(len(boxes), _REGION)
        new["box"] = new["cover"] = boxes
        new["seen_s"], new["hits"], new["track"] = self._time_s, 1, track_ids

        shifts, unseen_s = self._shifts(), self._unseen_s()
        rows, columns = _pairs(old["box"] + shifts, boxes)
        elapsed_s = unseen_s[rows, None].clip(min=1e-3)
        moved = boxes[columns] - old["box"][rows]
        measured = (moved[:, :2] + moved[:, 2:]) / 2 / elapsed_s
        gain = np.where(old["hits"][rows, None] == 1, 1.0, (elapsed_s / 0.3).clip(0.2, 1))
        new["velocity"][columns] = (1 - gain) * old["velocity"][rows] + gain * measured
        new["hits"][columns] += old["hits"][rows]
        # A box round the legs alone must not lay the head bare at once.
        shrunk = _OUTWARDS * _SHRINKAGE * elapsed_s.clip(max=0.2) * _sizes(boxes[columns])
        new["cover"][columns] = _hull(boxes[columns], (old["cover"] + shifts)[rows] - shrunk)

        missed = np.delete(old, rows)
        missed["misses"] += 1
        missed["track"][np.isin(missed["track"], track_ids)] = -1
        self._regions = np.concatenate([new, missed])

    def _covers(self) -> np.ndarray:
        """An object that is not seen may have stopped or gone on, so both places are hidden."""
        regions = self._regions
        growth = regions["growth"][:, None].clip(max=_MAX_GROWTH) * _sizes(regions["box"])
        return _hull(regions["cover"], regions["cover"] + self._shifts()) + _OUTWARDS * growth

    def _unseen_s(self) -> np.ndarray:
        return (self._time_s - self._regions["seen_s"]).clip(min=0)

    def _shifts(self) -> np.ndarray:
        return np.tile(self._regions["velocity"] * self._unseen_s().clip(max=_HOLD_S)[:, None], 2)


def with_margin(boxes: np.ndarray) -> np.ndarray:
    return boxes + _OUTWARDS * _MARGIN * np.tile(boxes[:, 2:] - boxes[:, :2], 2)


def _sizes(boxes: np.ndarray) -> np.ndarray:
    return np.sqrt((boxes[:, 2:] - boxes[:, :2]).prod(axis=1, keepdims=True))


def _hull(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.maximum(one * _OUTWARDS, other * _OUTWARDS) * _OUTWARDS


def _pairs(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the boxes that overlap each other more than they overlap any other."""
    if not len(old) or not len(new):
        return np.zeros(0, int), np.zeros(0, int)
    iou = pairwise_iou(old, np.ascontiguousarray(new, float))
    rows, columns = np.arange(len(old)), iou.argmax(axis=1)
    mutual = (iou.argmax(axis=0)[columns] == rows) & (iou[rows, columns] >= _MIN_IOU)
    return rows[mutual], columns[mutual]
