"""Which boxes are worth an embedding."""

import math
from collections.abc import Sequence

import numpy as np

from tracker.common.rows import MAX_VALUE
from tracker.site.identities import Trail

_NEW = 5  # embeddings until which an identity is in doubt
_SOON_S, _USUAL_S = 0.13, 2.0  # between the embeddings of a trail in doubt, and of any other
_COVERED = 0.35  # the most of a clear box that another may overlap
_WEAK = 0.75  # of the camera's usual score
_EDGE = 0.03  # of a box's width
_SAVED = 12.0  # embeddings that a camera may put by
_BATCH = 4  # a network takes half as long for each crop of such a batch


class Sampler:
    """One camera's. It averages `per_s` embeddings a second, those in doubt first."""

    def __init__(self, camera: int, per_s: float) -> None:
        self._camera, self._per_s = camera, per_s
        self._credit, self._time_s = _SAVED, math.inf
        self._usual_score, self._frames = 0.0, 0

    def choose(
        self,
        values: np.ndarray,
        detected: np.ndarray,
        trails: Sequence[Trail | None],
        width: float,
        time_s: float,
    ) -> list[int]:
        """`values` are rows that begin with a box and a score."""
        earned = self._per_s * max(time_s - self._time_s, 0.0)
        self._credit, self._time_s = min(self._credit + earned, max(_SAVED, self._per_s)), time_s
        if not len(values):
            return []
        values = np.where(np.abs(values[:, :5]) < MAX_VALUE, values[:, :5], 0)
        boxes, scores, camera = values[:, :4], values[:, 4], self._camera
        self._frames = min(self._frames + 1, 200)
        self._usual_score += (float(scores.mean()) - self._usual_score) / self._frames
        covered = _covered(boxes).tolist()
        margins = _EDGE * (boxes[:, 2] - boxes[:, 0])
        whole = (boxes[:, 0] > margins) & (boxes[:, 2] < width - margins)
        good = (detected & whole & (scores >= _WEAK * self._usual_score)).tolist()
        waiting = []
        for row, trail in enumerate(trails):
            if trail and covered[row]:
                trail.crossed.add(camera)
            elif trail and good[row]:
                look = trail.identity.looks.get(camera)
                new = not look or look.count < _NEW
                urgent = new or camera in trail.misfits or camera in trail.crossed
                waited_s = time_s - trail.embedded_s.get(camera, -math.inf)
                waiting.append((waited_s / (_SOON_S if urgent else _USUAL_S), urgent, row))
        waiting.sort(reverse=True)
        due = [(urgent, row) for lateness, urgent, row in waiting if lateness >= 1]
        rows = [row for _, row in due[: int(self._credit)]]
        if due and not any(urgent for urgent, _ in due):  # there is time to fill a batch
            rows = [row for _, _, row in waiting[:_BATCH]] if self._credit >= _BATCH + 2 else []
        self._credit -= len(rows)
        return rows


def _covered(boxes: np.ndarray) -> np.ndarray:
    """Whether each box may show another object: one that overlaps it and is not well behind it."""
    low = np.maximum(boxes[:, None, :2], boxes[None, :, :2])
    shared = (np.minimum(boxes[:, None, 2:], boxes[None, :, 2:]) - low).clip(0).prod(axis=2)
    np.fill_diagonal(shared, 0)
    sides = boxes[:, 2:] - boxes[:, :2]
    behind = boxes[None, :, 3] < (boxes[:, 3] - 0.1 * sides[:, 1])[:, None]
    return (shared * np.where(behind, 0.3, 1)).max(axis=1) > _COVERED * sides.prod(axis=1)
