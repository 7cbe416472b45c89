"""A source's LiDAR: finding its scans and calibration, pairing scans with frames, loading them."""

import logging
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.sensors.calibration import calibration_files, read_calibration
from edgetrack.formats.sensors.point_cloud import SUFFIXES, TooManyPointsError, read_cloud
from edgetrack.formats.sensors.timestamps import file_number, file_times
from edgetrack.settings.model import DepthSettings, SourceSettings
from edgetrack.sources.base import Frame, Source, same_file
from edgetrack.sources.images import ImageSequence
from edgetrack.sources.kitti import KittiSource
from fusion.calibration import Calibration

log = logging.getLogger(__name__)

_ABSOLUTE_TIME_S = 10**6  # a larger time is absolute, not relative to the recording's start
FAULTS = ("missing", "empty", "truncated", "unreadable")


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
        self, scans: list[Path], images: Mapping[int, Path], settings: DepthSettings, calib: Path
    ) -> None:
        self.scans, self._image_paths, self.calib = scans, images, calib
        self._timed_scans, self._offset_s = TimedFiles(scans), Decimal(str(settings.time_offset_s))
        times = file_times(list(images.values())) if self._timed_scans.times else None
        self._image_times = dict(zip(images, times, strict=True)) if times else {}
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

    def reads(self, path: Path) -> bool:
        files = [*calibration_files(self.calib), *self.scans]
        files += [scan.with_name("timestamps.txt") for scan in self.scans[:1]]
        return path.exists() and any(same_file(path, file) for file in files)

    def _nearest(self, time: Decimal | None) -> Path | None:
        scans = self._timed_scans
        return None if time is None else scans.nearest(time - self._offset_s, self._gap_s)


def _period_s(scans: TimedFiles, numbered: bool) -> float:
    """The time between sweeps. The lower quartile ignores the gaps that missing files leave."""
    periods = []
    timed = zip(scans.times, scans.files, strict=True)
    for (earlier, one), (later, other) in pairwise(timed):
        sweeps = (file_number(other) or 0) - (file_number(one) or 0) if numbered else 1
        periods.append(float(later - earlier) / max(sweeps, 1))
    return sorted(periods)[len(periods) // 4] if periods else 0.1


def list_scans(path: Path) -> list[Path]:
    """The scans of a folder in the order of their numbers, or the one scan that `path` names."""
    if not path.exists():
        raise InputError(f"--lidar {path} does not exist. Give a folder of scans.")
    if not path.is_dir():
        if path.suffix.lower() not in SUFFIXES:
            raise InputError(f"--lidar {path} is not a scan. Give a folder of .bin, .pcd or .npy.")
        return [path]
    folder = path / "data" if (path / "data").is_dir() else path
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in SUFFIXES and file.name[0] != "." and file_number(file) is not None
    ]
    # The folder may also hold text notes, and copies of the scans in a second format.
    kinds = Counter(file.suffix.lower() for file in files)
    usual = max(SUFFIXES, key=lambda suffix: kinds[suffix] * (0.01 if suffix == ".txt" else 1))
    by_stem = {f.stem: f for f in sorted(files, key=lambda f: f.suffix.lower() == usual)}
    scans = [f for f in by_stem.values() if usual == ".txt" or f.suffix.lower() != ".txt"]
    return sorted(scans, key=lambda file: (file_number(file), len(file.name), file.name))


def attach_lidar(source: Source, settings: SourceSettings) -> None:
    """Give the source its calibration and its scans, if the settings or its folder have them."""
    drive = source.drive if isinstance(source, KittiSource) else None
    lidar = settings.lidar or (drive and drive.scans)
    calib = settings.calib or (drive and drive.calib)
    if not lidar:
        if settings.calib:
            raise InputError("--calib needs scans. Give their folder with --lidar.")
        log.info("%s has no LiDAR scans, so its tracks get no depth.", source.name)
        return
    if source.live:
        raise InputError("--lidar holds recorded scans. Give it with a video or with images.")
    scans = list_scans(lidar)
    if not scans and settings.lidar:
        raise InputError(
            f"--lidar {lidar} holds no scans. It needs .bin, .pcd or .npy files, each named by "
            "its frame's number or its time."
        )
    if not calib:
        raise InputError(
            f"No calibration was found for the scans in {lidar}. Give it with --calib, or track "
            "without depth: --set depth.method=off."
        )
    source.calibration = read_source_calibration(calib, source)
    images = source if isinstance(source, ImageSequence) else None
    paths = dict(zip(images.numbers, images.paths, strict=True)) if images else {}
    source.lidar = Pairing(scans, paths, settings.depth, calib)


def read_source_calibration(path: Path, source: Source) -> Calibration:
    """Read the calibration of the source's camera, scaled to the size of its frames."""
    camera = source.drive.camera if isinstance(source, KittiSource) else 2
    calibration = read_calibration(path, camera)
    if source.size is None or calibration.size in (None, source.size):
        return calibration
    if (unrectified := read_calibration(path, camera, rectified=False)).size == source.size:
        return unrectified
    (height, width), (stated_height, stated_width) = source.size, calibration.size or source.size
    if max(abs(height - stated_height), abs(width - stated_width)) <= 1:
        return calibration  # a video's odd row or column was cut off or padded
    if abs(height * stated_width / (width * stated_height) - 1) > 0.01:
        raise InputError(
            f"{path} is for images of {stated_width}x{stated_height}, but {source.name} has "
            f"{width}x{height}. Give this camera's calibration."
        )
    log.info("Scaling the calibration from %d to %d pixels wide.", stated_width, width)
    return calibration.resized(source.size)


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
