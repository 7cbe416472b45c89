"""What an export says about its model, under Ultralytics' keys."""

from typing import Any

from engines.checkpoint.archive import Checkpoint
from engines.checkpoint.records import Record, UnknownModelError

OPSET = 17  # the newest that every supported TensorRT parses
_DEFAULT_SIDE = 640
_MAX_NAMES_LENGTH = 1 << 22
_LICENSE = "AGPL-3.0 License (https://ultralytics.com/license)"


def class_names(model: Record) -> dict[int, str]:
    """Empty if the model has none."""
    names = model.get("names") or {}
    if not isinstance(names, dict | list):
        raise UnknownModelError("class names of another kind")
    found, length = {}, 0
    for number, name in names.items() if isinstance(names, dict) else enumerate(names):
        if not (str(number)[:9].isdecimal() and isinstance(name, str | int | float)):
            raise UnknownModelError("class names of another kind")
        found[int(str(number)[:9])] = text = str(name)
        length += len(text)
        if length > _MAX_NAMES_LENGTH:
            raise UnknownModelError("class names of another kind")
    return found


def describe(
    checkpoint: Checkpoint, *, channels: int, classes: int, stride: int, end_to_end: bool
) -> dict[str, str]:
    model, trained = checkpoint.model, checkpoint.get("train_args")
    design = _text(_entry(model.get("yaml"), "yaml_file"), checkpoint.path.name)
    design = design.replace("\\", "/").rpartition("/")[2].rpartition(".")[0].replace("yolo", "YOLO")
    data = _text(_entry(trained, "data"), "")
    arguments: dict[str, Any] = {
        "data": None,
        "batch": 1,
        "fraction": 1.0,
        "quantize": None,
        "nms": None,
    }
    arguments |= {"dynamic": True, "simplify": False, "opset": OPSET}
    keys = {
        "description": f"Ultralytics {design} model {data and f'trained on {data}'}",
        "author": "Ultralytics",
        "date": _text(checkpoint.get("date"), ""),
        "version": _text(checkpoint.get("version"), ""),
        "license": _LICENSE,
        "docs": "https://docs.ultralytics.com",
        "stride": stride,
        "task": "detect",
        "head": "Detect",
        "batch": 1,
        "imgsz": [-(-side // stride) * stride for side in _sides(_entry(trained, "imgsz"))],
        "names": class_names(model) or {number: f"class{number}" for number in range(classes)},
        "args": arguments,
        "channels": channels,
        "end2end": end_to_end,
    }
    return {key: str(value).encode(errors="replace").decode() for key, value in keys.items()}


def _sides(imgsz: Any) -> tuple[int, int]:
    """The height and width that the model was trained at."""
    match imgsz:
        case None:
            return _DEFAULT_SIDE, _DEFAULT_SIDE
        case int(side) | [int(side)]:
            return side, side
        case [int(height), int(width)]:
            return height, width
    raise UnknownModelError("a training size of another kind")


def _entry(table: Any, key: str) -> Any:
    return table.get(key) if isinstance(table, dict | Record) else None


def _text(value: Any, default: str) -> str:
    return value[:500] if isinstance(value, str) else default
