"""What a 3D tracker returns for a frame, and the paths that its tracks have taken."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from tracker.tracks import Snapshot, value_columns


class Tracks3D(Snapshot):
    """In the detections' axes. The values are box (7), score, velocity (3) and forecast (3)."""

    __slots__ = ()

    boxes = value_columns(
        np.s_[:7], "x, y, z, width, length and height in metres, and yaw in radians from -pi to pi."
    )
    scores = value_columns(7, "Each track's score.")
    velocities = value_columns(np.s_[8:11], "Along x, y and z, in metres a second.")
    forecasts = value_columns(
        np.s_[11:14], "Where x, y and z are expected `forecast_s` (0.5) seconds from now."
    )

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        """x, y, z, width, length, height, yaw, track ID, class."""
        for box, label in zip(self.boxes.tolist(), self._labels.tolist(), strict=True):
            yield *box, label[0], label[1]


class Traces:
    """Stores the latest frames' tracks, and assembles their paths on request."""

    def __init__(self, length: int) -> None:
        self._frames: deque[tuple[Tracks3D, np.ndarray | None]] = deque(maxlen=length)

    def add(self, tracks: Tracks3D, pose: np.ndarray | None = None) -> None:
        """`pose` is a 3x4 matrix from this frame's axes to fixed ones."""
        self._frames.append((tracks, pose))

    def by_id(self) -> dict[int, np.ndarray]:
        """The newest frame's tracks: their positions in its axes, oldest first, as (n, 3)."""
        if not self._frames:
            return {}
        newest, now = self._frames[-1]
        parts = []
        for tracks, then in self._frames:
            points = tracks.boxes[:, :3]
            if now is not None and then is not None:
                points = (points @ then[:, :3].T + then[:, 3] - now[:, 3]) @ now[:, :3]
            parts.append(points)
        ids = np.concatenate([tracks.ids for tracks, _ in self._frames])
        order = np.argsort(ids, kind="stable")
        ids, positions = ids[order], np.concatenate(parts)[order]
        starts, ends = np.searchsorted(ids, [newest.ids, newest.ids + 1]).tolist()
        spans = zip(newest.ids.tolist(), starts, ends, strict=True)
        return {track_id: positions[start:end] for track_id, start, end in spans}
