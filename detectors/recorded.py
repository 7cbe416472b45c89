"""Boxes that were detected earlier, played back by source and frame number."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from detectors.base import Detector, Frame, Plan, filtered


class RecordedBoxes(NamedTuple):
    """The boxes of one source, and which of them are wanted."""

    frames: Mapping[int, np.ndarray]
    names: Mapping[int, str]
    conf: float | None = None
    classes: Sequence[int] | None = None
    columns: int = 6  # 3D boxes have more


class RecordedDetector(Detector):
    backend = "recorded"

    def __init__(self, by_source: Mapping[str, RecordedBoxes]) -> None:
        self._by_source = by_source
        self.names = next(iter(by_source.values())).names

    def names_for(self, source: str) -> Mapping[int, str]:
        return self._by_source[source].names

    def find(self, image: np.ndarray, frame: Frame, plan: Plan) -> np.ndarray:
        boxes = self._by_source[frame.source]
        with frame.timer("inference"):
            rows = boxes.frames.get(frame.number, np.empty((0, boxes.columns)))
            return filtered(rows, boxes.conf, boxes.classes)
