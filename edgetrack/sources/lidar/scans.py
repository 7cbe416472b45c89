"""Loading each frame's scan. A bad scan leaves its frame without depth, and the run goes on."""

import logging
from collections import Counter
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.sensors.point_cloud import TooManyPointsError, read_cloud
from edgetrack.sources.base import Frame, Source

log = logging.getLogger(__name__)

FAULTS = ("missing", "empty", "truncated", "unreadable")


class ScanLoader:
    """Loads scans, counts the faults of each kind, and warns about the first of each kind."""

    def __init__(self, source: Source, columns: int = 4) -> None:
        self.counts: Counter[str] = Counter()
        self._source, self._columns = source, columns

    def load(self, frame: Frame) -> np.ndarray | None:
        """Rows that begin x, y, z, or None if the frame has no usable scan."""
        scan = frame.scan
        if scan is None and self._source.lidar:
            scan = frame.scan = self._source.lidar.scan_for(frame.number, frame.time)
        if scan is None:
            self._count_fault("missing", f"Frame {frame.number} has no scan.")
            return None
        points = self._read(scan) if isinstance(scan, Path) else scan
        if points is not None and not len(points):
            self._count_fault("empty", f"The scan of frame {frame.number} is empty.")
            return None
        return points

    def _read(self, path: Path) -> np.ndarray | None:
        try:
            cloud = read_cloud(path, self._columns)
        except TooManyPointsError:
            raise
        except InputError as error:
            self._count_fault("unreadable", str(error))
            return None
        if cloud.truncated:
            message = f"{path} breaks off; using its {len(cloud.points)} points."
            if path.suffix.lower() == ".bin":
                message += f" If a point is not {self._columns} floats, set depth.columns."
            self._count_fault("truncated", message)
        return cloud.points

    def _count_fault(self, fault: str, message: str) -> None:
        if not self.counts[fault]:
            log.warning("%s Further %s scans are only counted.", message, fault)
        self.counts[fault] += 1
