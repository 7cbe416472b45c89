"""What the 2D tracker returns for a frame."""

from collections.abc import Iterator

import numpy as np


class Tracks:
    """The tracks reported on one frame: a snapshot, safe to keep or to hand to another thread.

    Every array is read-only and has a row for each track.
    """

    __slots__ = ("_labels", "_values")

    def __init__(self, labels: np.ndarray, values: np.ndarray) -> None:
        """`labels`: id, class, detection. `values`: box, score, velocity, forecast."""
        labels.setflags(write=False)
        values.setflags(write=False)
        self._labels, self._values = labels, values

    @property
    def ids(self) -> np.ndarray:
        """Counted from 1, in order of confirmation."""
        return self._labels[:, 0]

    @property
    def classes(self) -> np.ndarray:
        return self._labels[:, 1]

    @property
    def detections(self) -> np.ndarray:
        """Each track's row in the caller's array, or -1 if its box is only predicted."""
        return self._labels[:, 2]

    @property
    def boxes(self) -> np.ndarray:
        """x1, y1, x2, y2 in pixels."""
        return self._values[:, :4]

    @property
    def scores(self) -> np.ndarray:
        """The score of each track's latest detection."""
        return self._values[:, 4]

    @property
    def velocities(self) -> np.ndarray:
        """Of the centre, in pixels a second, without the camera's motion where that was given."""
        return self._values[:, 5:7]

    @property
    def forecasts(self) -> np.ndarray:
        """Where each centre is expected `forecast_s` (0.5) seconds from now."""
        return self._values[:, 7:9]

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[tuple[float, float, float, float, int, int]]:
        """x1, y1, x2, y2, track ID, class."""
        for box, label in zip(self.boxes.tolist(), self._labels.tolist(), strict=True):
            yield box[0], box[1], box[2], box[3], label[0], label[1]

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray]]:
        return Tracks, (self._labels, self._values)

    def __repr__(self) -> str:
        return f"Tracks(ids={self.ids.tolist()})"
