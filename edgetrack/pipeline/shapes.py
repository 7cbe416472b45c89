"""Handing each track the keypoints, mask or oriented box of its detection."""

import numpy as np

from detectors.shapes import Shapes
from edgetrack.result import Result


class TrackShapes:
    """A track that is only predicted keeps its latest shape, which moves with its box."""

    def __init__(self) -> None:
        self._shapes: Shapes | None = None
        self._rows: dict[int, int] = {}  # of the last frame's tracks, by ID
        self._centres = np.empty((0, 2))

    def follow(self, result: Result, detected: Shapes | None) -> Shapes | None:
        """A row for each track, and then for each missed one. `detected` has one a detection."""
        if detected is None and self._shapes is not None:
            detected = self._shapes.take([])
        if detected is None:
            return None
        parts = [tracks for tracks in (result.tracks, result.missed) if tracks is not None]
        ids = [track_id for tracks in parts for track_id in tracks.ids.tolist()]
        boxes = np.concatenate([tracks.boxes for tracks in parts])
        centres, rows = (boxes[:, :2] + boxes[:, 2:]) / 2, np.full(len(ids), -1)
        if result.detections is not None:
            rows[: len(result.tracks)] = result.tracks.detections
        carried = [i for i in np.flatnonzero(rows < 0) if ids[i] in self._rows]
        if carried and self._shapes is not None:
            before = [self._rows[ids[i]] for i in carried]
            shifts = centres[carried] - self._centres[before]
            height, width = result.image.shape[:2]
            moved = self._shapes.take(before).mapped(np.ones(2), shifts, (height, width))
            rows[carried] = len(detected) + np.arange(len(carried))
            detected = detected.followed_by(moved)
        self._shapes, self._centres = detected.take(rows), centres
        self._rows = {track_id: row for row, track_id in enumerate(ids)}
        return self._shapes
