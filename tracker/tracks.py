"""What the 2D tracker returns for a frame."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tracker.snapshot import Snapshot


class Tracks(Snapshot):
    """Boxes in the image. The values are box (4), score, velocity (2) and forecast (2)."""

    __slots__ = ()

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

    def __iter__(self) -> Iterator[tuple[float, float, float, float, int, int]]:
        """x1, y1, x2, y2, track ID, class."""
        for box, label in zip(self.boxes.tolist(), self._labels.tolist(), strict=True):
            yield box[0], box[1], box[2], box[3], label[0], label[1]


class Expected(NamedTuple):
    """Every live track, the tentative and the missed too. Each array has a row for each."""

    boxes: np.ndarray  # x1, y1, x2, y2, on the latest frame
    velocities: np.ndarray  # of the centre, in pixels a second
    ids: np.ndarray  # 0 while tentative
    classes: np.ndarray
    scores: np.ndarray  # of the latest detection
    detections: np.ndarray  # the row that it matched on the latest frame, or -1
    unseen_s: np.ndarray  # since its latest fresh detection
    missed: np.ndarray  # whether the detector has looked for it in vain since then
