"""A KITTI recording: a raw drive, or a sequence of the tracking, odometry or object set."""

import logging
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from statistics import median

from edgetrack.errors import InputError
from edgetrack.formats.sensors.timestamps import file_number, file_times
from edgetrack.sources.base import same_file
from edgetrack.sources.images import ImageSequence

log = logging.getLogger(__name__)

_FRAME_RATE = 10.0
_RAW_DRIVE = "*_drive_[0-9][0-9][0-9][0-9]_*"
_CAMERAS = {"image_02": 2, "image_2": 2, "image_03": 3, "image_3": 3}
_CAMERAS |= {"image_00": 0, "image_0": 0, "image_01": 1, "image_1": 1}


@dataclass(frozen=True)
class Drive:
    """The paths of a recording's parts. A part that does not exist is None."""

    name: str
    folder: Path
    images: Path
    camera: int
    scans: Path | None
    calib: Path | None
    oxts: Path | None


class KittiSource(ImageSequence):
    """Frame N is the image numbered N - 1, as in KITTI's labels, even if some are missing."""

    def __init__(self, drive: Drive, fps: float | None = None) -> None:
        super().__init__(drive.images, fps or _FRAME_RATE)
        self.name, self.drive = drive.name, drive
        numbers = [file_number(path) for path in self.paths]
        self.numbers = [number + 1 for number in numbers if number is not None]
        if len(set(self.numbers)) < len(self.paths):
            raise InputError(f"{drive.images}: each image needs a number of its own in its name.")
        self._times = [(number - self.numbers[0]) / self.frame_rate for number in self.numbers]
        if not fps and len(stamps := self._read_timestamps()) > 1:
            self._times = [float(stamp - stamps[0]) for stamp in stamps]
            steps = pairwise(zip(self.numbers, self._times, strict=True))
            self.frame_rate = round(median((b[0] - a[0]) / (b[1] - a[1]) for a, b in steps), 3)
        self.length_s = self._times[-1] + self.period_s

    def _read_timestamps(self) -> list[Decimal]:
        odometry = self.drive.folder / "times.txt"
        listed = file_times(self.paths, odometry if odometry.is_file() else None) or []
        stamps = [stamp for stamp in listed if stamp is not None]
        if len(stamps) < len(listed) or any(a >= b for a, b in pairwise(stamps)):
            log.warning("%s: times are missing or out of order; assuming 10 FPS.", self.name)
            return []
        return stamps

    def reads(self, path: Path) -> bool:
        times = [*self.drive.folder.glob("*/timestamps.txt"), self.drive.folder / "times.txt"]
        parts = [*times, *filter(None, [self.drive.calib, self.drive.oxts])]
        return super().reads(path) or any(same_file(path, file) for file in parts)


def find_drive(path: Path, sequence: str | None = None) -> Drive | None:
    """The recording in a folder, or None if the folder is not laid out as KITTI's are."""
    if not path.is_dir():
        return None
    camera = next((name for name in _CAMERAS if (path / name).is_dir()), None)
    if camera is None:
        return _find_in_subfolders(path, sequence)
    name, images = path.resolve().name, path / camera
    if (images / "data").is_dir():  # a raw drive
        images, scans = images / "data", _existing(path / "velodyne_points")
        calib, oxts = _raw_calibration(path), _existing(path / "oxts")
    elif sequences := [f for f in images.iterdir() if f.is_dir() and f.name.isdecimal()]:
        name = _choose_sequence(path, sequences, sequence).name
        images, scans = images / name, _existing(path / "velodyne" / name)
        calib, oxts = (_existing(path / part / f"{name}.txt") for part in ("calib", "oxts"))
    else:  # An odometry sequence has one calibration, and the object set has one for each image.
        scans = _existing(path / "velodyne")
        calib, oxts = _existing(path / "calib.txt", path / "calib"), None
    return Drive(name, path, images, _CAMERAS[camera], scans, calib, oxts)


def _find_in_subfolders(path: Path, sequence: str | None) -> Drive | None:
    """Search a data set's root, or a folder of raw days, drives or odometry sequences."""
    for split in ("training", "testing"):
        if drive := find_drive(path / split, sequence):
            return drive
    patterns = [_RAW_DRIVE, f"[0-9][0-9][0-9][0-9]_*/{_RAW_DRIVE}", "sequences/[0-9][0-9]"]
    if path.resolve().name == "sequences":
        patterns.append("[0-9][0-9]")
    drives = [found for pattern in patterns for found in path.glob(pattern) if found.is_dir()]
    return find_drive(_choose_sequence(path, drives, sequence)) if drives else None


def _raw_calibration(drive: Path) -> Path | None:
    folders = (drive, drive / "calib", drive.absolute().parent, drive.resolve().parent)
    names = ("calib_cam_to_cam.txt", "calib_velo_to_cam.txt")
    file = _existing(*(folder / name for name in names for folder in folders))
    return file.parent if file else _existing(drive / "calib.txt")


def _existing(*paths: Path) -> Path | None:
    """The first of the paths that exists."""
    return next((path for path in paths if path.exists()), None)


def _choose_sequence(root: Path, folders: list[Path], sequence: str | None) -> Path:
    """Pick a folder by `sequence`: its name, or its number with or without leading zeros."""
    chosen = folders
    if sequence is not None:
        number = int(sequence) if sequence.isdecimal() else -1
        chosen = [f for f in folders if f.name == sequence or file_number(f) == number]
    if len(chosen) == 1:
        return chosen[0]
    names = sorted(folder.name for folder in chosen or folders)
    listed = ", ".join(names) if len(names) <= 6 else f"{names[0]} to {names[-1]}"
    cause = "holds several sequences" if chosen else f"has no sequence {sequence}"
    raise InputError(f"{root} {cause}. Choose one with --sequence: {listed}.")
