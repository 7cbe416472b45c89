"""Finding a source's scans and calibration, and which scan belongs to each frame."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.sensors.calibration import calibration_files, read_calibration
from edgetrack.formats.sensors.point_cloud import SUFFIXES
from edgetrack.settings.model import DepthSettings, SourceSettings
from edgetrack.sources.base import Source, same_file
from edgetrack.sources.images import ImageSequence
from edgetrack.sources.kitti import KittiSource
from edgetrack.sources.lidar.stamps import TimedFiles, file_number, file_times
from fusion.calibration import Calibration

log = logging.getLogger(__name__)

_CLOCK_S = 10**6  # a later time is a clock's, not one counted from the recording's start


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
    # Notes, and copies in a second format, may lie among the scans.
    kinds = Counter(file.suffix.lower() for file in files)
    usual = max(SUFFIXES, key=lambda suffix: kinds[suffix] * (0.01 if suffix == ".txt" else 1))
    by_stem = {f.stem: f for f in sorted(files, key=lambda f: f.suffix.lower() == usual)}
    scans = [f for f in by_stem.values() if usual == ".txt" or f.suffix.lower() != ".txt"]
    return sorted(scans, key=lambda file: (file_number(file), len(file.name), file.name))


class Pairing:
    """`images` are the frames' files by frame number; a video has none."""

    def __init__(
        self, scans: list[Path], images: Mapping[int, Path], settings: DepthSettings
    ) -> None:
        self.scans, self._images = scans, images
        self._timed_scans, self._offset_s = TimedFiles(scans), Decimal(str(settings.time_offset_s))
        self._image_times = _times_by_frame(images) if self._timed_scans.times else {}
        self._numbered = {file_number(scan) or 0: scan for scan in scans}

        counted = len(self._numbered) == len(scans) and max(self._numbered, default=0) < 10**8
        named_by_time = bool(self._timed_scans.times) and ("." in scans[0].stem or not counted)
        self._gap_s = settings.max_gap_s or 0.55 * _period_s(self._timed_scans, not named_by_time)
        self._by_time = named_by_time or any(map(self._nearest, self._image_times.values()))
        if not self._by_time and not counted:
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
        if len(self.scans) == len(self._images) == 1:
            return self.scans[0]
        if self._by_time and self._image_times:
            return self._nearest(self._image_times.get(frame))
        if self._by_time:
            first = self._timed_scans.times[0]
            return self._nearest((first if first > _CLOCK_S else 0) + Decimal(time_s))
        if self._first is not None:
            return self._numbered.get(self._first + frame - 1)
        number = file_number(self._images[frame])
        return None if number is None else self._numbered.get(number)

    def _nearest(self, time: Decimal | None) -> Path | None:
        return (
            None if time is None else self._timed_scans.nearest(time - self._offset_s, self._gap_s)
        )


def _times_by_frame(images: Mapping[int, Path]) -> dict[int, Decimal | None]:
    times = file_times(list(images.values()))
    return dict(zip(images, times, strict=True)) if times else {}


def _period_s(scans: TimedFiles, numbered: bool) -> float:
    """The time from one sweep to the next, which missing files must not lengthen."""
    periods = []
    timed = zip(scans.times, scans.files, strict=True)
    for (earlier, one), (later, other) in pairwise(timed):
        sweeps = (file_number(other) or 0) - (file_number(one) or 0) if numbered else 1
        periods.append(float(later - earlier) / max(sweeps, 1))
    return sorted(periods)[len(periods) // 4] if periods else 0.1


@dataclass(frozen=True)
class LidarFiles:
    calib: Path
    pairing: Pairing

    def reads(self, path: Path) -> bool:
        scans = self.pairing.scans
        files = [*calibration_files(self.calib), *scans]
        files += [scan.with_name("timestamps.txt") for scan in scans[:1]]
        return path.exists() and any(same_file(path, file) for file in files)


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
    source.calibration = fitted_calibration(calib, source)
    source.lidar = LidarFiles(calib, Pairing(scans, _images(source), settings.depth))


def _images(source: Source) -> dict[int, Path]:
    """The frames' files, by frame number."""
    if isinstance(source, KittiSource):
        return dict(zip(source.numbers, source.paths, strict=True))
    return dict(enumerate(source.paths, 1)) if isinstance(source, ImageSequence) else {}


def fitted_calibration(path: Path, source: Source) -> Calibration:
    """The calibration for the source's camera and the size of its frames."""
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
