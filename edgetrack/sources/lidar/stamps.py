"""Pairing the files of different sensors, by their timestamps or their frame numbers."""

import logging
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.sensors.timestamps import file_number, file_times
from edgetrack.settings.model import DepthSettings

log = logging.getLogger(__name__)

_ABSOLUTE_TIME_S = 10**6  # a larger time is absolute, not relative to the recording's start


class TimedFiles:
    """Files in the order of their times. Those without a time are left out."""

    def __init__(self, files: Sequence[Path]) -> None:
        times = file_times(files) or [None] * len(files)
        timed = sorted((t, file) for t, file in zip(times, files, strict=True) if t is not None)
        self.times, self.files = [time for time, _ in timed], [file for _, file in timed]

    def nearest(self, time: Decimal, within_s: float) -> Path | None:
        after = bisect_left(self.times, time)
        around = range(max(after - 1, 0), min(after + 1, len(self.times)))
        best = min(around, key=lambda place: abs(self.times[place] - time), default=None)
        if best is None or abs(self.times[best] - time) > within_s:
            return None
        return self.files[best]


class Pairing:
    """Pairs each frame with a scan, by timestamp where there are any, or else by number.

    `images` maps frame numbers to image files. It is empty for a video.
    """

    def __init__(
        self, scans: list[Path], images: Mapping[int, Path], settings: DepthSettings
    ) -> None:
        self.scans, self._image_paths = scans, images
        self._timed_scans, self._offset_s = TimedFiles(scans), Decimal(str(settings.time_offset_s))
        self._image_times = _times_by_frame(images) if self._timed_scans.times else {}
        self._numbered = {file_number(scan) or 0: scan for scan in scans}

        numbered = len(self._numbered) == len(scans) and max(self._numbered, default=0) < 10**8
        named_by_time = bool(self._timed_scans.times) and ("." in scans[0].stem or not numbered)
        self._gap_s = settings.max_gap_s or 0.55 * _period_s(self._timed_scans, not named_by_time)
        self._by_time = named_by_time or any(map(self._nearest, self._image_times.values()))
        if not self._by_time and not numbered:
            raise InputError(
                f"The scans in {scans[0].parent} do not each end in a number of their own. Name "
                "each by its frame's number or its time, and keep one LiDAR's scans in a folder."
            )
        if self._image_times and not self._by_time:
            log.warning("The scans' times match no image's, so they are paired by number.")

        self._first = settings.first_scan
        if self._first is None and not images and not self._by_time:
            self._first = int(min(self._numbered, default=0) == 1)
            log.info("Pairing the first frame with scan %d (depth.first_scan).", self._first)

    def scan_for(self, frame: int, time_s: float) -> Path | None:
        """The scan of a frame, given its number (from 1) and its time from the first frame."""
        if len(self.scans) == len(self._image_paths) == 1:
            return self.scans[0]
        if self._by_time and self._image_times:
            return self._nearest(self._image_times.get(frame))
        if self._by_time:
            first = self._timed_scans.times[0]
            return self._nearest((first if first > _ABSOLUTE_TIME_S else 0) + Decimal(time_s))
        if self._first is not None:
            return self._numbered.get(self._first + frame - 1)
        number = file_number(self._image_paths[frame])
        return None if number is None else self._numbered.get(number)

    def _nearest(self, time: Decimal | None) -> Path | None:
        return (
            None if time is None else self._timed_scans.nearest(time - self._offset_s, self._gap_s)
        )


def _times_by_frame(images: Mapping[int, Path]) -> dict[int, Decimal | None]:
    times = file_times(list(images.values()))
    return dict(zip(images, times, strict=True)) if times else {}


def _period_s(scans: TimedFiles, numbered: bool) -> float:
    """The time between sweeps. The lower quartile ignores the gaps that missing files leave."""
    periods = []
    timed = zip(scans.times, scans.files, strict=True)
    for (earlier, one), (later, other) in pairwise(timed):
        sweeps = (file_number(other) or 0) - (file_number(one) or 0) if numbered else 1
        periods.append(float(later - earlier) / max(sweeps, 1))
    return sorted(periods)[len(periods) // 4] if periods else 0.1
