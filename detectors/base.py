"""What the frame loop asks of a detector."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np

Timer = Callable[[str], AbstractContextManager[object]]


def untimed(stage: str) -> AbstractContextManager[object]:
    return nullcontext()


class Detector(Protocol):
    backend: str
    names: Mapping[int, str]
    lanes: int  # how many frames it may be given at once; 1 means in frame order

    def detect(self, image: np.ndarray, frame: int = 0, timer: Timer = untimed) -> np.ndarray:
        """Rows of x1, y1, x2, y2, score, class for a BGR image, the source's `frame`-th."""
        ...
