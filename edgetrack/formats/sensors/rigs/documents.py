"""A calibration file as plain data: YAML, OpenCV's YAML, JSON and XML, or ROS's INI text."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from edgetrack.formats.text import read_text
from edgetrack.formats.yaml_file import MAX_BYTES, parse_yaml, unpasted
from fusion.errors import FusionError

_SUFFIXES = (".yaml", ".yml", ".json", ".xml", ".ini")
_XML = re.compile(r"\s*<")
_INI = re.compile(r"(?im)^\s*\[image\]\s*$")
_YAML = re.compile(r"(?im)^\s*(%YAML|(camera_?matrix|CameraMat|distortion_model)\s*:)")
# OpenCV's first line is not valid YAML, and its tags say nothing that `rows` and `cols` do not.
_OPENCV_MARKS = re.compile(r"(?im)^[ \t]*%YAML.*|!!opencv-[\w-]+")
_LAST_DASHES = re.compile(r"\n---\s*\Z")  # `ros2 topic echo` ends each message so
_INI_KEYS = ("width", "height", "camera matrix", "distortion", "rectification", "projection")


def is_document(path: Path) -> bool:
    """Whether a file is one of these, and not KITTI's text."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    text = read_text(path, MAX_BYTES) if path.is_file() else ""
    return bool(_XML.match(text) or _INI.search(text) or _YAML.search(text))


def read_document(path: Path) -> Any:
    text = unpasted(read_text(path, MAX_BYTES)).replace("\u2212", "-")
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
        _add(entries, node.tag, parts or _words(node))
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
            _add(entries, key, words := [])
        elif re.match(r"[-+.\d]", line):
            words += line.split()
        elif line:
            words = []
    return entries


def _add(entries: dict[str, Any], key: str, value: Any) -> None:
    if key in entries:
        raise FusionError(f"{key[:30]!r} is given twice. Keep one camera in the file.")
    entries[key] = value
