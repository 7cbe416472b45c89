"""Calibration in YAML, JSON, XML or INI: our own YAML, which may refer to other tools' files."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from edgetrack.formats.sensors import other_tools
from edgetrack.formats.sensors.other_tools import Entries, read_section, required
from edgetrack.formats.text import read_text
from edgetrack.formats.yaml_file import MAX_BYTES, clean_pasted_text, parse_yaml
from fusion.calibration import Calibration, FusionError, as_projection

_SUFFIXES = (".yaml", ".yml", ".json", ".xml", ".ini")
_XML = re.compile(r"\s*<")
_INI = re.compile(r"(?im)^\s*\[image\]\s*$")
_YAML = re.compile(r"(?im)^\s*(%YAML|(camera_?matrix|CameraMat|distortion_model)\s*:)")
# OpenCV's first line is not valid YAML, and its tags say nothing that `rows` and `cols` do not.
_OPENCV_MARKS = re.compile(r"(?im)^[ \t]*%YAML.*|!!opencv-[\w-]+")
_LAST_DASHES = re.compile(r"\n---\s*\Z")  # `ros2 topic echo` ends each message so
_INI_KEYS = ("width", "height", "camera matrix", "distortion", "rectification", "projection")

_VERSION = 1
_POSE = "lidar_to_camera"


def is_rig_file(path: Path) -> bool:
    """Whether `read_rig` reads this file, as opposed to KITTI's text format."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    text = read_text(path, MAX_BYTES) if path.is_file() else ""
    return bool(_XML.match(text) or _INI.search(text) or _YAML.search(text))


def _read_document(path: Path) -> Any:
    text = clean_pasted_text(read_text(path, MAX_BYTES)).replace("\u2212", "-")
    if _XML.match(text):
        return _from_xml(text)
    if _INI.search(text):
        return _from_ini(text)
    if text.lstrip().startswith("{"):  # JSON may be indented with tabs, and YAML may not
        text = text.replace("\t", " ")
    return parse_yaml(_LAST_DASHES.sub("", _OPENCV_MARKS.sub("", text)), str(path))


def _from_xml(text: str) -> dict[str, Any]:
    if "<!DOCTYPE" in text:  # its entities can stand for gigabytes
        raise FusionError("OpenCV's XML has no DOCTYPE. Check that it is the right file.")
    try:
        root = ElementTree.fromstring(re.sub(r"<\?xml[^>]*>", "", text, count=1))
    except ElementTree.ParseError as error:
        raise FusionError(f"not valid XML: {error}.") from None
    entries: dict[str, Any] = {}
    for node in root:
        parts = {part.tag: _words(part) for part in node}
        _add_unique(entries, node.tag, parts or _words(node))
    return entries


def _words(node: ElementTree.Element) -> str | list[str]:
    words = (node.text or "").replace('"', " ").split()
    return words[0] if len(words) == 1 else words


def _from_ini(text: str) -> dict[str, Any]:
    """The ost.txt of ROS's camera_calibration: a line with a name, then lines of numbers."""
    entries: dict[str, Any] = {}
    words: list[str] = []
    for line in text.split("\n"):
        line = re.split("[#;]", line)[0].strip()
        if (key := " ".join(line.lower().split())) in _INI_KEYS:
            _add_unique(entries, key, words := [])
        elif re.match(r"[-+.\d]", line):
            words += line.split()
        elif line:
            words = []
    return entries


def _add_unique(entries: dict[str, Any], key: str, value: Any) -> None:
    if key in entries:
        raise FusionError(f"{key[:30]!r} is given twice. Keep one camera in the file.")
    entries[key] = value


def read_rig(path: Path) -> Calibration:
    """Our YAML, or another tool's file that has both the lens and the pose."""
    document = _read_document(path)
    if other_tools.has_lens(entries := Entries(document)):
        lens, pose = other_tools.read_lens(entries), other_tools.read_lidar_pose(entries)
    elif other_tools.sensor_kit_frames(document):
        raise FusionError(
            "it has the sensors' poses, but no lens. Name it as lidar_to_camera.file in a YAML, "
            "with the frames of the LiDAR and the camera (docs/lidar.md)."
        )
    else:
        top = read_section(document, "", "version", "camera", _POSE)
        if top.get("version", _VERSION) not in (_VERSION, str(_VERSION)):
            raise FusionError(f"this release reads version {_VERSION} only. Upgrade edgetrack.")
        lens = _lens(required(top, "camera"), path)
        pose = _pose(required(top, _POSE), path)
    # YAML splits [-0,3, 0,1] into four whole numbers, which is a valid count.
    if lens.distortion.any() and not (lens.distortion % 1).any():
        raise FusionError("the distortion has whole numbers only. Write decimals with a point.")
    return replace(lens, lidar_to_camera=lens.lidar_to_camera @ pose)


def referenced_files(path: Path) -> list[Path]:
    """The other files that a calibration is read from."""
    document = _read_document(path)
    names = map(_file_name, document.values()) if isinstance(document, dict) else ()
    return [path.parent / name for name in names if name]


def rig_text(calibration: Calibration) -> str:
    def row(values: np.ndarray) -> str:
        return f"[{', '.join(f'{value:.10g}' for value in values)}]"

    def rows(matrix: np.ndarray) -> str:
        return "".join(f"\n    - {row(values)}" for values in matrix)

    projection, pose = calibration.projection, calibration.lidar_to_camera
    lines = [f"version: {_VERSION}", "camera:"]
    if calibration.size:
        lines += [f"  width: {calibration.size[1]}", f"  height: {calibration.size[0]}"]
    lines.append(f"  matrix:{rows(projection if projection[:, 3].any() else projection[:, :3])}")
    if calibration.distorted:
        model, terms = ("fisheye", 4) if calibration.fisheye else ("pinhole", 8)
        lines += [f"  model: {model}", f"  distortion: {row(calibration.distortion[:terms])}"]
    lines += ["lidar_to_camera:", f"  rotation:{rows(pose[:3, :3])}"]
    return "\n".join([*lines, f"  translation: {row(pose[:3, 3])}", ""])


def _lens(data: Any, path: Path) -> Calibration:
    if name := _file_name(data):
        camera = read_section(data, "camera.", "file", "rectified")
        if not isinstance(rectified := camera.get("rectified", False), bool):
            raise FusionError("camera.rectified must be true or false.")
        with _referenced_document(path.parent / name) as document:
            return other_tools.read_lens(Entries(document), rectified)
    known = ("width", "height", "matrix", "model", "distortion", "file")
    camera = read_section(data, "camera.", *known)
    size = None
    if "width" in camera or "height" in camera:
        sides = [required(camera, f"camera.{side}") for side in ("width", "height")]
        size = other_tools.image_size(sides, "camera.width with camera.height")
    return Calibration(
        as_projection(required(camera, "camera.matrix"), "camera.matrix"),
        np.eye(4),
        camera.get("distortion", ()),
        other_tools.is_fisheye(camera.get("model", "pinhole"), "camera.model"),
        size,
    )


def _pose(data: Any, path: Path) -> np.ndarray:
    if not (name := _file_name(data)):
        return other_tools.read_pose(data, _POSE)
    section = read_section(data, f"{_POSE}.", "file", "lidar", "camera")
    with _referenced_document(path.parent / name) as document:
        if not other_tools.sensor_kit_frames(document):
            return other_tools.read_lidar_pose(Entries(document))
        lidar, camera = (str(required(section, f"{_POSE}.{key}")) for key in ("lidar", "camera"))
        return other_tools.sensor_kit_pose(document, lidar, camera)


def _file_name(section: Any) -> str | None:
    entries = Entries(section)
    return str(entries[key]) if (key := entries.find("file")) else None


@contextmanager
def _referenced_document(path: Path) -> Iterator[Any]:
    """Read a file that the YAML refers to. Errors in the block get the file's name."""
    try:
        yield _read_document(path)
    except FusionError as error:
        raise FusionError(f"{path.name}: {error}") from None
