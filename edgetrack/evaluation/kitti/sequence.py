"""Reading one sequence of a KITTI tracking folder: detections, calibration and poses."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.evaluation.benchmark import implied_length, kitti_sequences
from edgetrack.formats.kitti import read_boxes_2d, read_boxes_3d, read_oxts, read_poses
from edgetrack.formats.mot import by_frame
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.sources.base import NO_IMAGE, Frame, Source
from fusion.boxes3d.corners import image_boxes
from fusion.calibration import Calibration
from fusion.ctrv.motion import rotation

FRAME_RATE = 10
IMAGE_SIZE = (1242, 375)
CLASSES = {1: "Pedestrian", 2: "Car", 3: "Cyclist", 4: "Van", 5: "Truck", 6: "Tram", 7: "Misc"}


@dataclass(kw_only=True)
class KittiFrame(Frame):
    camera: np.ndarray  # x1, y1, x2, y2, score as in the file, class
    pose: np.ndarray | None  # 3x4, from this frame's camera axes to fixed ones
    image_size: tuple[int, int]  # the best estimate from the frames up to this one


@dataclass(frozen=True)
class KittiSequence(Source):
    name: str
    length: int
    projection: np.ndarray  # 3x4, from the camera's axes to pixels
    # By frame, from 0: x, y, z, width, length, height, yaw, score, class, and the image box.
    boxes: dict[int, np.ndarray]
    camera: dict[int, np.ndarray]
    poses: np.ndarray  # may cover only the first frames, or none
    image_sizes: dict[int, tuple[int, int]]  # by the frame from which each size is known
    images: Path | None

    frame_rate = FRAME_RATE
    has_pictures = False  # for the trackers

    def frames(self, stop: object = None) -> Iterator[KittiFrame]:
        size, nothing = IMAGE_SIZE, np.empty((0, 6))
        for index in range(self.length):
            size, camera = self.image_sizes.get(index, size), self.camera.get(index, nothing)
            pose = self.poses[index] if index < len(self.poses) else None
            common = index + 1, index / FRAME_RATE, NO_IMAGE
            yield KittiFrame(*common, source=self.name, camera=camera, pose=pose, image_size=size)

    def gaps(self) -> list[str]:
        """What the sequence lacks, in words."""
        sensors = {"3D": self.boxes, "camera": self.camera}
        missing = [f"no {kind} detections" for kind, frames in sensors.items() if not frames]
        if (posed := len(self.poses)) < self.length:
            missing.append(f"no poses from frame {posed}" if posed else "no poses")
        return missing


def list_sequences(dataset: Path) -> dict[str, int | None]:
    """Each sequence's length from the sequence map; without one, those that have detections."""
    folders = [*_class_folders(dataset / "det_3d"), *_class_folders(dataset / "det_2d")]
    names = sorted({path.stem for folder, _ in folders for path in folder.glob("[!.]*.txt")})
    if not names:
        raise InputError(
            f"{dataset} has no recorded detections. Expected det_3d/CLASS/SEQUENCE.txt or "
            "det_2d/CLASS/SEQUENCE.txt, with CLASS such as Car or Pedestrian."
        )
    mapped = any(dataset.glob("evaluate_tracking.seqmap*"))
    return (mapped and kitti_sequences(dataset)) or dict.fromkeys(names)


def read_sequence(dataset: Path, name: str, length: int | None = None) -> KittiSequence:
    calibration = read_calibration(dataset / "calib" / f"{name}.txt")
    boxes = _read_sensor(dataset / "det_3d", name, length, read_boxes_3d, 8)
    camera = _read_sensor(dataset / "det_2d", name, length, read_boxes_2d, 5)
    poses, projection = _read_poses(dataset, name, calibration), calibration.projection
    if length is None:
        known = (frame + 1 for frame in (*boxes, *camera, *range(len(poses))))
        length = implied_length(known, dataset / "det_*/*" / f"{name}.txt", "add a sequence map")
    usual = _default_size(calibration)
    sizes = {0: usual} | _image_sizes(boxes, projection, usual)
    images = folder if (folder := dataset / "image_02" / name).is_dir() else None
    return KittiSequence(name, length, projection, boxes, camera, poses, sizes, images)


def _read_poses(dataset: Path, name: str, calibration: Calibration) -> np.ndarray:
    if (path := dataset / "poses" / f"{name}.txt").exists():
        return read_poses(path)
    if (path := dataset / "oxts" / f"{name}.txt").exists():
        return dead_reckoned(read_oxts(path), calibration, 1 / FRAME_RATE)
    return np.empty((0, 3, 4))


def _class_folders(sensor: Path) -> list[tuple[Path, int]]:
    numbers = {name.lower(): number for number, name in CLASSES.items()}
    folders = [path for path in sorted(sensor.glob("[!._]*")) if any(path.glob("[!.]*.txt"))]
    for folder in folders:
        if folder.name.lower() not in numbers:
            raise InputError(
                f"{folder} is not named after a KITTI class. Move it away, or name it one of "
                f"{', '.join(CLASSES.values())}."
            )
    return [(folder, numbers[folder.name.lower()]) for folder in folders]


def _read_sensor(
    sensor: Path,
    name: str,
    length: int | None,
    read: Callable[[Path, int | None], tuple[np.ndarray, np.ndarray]],
    class_column: int,
) -> dict[int, np.ndarray]:
    """The rows of every class's file, by frame."""
    parts = []
    for folder, number in _class_folders(sensor):
        if (path := folder / f"{name}.txt").exists():
            frames, rows = read(path, length)
            parts.append((frames, np.insert(rows, class_column, number, axis=1)))
    return by_frame(*map(np.concatenate, zip(*parts, strict=True))) if parts else {}


def _default_size(calibration: Calibration) -> tuple[int, int]:
    """KITTI's image size or, for another camera, twice the principal point."""
    if calibration.size:
        return calibration.size[1], calibration.size[0]
    doubled = np.clip(2 * calibration.projection[:2, 2], 2, 1e6)
    if np.allclose(doubled, IMAGE_SIZE, rtol=0.1):
        return IMAGE_SIZE
    return round(doubled[0]), round(doubled[1])


def _image_sizes(
    boxes: dict[int, np.ndarray], projection: np.ndarray, usual_size: tuple[int, int]
) -> dict[int, tuple[int, int]]:
    """Infer the image size, which no file states, from boxes clipped at the image's edge."""
    if not boxes:
        return {}
    frames = np.repeat(list(boxes), [len(rows) for rows in boxes.values()])
    rows, usual = np.concatenate(list(boxes.values())), np.array(usual_size)
    far = rows[:, 11:13]
    with np.errstate(all="ignore"):
        # KITTI's recording days differ by a few pixels; any other value is not an edge.
        clipped = (far == np.round(far)) & (np.abs(far - usual) < 0.05 * usual)
        some = np.flatnonzero(clipped.any(axis=1))
        clipped[some] &= image_boxes(rows[some], projection)[:, 2:] > far[some] + 5
    sizes, size = {}, list(usual_size)
    for row, axis in np.argwhere(clipped).tolist():
        size[axis] = int(far[row, axis]) + 1
        sizes[int(frames[row])] = (size[0], size[1])
    return sizes


def dead_reckoned(
    readings: Mapping[int, np.ndarray], calibration: Calibration, step_s: float
) -> np.ndarray:
    """Camera poses (frames, 3, 4) by dead reckoning on level ground.

    A reading is the forward speed, the yaw rate and the leftward speed. It holds until the next.
    """
    to_camera = calibration.lidar_to_camera
    if calibration.imu_to_lidar is not None:
        to_camera = to_camera @ calibration.imu_to_lidar
    poses, reading = np.empty((1 + max(readings, default=-1), 4, 4)), np.zeros(3)
    pose = np.eye(4)
    for frame in range(len(poses)):
        reading = readings.get(frame, reading)
        if frame:
            ahead, turn, left = np.clip(reading * step_s, -100, 100)
            pose[:2, 3] += pose[:2, :2] @ rotation(turn / 2) @ (ahead, left)
            pose[:2, :2] = pose[:2, :2] @ rotation(turn)
        poses[frame] = pose
    return (to_camera @ poses @ np.linalg.inv(to_camera))[:, :3]
