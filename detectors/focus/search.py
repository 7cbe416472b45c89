"""Where to look for objects that have no track yet: at motion, at hints, and at tiles in turn."""

import math

import numpy as np

from detectors.focus.canvas import Layout, Shape, overlaps

_MOST_BLOBS, _MOST_HINTS = 4, 3  # in one look
_GRID = 12
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 1.6
_LEAST_HINT_SCORE = 0.15
_TILED_BELOW, _TILE_SCALE, _TILE_OVERLAP = 0.45, 0.55, 0.1


class Search:
    def __init__(self, frame: Shape, whole: Shape, whole_scale: float) -> None:
        self._frame = frame
        self._tiles = _tiles(frame, whole) if whole_scale < _TILED_BELOW else []
        self._turn = 0
        self._hints = np.empty((0, 4))
        # By grid cell: when motion there may be looked at again, and the pause that led to that.
        self._paused: dict[tuple[int, int], tuple[float, float]] = {}

    @property
    def has_tiles(self) -> bool:
        return bool(self._tiles)

    def next_tile(self) -> Layout:
        self._turn += 1
        return self._tiles[self._turn % len(self._tiles)]

    def candidates(self, blobs: np.ndarray, time_s: float) -> np.ndarray:
        """Boxes in which an object may be."""
        due = [b for b in blobs.tolist() if self._paused.get(self._cell(b), (0, 0))[0] <= time_s]
        return np.vstack([self._hints, *due[:_MOST_BLOBS]])

    def note_look(self, candidates: np.ndarray, found: np.ndarray, time_s: float) -> None:
        """Motion that keeps showing no object, such as a tree's, is looked at ever more rarely."""
        fruitful = overlaps(candidates, found)[1].max(axis=1, initial=0) > 0.3
        for box, useful in zip(candidates.tolist(), fruitful, strict=True):
            until_s, pause_s = self._paused.pop(self._cell(box), (-math.inf, 0))
            if not useful:
                again = time_s < until_s + _LONGEST_PAUSE_S
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S) if again else _FIRST_PAUSE_S
                self._paused[self._cell(box)] = time_s + pause_s - 1e-3, pause_s

    def note_hints(self, doubtful: np.ndarray, known: np.ndarray) -> None:
        """Weak or cut-off boxes that belong to no known object get one closer look."""
        doubtful = doubtful[doubtful[:, 4] > _LEAST_HINT_SCORE]
        doubtful = doubtful[overlaps(doubtful, known)[1].max(axis=1, initial=0) < 0.4]
        self._hints = doubtful[np.argsort(-doubtful[:, 4], kind="stable")[:_MOST_HINTS], :4]

    def _cell(self, box: list[float]) -> tuple[int, int]:
        side = 2 * max(self._frame) / _GRID
        return int((box[0] + box[2]) / side), int((box[1] + box[3]) / side)


def _tiles(frame: Shape, canvas: Shape) -> list[Layout]:
    """The frame in overlapping parts of the canvas's shape, each seen at _TILE_SCALE or more."""
    spans = []
    for side, limit in zip(frame, canvas, strict=True):
        count = math.ceil((side * _TILE_SCALE / limit - _TILE_OVERLAP) / (1 - _TILE_OVERLAP))
        spans.append((max(count, 1), side / (max(count, 1) * (1 - _TILE_OVERLAP) + _TILE_OVERLAP)))
    (down, height), (across, width) = spans
    scale = min(canvas[0] / height, canvas[1] / width)
    place = np.array([[0, 0, max(1, int(width * scale)), max(1, int(height * scale))]])
    return [
        Layout(canvas, np.round([[x, y, x + width, y + height]]).astype(int), place)
        for y in np.linspace(0, frame[0] - height, down)
        for x in np.linspace(0, frame[1] - width, across)
    ]
