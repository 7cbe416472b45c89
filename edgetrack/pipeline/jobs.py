"""What travels through the loop's stages."""

from dataclasses import dataclass, field

import numpy as np

from edgetrack.result import Counts, Result
from edgetrack.sources import Frame


@dataclass
class Job:
    """A frame, and what the stages have made of it so far."""

    index: int  # of its source
    frame: Frame
    detections: np.ndarray | None  # None if the detector skipped it
    result: Result = field(init=False)
    picture: np.ndarray | None = None


@dataclass
class Outage:
    """Word that a camera gives no frames. Its tracks age, and end, without waiting for it."""

    index: int  # of its source
    time_s: float  # what the source's clock would show now
    counts: Counts | None = None
