"""What a source may offer besides frames. The `video` and `lidar` packages implement these."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np


class Sound(Protocol):
    rate: int  # samples per second
    layout: str  # "mono" or "stereo"

    def until(self, time_s: float) -> Iterator[np.ndarray]:
        """The next samples up to `time_s`, as float32 with a row for each channel."""

    def close(self) -> None: ...


class RecordedScans(Protocol):
    calib: Path

    def scan_for(self, frame: int, time_s: float) -> Path | None:
        """The scan of a frame, given its number (from 1) and its time from the first frame."""

    def reads(self, path: Path) -> bool:
        """Whether `path` is one of the scans or of the calibration's files."""
