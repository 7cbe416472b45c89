"""Boxes that were detected earlier, played back by frame number."""

from collections.abc import Mapping, Sequence

import numpy as np

from detectors.base import Timer, untimed


class RecordedDetector:
    backend = "recorded"
    lanes = 1

    def __init__(
        self,
        frames: Mapping[int, np.ndarray],
        names: Mapping[int, str],
        *,
        conf: float | None = None,
        classes: Sequence[int] | None = None,
        columns: int = 6,
    ) -> None:
        self.names, self._columns = names, columns
        self._frames, self._conf, self._classes = frames, conf, classes

    def detect(self, image: np.ndarray, frame: int = 0, timer: Timer = untimed) -> np.ndarray:
        with timer("inference"):
            found = self._frames.get(frame, np.empty((0, self._columns)))
            if self._conf is not None:
                found = found[found[:, 4] >= self._conf]
            if self._classes is not None:
                found = found[np.isin(found[:, 5], self._classes)]
            return found
