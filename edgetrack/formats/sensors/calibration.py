"""Calibration files: every KITTI variant, and the files of other rigs."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edgetrack.errors import InputError
from edgetrack.formats.sensors.other_tools import image_size, make_pose
from edgetrack.formats.sensors.rig import is_rig_file, read_rig, referenced_files, rig_text
from edgetrack.formats.sensors.timestamps import numbered_files
from edgetrack.formats.text import read_text
from fusion.calibration import (
    Calibration,
    FusionError,
    as_pose,
    as_projection,
    as_rotation,
    as_vector,
)

MAX_BYTES = 1_000_000
_RAW_CAMERAS, _RAW_LIDAR = "calib_cam_to_cam.txt", "calib_velo_to_cam.txt"
_RAW_IMU = "calib_imu_to_velo.txt"
_RECTIFICATION = ("R0_rect", "R_rect", "R_rect_00")
_LIDAR = ("Tr_velo_to_cam", "Tr_velo_cam")
_IMU = ("Tr_imu_to_velo", "Tr_imu_velo")
_KEY = re.compile(r"([A-Za-z]\w*)\s*[:=]?(.*)")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def read_calibration(
    path: str | os.PathLike[str], camera: int = 2, rectified: bool = True
) -> Calibration:
    """Read a KITTI file, a folder of them, our YAML, or a file of OpenCV's, ROS's or Autoware's.

    `camera` picks among KITTI's four. `rectified=False` is for its raw `extract` drives.
    """
    path = Path(path)
    try:
        if is_rig_file(path):
            return read_rig(path)
        return _from_kitti(_kitti_entries(path), camera, rectified)
    except FusionError as error:
        raise InputError(f"{path}: {error}") from None


def calibration_files(path: Path) -> list[Path]:
    """Every file that the calibration at `path` may be read from."""
    if path.is_dir():
        return [*path.glob("calib_*_to_*.txt"), *numbered_files(path)]
    others = referenced_files(path) if is_rig_file(path) else path.parent.glob("calib_*_to_*.txt")
    return [path, *others]


def calibration_text(calibration: Calibration, target: Path, original: Path) -> str:
    """What to write to `target`: YAML, or KITTI text with `original`'s other matrices kept."""
    if target.suffix.lower() in (".yaml", ".yml"):
        return rig_text(calibration)
    if calibration.distorted:
        raise InputError(f"{target}: KITTI's format has no distortion. End the name in .yaml.")
    try:
        matrices = _kitti_matrices(calibration, original)
    except FusionError as error:  # in a key that was not parsed when the file was read
        raise InputError(f"{original}: {error}") from None
    return "".join(
        f"{key}: {' '.join(f'{value:.12e}' for value in np.ravel(matrix))}\n"
        for key, matrix in matrices.items()
    )


def _kitti_matrices(calibration: Calibration, original: Path) -> dict[str, ArrayLike]:
    entries = _KittiEntries() if is_rig_file(original) else _kitti_entries(original)
    rectification = entries.rectification() if entries.find(*_RECTIFICATION) else np.eye(4)
    matrices: dict[str, ArrayLike] = {}
    for camera in range(4):
        key = entries.find(f"P{camera}", f"P_rect_0{camera}")
        matrices[f"P{camera}"] = entries.numbers(key) if key else calibration.projection
    matrices["R0_rect"] = rectification[:3, :3]
    matrices["Tr_velo_to_cam"] = np.linalg.solve(rectification, calibration.lidar_to_camera)[:3]
    if calibration.imu_to_lidar is not None:
        matrices["Tr_imu_to_velo"] = calibration.imu_to_lidar[:3]
    for camera in range(4):  # without its size, a matrix could not be scaled to smaller frames
        size = calibration.size if is_rig_file(original) else entries.size(f"S_rect_0{camera}")
        if size:
            matrices[f"S_rect_0{camera}"] = size[::-1]
    return matrices


class _KittiEntries:
    """The keys and values of KITTI calibration files. Values are parsed only when needed."""

    def __init__(self, *paths: Path) -> None:
        self._values: dict[str, list[list[str]]] = {}  # by key: each occurrence's lines
        for path in paths:
            self.read(path)

    def read(self, path: Path, prefix: str = "") -> None:
        lines: list[str] = []
        for line in read_text(path, MAX_BYTES).split("\n"):
            # A spreadsheet leaves quotes and separators around its cells.
            line = re.sub(",?[\"'],?", " ", line.partition("#")[0]).strip().lstrip(",;").strip()
            if match := _KEY.fullmatch(line):
                lines = [match[2]]
                self._values.setdefault((prefix + match[1]).lower(), []).append(lines)
            elif re.match(r"[-+.\d\[\u2212]", line):  # a matrix written over several lines
                lines.append(line)

    def find(self, *spellings: str) -> str | None:
        return next((key for key in spellings if key.lower() in self._values), None)

    def require(self, *spellings: str) -> str:
        if key := self.find(*spellings):
            return key
        others = f" (or {', '.join(spellings[1:])})" if spellings[1:] else ""
        raise FusionError(
            f"the key {spellings[0]}{others} is missing. Give a whole KITTI calibration, or a "
            "file whose name ends in .yaml, .xml or .json."
        )

    def numbers(self, key: str) -> list[float]:
        first, *others = (
            [number for line in lines for number in _parse_numbers(line, key)]
            for lines in self._values[self.require(key).lower()]
        )
        if any(other != first for other in others):
            raise FusionError(f"{key} is given twice, with different numbers. Keep one.")
        return first

    def pose(self, rotation: str, translation: str) -> np.ndarray:
        matrix = as_rotation(self.numbers(rotation), rotation)
        return make_pose(matrix, as_vector(self.numbers(translation), translation, 3))

    def rectification(self) -> np.ndarray:
        key = self.require(*_RECTIFICATION)
        return make_pose(as_rotation(self.numbers(key), key))

    def size(self, key: str) -> tuple[int, int] | None:
        return image_size(self.numbers(key), key) if self.find(key) else None


def _parse_numbers(line: str, key: str) -> list[float]:
    line = re.sub(r"[\[\];]", " ", line.replace("\u2212", "-"))
    words = [word.strip(",") for word in line.split()]
    # Guess whether commas are decimal marks. A wrong guess gives a wrong count, which is refused.
    if "." not in line and all(word.count(",") <= 1 for word in words):
        words = [word.replace(",", ".") for word in words]
    words = [part for word in words for part in word.split(",") if part]
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise FusionError(f"{key} holds {word[:30]!r}, which is not a number.")
    return [float(word) for word in words]


def _kitti_entries(path: Path) -> _KittiEntries:
    """The raw set splits a calibration over three files. Given one, this reads all of them."""
    if path.is_dir():
        return _folder_entries(path)
    entries = _KittiEntries(path)
    cameras, pose = entries.find("P_rect_02", "P_rect_00"), entries.find("R", "T")
    if cameras and not pose and not entries.find(*_LIDAR):
        entries.read(_existing(path.parent, _RAW_LIDAR))
    elif not pose or cameras or entries.find("P2"):
        return entries
    elif "imu_to_velo" in path.name.lower():  # its keys are the same as the LiDAR's
        return _folder_entries(path.parent)
    else:
        entries.read(_existing(path.parent, _RAW_CAMERAS))
    return _with_imu(entries, path.parent)


def _folder_entries(folder: Path) -> _KittiEntries:
    """A raw day's folder, or one with a file for each image, as the object set has."""
    if (folder / _RAW_CAMERAS).exists() or not (files := numbered_files(folder)):
        entries = _KittiEntries(_existing(folder, _RAW_CAMERAS), _existing(folder, _RAW_LIDAR))
        return _with_imu(entries, folder)
    words = read_text(files[0], MAX_BYTES).split()
    for other in files[1:]:
        if read_text(other, MAX_BYTES).split() != words:
            raise FusionError(
                f"{files[0].name} and {other.name} differ, and a run has one calibration. Choose "
                "a file with --calib, or track without depth: --depth off."
            )
    return _KittiEntries(files[0])


def _with_imu(entries: _KittiEntries, folder: Path) -> _KittiEntries:
    if (folder / _RAW_IMU).is_file():
        entries.read(folder / _RAW_IMU, prefix="imu_")
    return entries


def _existing(folder: Path, name: str) -> Path:
    if not (folder / name).exists():
        raise InputError(
            f"{folder / name} is missing. A KITTI raw calibration needs {_RAW_CAMERAS} and "
            f"{_RAW_LIDAR} in one folder."
        )
    return folder / name


def _from_kitti(entries: _KittiEntries, camera: int, rectified: bool) -> Calibration:
    key = entries.require(f"P{camera}", f"P_rect_0{camera}")
    projection = as_projection(as_vector(entries.numbers(key), key, 12), key)
    if not entries.find(*_LIDAR, "Tr") and (key.startswith("P_rect") or entries.find("R", "T")):
        lidar = entries.pose("R", "T")  # as in the raw set
    else:
        key = entries.require(*_LIDAR, "Tr")
        lidar = as_pose(entries.numbers(key), key)
    imu = _imu_pose(entries)
    if not rectified and entries.find(f"K_0{camera}"):
        return Calibration(
            as_projection(entries.numbers(f"K_0{camera}"), f"K_0{camera}"),
            entries.pose(f"R_0{camera}", f"T_0{camera}") @ lidar,
            as_vector(entries.numbers(f"D_0{camera}"), f"D_0{camera}", 5),
            size=entries.size(f"S_0{camera}"),
            imu_to_lidar=imu,
        )
    # The odometry set's Tr already ends in rectified axes.
    if entries.find(*_RECTIFICATION, *_LIDAR) or not entries.find("Tr"):
        lidar = entries.rectification() @ lidar
    return Calibration(projection, lidar, size=entries.size(f"S_rect_0{camera}"), imu_to_lidar=imu)


def _imu_pose(entries: _KittiEntries) -> np.ndarray | None:
    if key := entries.find(*_IMU):
        return as_pose(entries.numbers(key), key)
    return entries.pose("imu_R", "imu_T") if entries.find("imu_R") else None
