"""The node's parameters. They win over the flags, and those over the settings file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

from edgetrack.errors import InputError, suggestion
from edgetrack.settings import Settings, load_settings
from engines.runtimes import BACKEND_CHOICES

_MODES = ("2d", "3d", "camera")
_OWN = {
    "mode": "2d, 3d or camera",
    "config": "a YAML settings file",
    "max_dist_3d": "3d: the farthest match, in metres",
    "compressed": "camera: read CompressedImage",
    "rectified": "camera: the images are rectified; by default, if the topic's name has 'rect'",
    "reliable": "subscribe reliably, not best-effort",
    "source_name": "the input's name in counts and events; by default, its topic",
}
_SETTINGS = {
    "tracker": "a tracker preset",
    "max_age": "missed messages after which a track ends",
    "min_hits": "matches that confirm a track",
    "iou_threshold": "2d and camera: the least overlap of a match",
    "fps": "the input's usual rate",
    "classes": "track only these classes",
    "conf": "the lowest detection score",
    "model": "camera: a .pt, .onnx or OpenVINO model",
    "model_family": "camera: the model's family, if its file does not show it",
    "engine": "camera: a TensorRT engine",
    "backend": f"camera: {BACKEND_CHOICES}",
    "device": "camera: cpu, cuda or a GPU's number",
    "detector": "camera: yolo or motion",
    "imgsz": "camera: the network's long side",
    "blur": "camera: hide these classes in track_image",
    "calib": "camera: a calibration file, for the LiDAR's pose",
    "detect_every": "camera: detect on every Nth image",
    "counts": "2d and camera: a file for the counts of lines and zones",
    "events": "2d and camera: a file for events",
    "history": "2d and camera: a file that keeps events across runs",
    "mqtt": "2d and camera: a broker to publish events to",
}


@dataclass(frozen=True)
class Parameters:
    mode: str
    settings: Settings
    max_dist_3d: float | None
    compressed: bool
    rectified: bool | None
    reliable: bool
    source_name: str


def declare(node: Any, flags: Mapping[str, Any], assignments: Sequence[str] | None) -> Parameters:
    """`node` must have declared its overrides by itself, so that a mistyped name is noticed."""
    known = _OWN | _SETTINGS
    given = {name: found.value for name, found in node.get_parameters_by_prefix("").items()}
    for name in given.keys() - known.keys() - {"use_sim_time", "start_type_description_service"}:
        if not name.startswith("qos_overrides."):
            node.get_logger().warning(f"Unknown parameter '{name}'. {suggestion(name, known)}")

    values = {}
    for name, description in known.items():
        if name in given:
            node.undeclare_parameter(name)
        value = given.get(name)
        if value in (None, ""):  # an empty launch argument
            value = flags.get(name, "2d" if name == "mode" else None)
        # Typed by their use: ROS would refuse `max_dist_3d:=5` for lacking a decimal point.
        about = ParameterDescriptor(description=description, read_only=True, dynamic_typing=True)
        node.declare_parameter(name, value, about, ignore_override=True)
        values[name] = value

    if (mode := str(values["mode"]).lower()) not in _MODES:
        raise InputError(f"Unknown mode '{mode}'. Choose from: {', '.join(_MODES)}.")
    reach = values["max_dist_3d"]
    if reach is not None and (type(reach) not in (int, float) or not 0 < reach <= 1e6):
        raise InputError(f"max_dist_3d must be a positive number of metres, not {reach!r}.")
    for name in ("compressed", "rectified", "reliable"):
        if not isinstance(values[name], bool | None):
            raise InputError(f"{name} must be true or false, not {values[name]!r}.")
    config = None if values["config"] is None else Path(str(values["config"])).expanduser()
    settings = load_settings(config, assignments, {name: values[name] for name in _SETTINGS})
    if settings.identities:
        raise InputError("identities is for runs on cameras and files. The ROS node has none.")
    return Parameters(
        mode,
        settings,
        reach,
        bool(values["compressed"]),
        values["rectified"],
        bool(values["reliable"]),
        str(values["source_name"] or ""),
    )
