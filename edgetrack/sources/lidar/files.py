"""Finding a source's scans and calibration, and attaching them to the source."""

import logging
from collections import Counter
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.sensors.calibration import calibration_files, read_calibration
from edgetrack.formats.sensors.point_cloud import SUFFIXES
from edgetrack.formats.sensors.timestamps import file_number
from edgetrack.settings.model import DepthSettings, SourceSettings
from edgetrack.sources.base import Source, same_file
from edgetrack.sources.images import ImageSequence
from edgetrack.sources.kitti import KittiSource
from edgetrack.sources.lidar.stamps import Pairing
from fusion.calibration import Calibration

log = logging.getLogger(__name__)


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


class _LidarFiles(Pairing):
    def __init__(
        self, calib: Path, scans: list[Path], source: Source, settings: DepthSettings
    ) -> None:
        super().__init__(scans, _image_paths(source), settings)
        self.calib = calib

    def reads(self, path: Path) -> bool:
        files = [*calibration_files(self.calib), *self.scans]
        files += [scan.with_name("timestamps.txt") for scan in self.scans[:1]]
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
    source.calibration = read_source_calibration(calib, source)
    source.lidar = _LidarFiles(calib, scans, source, settings.depth)


def _image_paths(source: Source) -> dict[int, Path]:
    """The frames' files, by frame number."""
    if isinstance(source, KittiSource):
        return dict(zip(source.numbers, source.paths, strict=True))
    return dict(enumerate(source.paths, 1)) if isinstance(source, ImageSequence) else {}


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
