"""The node's parameters. They win over the flags, and those over the settings file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

from edgetrack.errors import InputError, suggestion
from edgetrack.flags import DETECTOR, ROS_FLAGS
from edgetrack.settings import Settings, load_settings

MODES = {"2d": "boxes:PlanarMode", "3d": "boxes:SpatialMode", "camera": "camera:CameraMode"}
_OF_EVERY_NODE = {"use_sim_time", "start_type_description_service"}
_DESCRIPTIONS = {name: text for name, (_, _, text) in ROS_FLAGS.items()} | {
    "fps": "The input's usual rate.",
    "compressed": "Read CompressedImage.",
    "rectified": "The images are rectified. Default: if the topic's name has 'rect'.",
    "reliable": "Subscribe reliably, not best-effort.",
}
# The parameters that only some modes use.
_ONLY_IN = {
    "3d: ": {"max_dist_3d"},
    "2d and camera: ": {"iou_threshold", "counts", "events", "history", "mqtt"},
    "camera: ": {*DETECTOR, "blur", "calib", "detect_every", "compressed", "rectified"}
    - {"classes", "conf"},
}


@dataclass(frozen=True)
class Parameters:
    mode: str
    settings: Settings
    max_dist_3d: float | None
    compressed: bool | None
    rectified: bool | None
    reliable: bool | None
    source_name: str


def declare(node: Any, flags: Mapping[str, Any], assignments: Sequence[str] | None) -> Parameters:
    """`node` must have declared its overrides by itself, so that a mistyped name is noticed."""
    given = {name: found.value for name, found in node.get_parameters_by_prefix("").items()}
    for name in given.keys() - _DESCRIPTIONS.keys() - _OF_EVERY_NODE:
        if not name.startswith("qos_overrides."):
            hint = suggestion(name, _DESCRIPTIONS)
            node.get_logger().warning(f"Unknown parameter '{name}'. {hint}")

    values = {}
    for name, text in _DESCRIPTIONS.items():
        if name in given:
            node.undeclare_parameter(name)
        value = given.get(name)
        if value in (None, ""):  # an empty launch argument
            value = flags.get(name, "2d" if name == "mode" else None)
        description = next((modes for modes in _ONLY_IN if name in _ONLY_IN[modes]), "") + text
        # Typed by their use: ROS would refuse `max_dist_3d:=5` for lacking a decimal point.
        about = ParameterDescriptor(description=description, read_only=True, dynamic_typing=True)
        node.declare_parameter(name, value, about, ignore_override=True)
        values[name] = value

    if (mode := str(values.pop("mode")).lower()) not in MODES:
        raise InputError(f"Unknown mode '{mode}'. Choose from: {', '.join(MODES)}.")
    reach = values.pop("max_dist_3d")
    if reach is not None and (type(reach) not in (int, float) or not 0 < reach <= 1e6):
        raise InputError(f"max_dist_3d must be a positive number of metres, not {reach!r}.")
    switches = {name: values.pop(name) for name in ("compressed", "rectified", "reliable")}
    for name, value in switches.items():
        if not isinstance(value, bool | None):
            raise InputError(f"{name} must be true or false, not {value!r}.")
    config, source_name = values.pop("config"), str(values.pop("source_name") or "")
    config = None if config is None else Path(str(config)).expanduser()
    settings = load_settings(config, assignments, values)  # those that are left are settings
    if settings.refine:
        raise InputError("refine is for recordings. The ROS node is live.")
    if settings.identities:
        raise InputError("identities is for runs on cameras and files. The ROS node has none.")
    return Parameters(mode, settings, reach, source_name=source_name, **switches)
