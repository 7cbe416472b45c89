"""What the 2D and 3D trackers return for a frame, and the paths that 3D tracks have taken."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np


def label_column(index: int, doc: str) -> np.ndarray:
    """A property of a Snapshot that gives one column of its labels."""
    return cast(np.ndarray, property(lambda self: self._labels[:, index], doc=doc))


def value_columns(index: int | slice, doc: str) -> np.ndarray:
    """A property of a Snapshot that gives one or several columns of its values."""
    return cast(np.ndarray, property(lambda self: self._values[:, index], doc=doc))


class Snapshot:
    """The tracks reported on one frame, safe to keep or to hand to another thread.

    Every array is read-only and has a row for each track.
    """

    __slots__ = ("_labels", "_values")

    boxes: np.ndarray
    ids = label_column(0, "Counted from 1, in order of confirmation.")
    classes = label_column(1, "Each track's class.")
    detections = label_column(
        2, "Each track's row in the caller's array, or -1 if its box is only predicted."
    )

    def __init__(self, labels: np.ndarray, values: np.ndarray) -> None:
        """`labels`: id, class, detection. `values`: the subclass's own columns."""
        # The argument is `write`. Passing it by keyword takes three times as long.
        labels.setflags(False)  # type: ignore[call-arg]
        values.setflags(False)  # type: ignore[call-arg]
        self._labels, self._values = labels, values

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        """For each track: the values of its box, its ID and its class."""
        for box, label in zip(self.boxes.tolist(), self._labels.tolist(), strict=True):
            yield *box, label[0], label[1]

    def __len__(self) -> int:
        return len(self._labels)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray]]:
        return type(self), (self._labels, self._values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(ids={self.ids.tolist()})"


def as_arrays(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """The snapshot's underlying arrays of labels and values."""
    return snapshot._labels, snapshot._values


class Tracks(Snapshot):
    """Boxes in the image. The values are box (4), score, velocity (2) and forecast (2)."""

    __slots__ = ()

    boxes = value_columns(np.s_[:4], "x1, y1, x2, y2 in pixels.")
    scores = value_columns(4, "The score of each track's latest detection.")
    velocities = value_columns(
        np.s_[5:7], "Of the centre, in pixels a second, without any camera motion that was given."
    )
    forecasts = value_columns(
        np.s_[7:9], "Where each centre is expected `forecast_s` (0.5) seconds from now."
    )


class Expected(NamedTuple):
    """Every live track, the tentative and the missed too. Each array has a row for each."""

    boxes: np.ndarray  # x1, y1, x2, y2, on the latest frame
    velocities: np.ndarray  # of the centre, in pixels a second
    ids: np.ndarray  # 0 while tentative
    classes: np.ndarray
    scores: np.ndarray  # of the latest detection
    detections: np.ndarray  # the row that it matched on the latest frame, or -1
    unseen_s: np.ndarray  # since its latest fresh detection
    missed: np.ndarray  # whether the detector has searched its area and missed it since then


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
