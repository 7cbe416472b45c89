"""A detection checkpoint as an ONNX graph that takes any batch, height and width."""

from typing import Any

import numpy as np
from onnx import TensorProto, helper

from engines.checkpoint.archive import Checkpoint, refusing
from engines.checkpoint.graph import Features, Graph, Layer
from engines.checkpoint.layers import RULES, detect
from engines.checkpoint.metadata import OPSET, describe
from engines.checkpoint.records import UnknownModelError

_IR_VERSION = 8  # the one that goes with the opset; older runtimes refuse onnx's newest
_INPUT, _OUTPUT = "images", "output0"


def to_onnx(checkpoint: Checkpoint) -> bytes:
    """Raises UnknownModelError for a model that has anything but the known layers."""
    # Weights that overflow are refused when they are written.
    with refusing(checkpoint.path), np.errstate(all="ignore"):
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

    design = model.setting("yaml", dict, {})
    channels = design.get("channels", 3)
    model.require(type(channels) is int and channels > 0)
    maps = [Features(_INPUT, channels, 1)]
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
    keys = describe(
        checkpoint,
        channels=channels,
        classes=output.classes,
        stride=int(max(each.stride for each in scales)),
        end_to_end=output.end_to_end,
    )
    helper.set_model_props(written, keys)
    return written


def _inputs(layer: Layer, maps: list[Features]) -> Any:
    """What the layer reads: one earlier layer's map, or a list. `maps` begins with the picture."""

    def earlier(index: Any) -> Features:
        layer.require(
            type(index) is int and (index == -1 or 1 - len(maps) <= index < len(maps) - 1)
        )
        return maps[index if index < 0 else index + 1]

    origin = layer.setting("f", int | list | tuple)
    if isinstance(origin, int):
        return earlier(origin)
    layer.require(0 < len(origin) <= 16)
    return [earlier(index) for index in origin]
