"""Rewrites of a graph that make it faster on a CPU and leave its answers as they were."""

import re
from typing import Any

import numpy as np
import openvino as ov
from openvino import opset13 as ops

from engines.base import ModelInfo
from engines.runtimes.box_head import BINS, Branch, Layer

_BOX_BRANCH_END = re.compile(r"(/model\.\d+)/cv2\.(\d)/cv2\.\2\.2/Conv")


class _OtherGraphError(Exception):
    """The graph is not built the way that the rewrite needs."""


def taking_pixels(model: Any, on_cpu: bool) -> Any:
    """The graph with an input of RGB bytes, channels last, in place of planes in 0..1."""
    steps = ov.preprocess.PrePostProcessor(model)
    steps.input().tensor().set_element_type(ov.Type.u8).set_layout(ov.Layout("NHWC"))
    steps.input().model().set_layout(ov.Layout("NCHW"))
    if on_cpu and _scale_first_weights(model, 1 / 255):
        # bf16 holds every byte exactly. By any other type the CPU reorders the picture twice.
        steps.input().preprocess().convert_element_type(ov.Type.bf16)
    else:
        steps.input().preprocess().convert_element_type(ov.Type.f32).scale(255.0)
    return steps.build()


def _scale_first_weights(model: Any, factor: float) -> bool:
    """Whether the input goes to one convolution alone, whose weights now hold the factor."""
    readers = [reader.get_node() for reader in model.input(0).get_target_inputs()]
    try:
        _require(len(readers) == 1)
        weights = _constant(_inputs(readers[0], "Convolution")[1])
        _require(weights.dtype == np.float32)
    except _OtherGraphError:
        return False
    readers[0].input(1).replace_source_output(ops.constant(weights * np.float32(factor)).output(0))
    return True


def cut_box_head(model: Any, info: ModelInfo) -> tuple[Any, list[Branch]]:
    """The graph up to what `box_head.scoring_cells` takes, and the weights that were cut off.

    This knows the head of YOLOv8, 9, 11 and 12 as ONNX exports have it. Any other graph comes back
    whole, with no branches.
    """
    nodes = {node.friendly_name: node for node in model.get_ops()}
    ends = sorted(filter(None, map(_BOX_BRANCH_END.fullmatch, nodes)), key=lambda end: end[2])
    try:
        _require(bool(ends) and info.task == "detect" and not info.end_to_end)
        _require(f"{ends[0][1]}/dfl/conv/Conv" in nodes and model.input(0).shape[0] == 1)
        branches, maps, cells = [], [], 0
        for end in ends:
            last, features = _convolution(nodes[end[0]], size=1)
            second, features = _convolution(_before_silu(features.node), size=3)
            first, features = _convolution(_before_silu(features.node), size=3)
            logits = nodes[end[0].replace("cv2", "cv3")].output(0)
            _require(len(last.biases) == 4 * BINS and logits.shape[1] == len(info.names))
            branches.append(Branch(first, second, last))
            maps += [ops.transpose(each, [0, 2, 3, 1]) for each in (features, logits)]
            cells += logits.shape[2] * logits.shape[3]
        _require(list(model.output(0).shape) == [1, 4 + len(info.names), cells])
    except (_OtherGraphError, KeyError, RuntimeError):  # OpenVINO's, for a shape left open
        return model, []
    return ov.Model(maps, model.get_parameters()), branches


def _before_silu(node: Any) -> Any:
    value, gate = _inputs(node, "Multiply")
    _require(_inputs(gate.node, "Sigmoid") == [value])
    return value.node


def _convolution(node: Any, size: int) -> tuple[Layer, Any]:
    """A plain convolution with a bias: its weights, and what it reads."""
    product, biases = _inputs(node, "Add")
    source, weights = _inputs(product.node, "Convolution")
    shape = product.node.get_attributes()
    _require(list(weights.shape)[2:] == [size, size] and source.element_type == ov.Type.f32)
    _require(shape["strides"] == shape["dilations"] == [1, 1])
    _require(shape["pads_begin"] == shape["pads_end"] == [size // 2] * 2)
    matrix = _constant(weights).transpose(0, 2, 3, 1).reshape(weights.shape[0], -1)
    offsets = _constant(_inputs(biases.node, "Reshape")[0])
    return Layer(np.array(matrix, order="C"), np.array(offsets)), source


def _constant(value: Any) -> np.ndarray:
    _inputs(value.node, "Constant")
    return value.node.data


def _inputs(node: Any, kind: str) -> list[Any]:
    _require(node.get_type_name() == kind)
    return node.input_values()


def _require(holds: bool) -> None:
    if not holds:
        raise _OtherGraphError
