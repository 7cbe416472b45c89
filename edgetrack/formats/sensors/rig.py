"""The calibration YAML for rigs other than KITTI's."""

from pathlib import Path
from typing import Any

import numpy as np

from edgetrack.errors import suggestion
from edgetrack.formats.yaml_file import read_yaml
from fusion.calibration import Calibration, as_pose, as_projection, as_rotation, as_vector
from fusion.errors import FusionError

VERSION = 1
# Whether each of the lens models, by OpenCV's and ROS's names, is a fisheye.
_MODELS = {
    "pinhole": False,
    "plumb_bob": False,
    "rational_polynomial": False,
    "fisheye": True,
    "equidistant": True,
}


def read_rig(path: Path) -> Calibration:
    top = _section(read_yaml(path), "", "version", "camera", "lidar_to_camera")
    if top.get("version", VERSION) not in (VERSION, str(VERSION)):
        raise FusionError(f"this release reads version {VERSION} only. Upgrade edgetrack.")
    keys = ("width", "height", "matrix", "model", "distortion")
    camera = _section(_required(top, "camera"), "camera.", *keys)
    model = str(camera.get("model", "pinhole")).lower()
    if model not in _MODELS:
        raise FusionError(f"unknown camera.model {model[:30]!r}. {suggestion(model, _MODELS)}")
    calibration = Calibration(
        as_projection(_required(camera, "camera.matrix"), "camera.matrix"),
        _pose(_required(top, "lidar_to_camera")),
        camera.get("distortion", ()),
        _MODELS[model],
        _size(camera),
    )
    # YAML splits [-0,3, 0,1] into four whole numbers, which is a valid count.
    if calibration.distortion.any() and not (calibration.distortion % 1).any():
        raise FusionError("camera.distortion has whole numbers only. Write decimals with a point.")
    return calibration


def rig_text(calibration: Calibration) -> str:
    def row(values: np.ndarray) -> str:
        return f"[{', '.join(f'{value:.10g}' for value in values)}]"

    def rows(matrix: np.ndarray) -> str:
        return "".join(f"\n    - {row(values)}" for values in matrix)

    projection, pose = calibration.projection, calibration.lidar_to_camera
    lines = [f"version: {VERSION}", "camera:"]
    if calibration.size:
        lines += [f"  width: {calibration.size[1]}", f"  height: {calibration.size[0]}"]
    lines.append(f"  matrix:{rows(projection if projection[:, 3].any() else projection[:, :3])}")
    if calibration.distorted:
        lines.append(f"  model: {'fisheye' if calibration.fisheye else 'pinhole'}")
        lines.append(
            f"  distortion: {row(calibration.distortion[: 4 if calibration.fisheye else 8])}"
        )
    lines += ["lidar_to_camera:", f"  rotation:{rows(pose[:3, :3])}"]
    return "\n".join([*lines, f"  translation: {row(pose[:3, 3])}", ""])


def _section(data: Any, prefix: str, *known: str) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise FusionError(f"{prefix.rstrip('.') or 'the file'} must hold {', '.join(known)}.")
    section = {str(key).strip().lower(): value for key, value in data.items()}
    for key in section:
        if key not in known:
            raise FusionError(f"unknown key {prefix + key[:30]!r}. {suggestion(key, known)}")
    return {key: value for key, value in section.items() if value is not None}


def _required(section: dict[str, Any], name: str) -> Any:
    if (value := section.get(name.rpartition(".")[2])) is None:
        raise FusionError(f"the key {name} is missing. Add it.")
    return value


def _size(camera: dict[str, Any]) -> tuple[int, int] | None:
    if "width" not in camera and "height" not in camera:
        return None
    sides = [_required(camera, "camera.height"), _required(camera, "camera.width")]
    height, width = as_vector(sides, "camera.height with camera.width", 2)
    if min(height, width) < 1:
        raise FusionError("camera.width and camera.height must be the images' size in pixels.")
    return round(height), round(width)


def _pose(data: Any) -> np.ndarray:
    name = "lidar_to_camera"
    if isinstance(data, list):
        return as_pose(data, name)
    section = _section(data, f"{name}.", "rotation", "quaternion", "translation")
    pose = np.eye(4)
    pose[:3, 3] = as_vector(_required(section, f"{name}.translation"), f"{name}.translation", 3)
    if "quaternion" not in section:
        pose[:3, :3] = as_rotation(_required(section, f"{name}.rotation"), f"{name}.rotation")
        return pose
    if "rotation" in section:
        raise FusionError(f"{name} has both a rotation and a quaternion. Keep one.")
    quaternion = as_vector(section["quaternion"], f"{name}.quaternion", 4)
    if abs(np.linalg.norm(quaternion) - 1) > 0.02:
        raise FusionError(f"{name}.quaternion must be x, y, z, w, of length 1.")

    from scipy.spatial.transform import Rotation

    pose[:3, :3] = Rotation.from_quat(quaternion).as_matrix()
    return pose
