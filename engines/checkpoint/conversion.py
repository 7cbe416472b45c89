"""A detection checkpoint as an ONNX graph that takes any batch, height and width."""

from typing import Any

import numpy as np
from onnx import TensorProto, helper

from engines.checkpoint.archive import Checkpoint, class_names, user_errors
from engines.checkpoint.graph import FeatureMap, Graph, Layer
from engines.checkpoint.layers import RULES, detect
from engines.checkpoint.unpickling import Record, UnknownModelError

_IR_VERSION = 8  # the one that goes with the opset; older runtimes refuse onnx's newest
_INPUT, _OUTPUT = "images", "output0"

OPSET = 17  # the newest that every supported TensorRT parses
_DEFAULT_SIDE = 640
_LICENSE = "AGPL-3.0 License (https://ultralytics.com/license)"


def to_onnx(checkpoint: Checkpoint) -> bytes:
    """Raises UnknownModelError for a model that has anything but the known layers."""
    # Weights that overflow are refused when they are written.
    with user_errors(checkpoint.path), np.errstate(all="ignore"):
        return bytes(_model(checkpoint).SerializeToString())


def _model(checkpoint: Checkpoint) -> Any:
    graph = Graph(checkpoint, RULES)
    model = Layer(graph, checkpoint.model)
    if model.kind != "DetectionModel":
        raise UnknownModelError(f"a model of the kind {model.kind}")
    if checkpoint.get("modelopt"):
        raise UnknownModelError("quantised layers")
    layers = model["model"].members()
    model.require(len(layers) > 1)
    *body, head = layers
    if head.kind != "Detect":
        raise UnknownModelError(f"the layer {head.kind}")

    config = model.setting("yaml", dict, {})
    channels = config.get("channels", 3)
    model.require(type(channels) is int and channels > 0)
    maps = [FeatureMap(_INPUT, channels, 1)]
    for layer in body:
        maps.append(layer(_inputs(layer, maps)))
    scales = _inputs(head, maps)
    head.require(isinstance(scales, list) and max(each.stride for each in maps) <= 1024)
    output = detect(head, scales)
    graph.nodes[-1].output[0] = _OUTPUT

    columns = ["boxes", 6] if output.end_to_end else [4 + output.classes, "anchors"]
    source, result = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", *shape])
        for name, shape in ((_INPUT, [channels, "height", "width"]), (_OUTPUT, columns))
    )
    written = helper.make_model(
        helper.make_graph(graph.nodes, "main_graph", [source], [result], graph.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=_IR_VERSION,
        producer_name="edgetrack",
    )
    keys = _metadata(
        checkpoint,
        channels=channels,
        classes=output.classes,
        stride=int(max(each.stride for each in scales)),
        end_to_end=output.end_to_end,
    )
    helper.set_model_props(written, keys)
    return written


def _inputs(layer: Layer, maps: list[FeatureMap]) -> Any:
    """The layer's input: one earlier feature map, or a list. `maps[0]` is the picture."""

    def earlier(index: Any) -> FeatureMap:
        layer.require(
            type(index) is int and (index == -1 or 1 - len(maps) <= index < len(maps) - 1)
        )
        return maps[index if index < 0 else index + 1]

    origin = layer.setting("f", int | list | tuple)
    if isinstance(origin, int):
        return earlier(origin)
    layer.require(0 < len(origin) <= 16)
    return [earlier(index) for index in origin]


def _metadata(
    checkpoint: Checkpoint, *, channels: int, classes: int, stride: int, end_to_end: bool
) -> dict[str, str]:
    """The export's metadata, under Ultralytics' keys."""
    model, trained = checkpoint.model, checkpoint.get("train_args")
    config = _text_or(_get(model.get("yaml"), "yaml_file"), checkpoint.path.name)
    config = config.replace("\\", "/").rpartition("/")[2].rpartition(".")[0].replace("yolo", "YOLO")
    data = _text_or(_get(trained, "data"), "")
    arguments = {"data": None, "batch": 1, "fraction": 1.0, "quantize": None, "nms": None}
    arguments |= {"dynamic": True, "simplify": False, "opset": OPSET}
    keys = {
        "description": f"Ultralytics {config} model {data and f'trained on {data}'}",
        "author": "Ultralytics",
        "date": _text_or(checkpoint.get("date"), ""),
        "version": _text_or(checkpoint.get("version"), ""),
        "license": _LICENSE,
        "docs": "https://docs.ultralytics.com",
        "stride": stride,
        "task": "detect",
        "head": "Detect",
        "batch": 1,
        "imgsz": [-(-side // stride) * stride for side in _training_size(_get(trained, "imgsz"))],
        "names": class_names(model) or {number: f"class{number}" for number in range(classes)},
        "args": arguments,
        "channels": channels,
        "end2end": end_to_end,
    }
    return {key: str(value).encode(errors="replace").decode() for key, value in keys.items()}


def _training_size(imgsz: Any) -> tuple[int, int]:
    """The height and width that the model was trained at."""
    match imgsz:
        case None:
            return _DEFAULT_SIDE, _DEFAULT_SIDE
        case int(side) | [int(side)]:
            return side, side
        case [int(height), int(width)]:
            return height, width
    raise UnknownModelError("a training size of another kind")


def _get(table: Any, key: str) -> Any:
    return table.get(key) if isinstance(table, dict | Record) else None


def _text_or(value: Any, default: str) -> str:
    return value[:500] if isinstance(value, str) else default
