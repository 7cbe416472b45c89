"""OpenVINO graph passes that speed up a CPU: byte input, a sparse box head, and INT8."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import openvino as ov
from openvino import opset13 as ops

from engines.base import ModelInfo
from engines.runtimes.box_head import BINS, BRANCH_END, Branch, Layer

Ranges = Mapping[str, tuple[float, float]]  # by the name of the node that makes the activation

CALIBRATION_SHAPE = 1, 3, 192, 256  # of the calibration picture, for a model with a dynamic input
# Real objects excite deep layers more than the calibration picture does: up to about this value.
_MIN_RANGE_TOP = 11.0
_KEPT_PERCENTILE = 99.9
_MAX_ERROR = 0.35  # relative to the outputs' standard deviation. YOLOv8n and YOLO11n have 0.2.
# These operations do not change values, so all their inputs must share one quantisation range.
_PASS_THROUGH = {
    *("Concat", "Split", "VariadicSplit", "Slice", "StridedSlice"),
    *("MaxPool", "Interpolate"),
}


class _UnsupportedGraphError(Exception):
    """The graph is not built the way that the rewrite needs."""


def with_byte_input(model: Any, on_cpu: bool) -> Any:
    """The graph with an input of RGB bytes, channels last, in place of planes in 0..1."""
    steps = ov.preprocess.PrePostProcessor(model)
    steps.input().tensor().set_element_type(ov.Type.u8).set_layout(ov.Layout("NHWC"))
    steps.input().model().set_layout(ov.Layout("NCHW"))
    if on_cpu and _scale_first_weights(model, 1 / 255):
        # bf16 holds every byte exactly. With any other type, the CPU reorders the picture twice.
        steps.input().preprocess().convert_element_type(ov.Type.bf16)
    else:
        steps.input().preprocess().convert_element_type(ov.Type.f32).scale(255.0)
    return steps.build()


def _scale_first_weights(model: Any, factor: float) -> bool:
    """Fold `factor` into the first convolution. False unless it alone reads the input."""
    readers = [reader.get_node() for reader in model.input(0).get_target_inputs()]
    try:
        _require(len(readers) == 1)
        weights = _constant(_inputs(readers[0], "Convolution")[1])
        _require(weights.dtype == np.float32)
    except _UnsupportedGraphError:
        return False
    readers[0].input(1).replace_source_output(ops.constant(weights * np.float32(factor)).output(0))
    return True


def cut_box_head(model: Any, info: ModelInfo) -> tuple[Any, list[Branch]]:
    """Remove the box head. Returns the remaining graph and the weights for `scoring_cells`.

    This knows the head of YOLOv8, 9, 11 and 12 as ONNX exports have it. Any other graph comes back
    whole, with no branches.
    """
    nodes = {node.friendly_name: node for node in model.get_ops()}
    ends = sorted(filter(None, map(BRANCH_END.fullmatch, nodes)), key=lambda end: end[2])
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
    except (_UnsupportedGraphError, KeyError, RuntimeError):  # OpenVINO's, for a shape left open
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


def _require(condition: bool) -> None:
    if not condition:
        raise _UnsupportedGraphError


def pattern(seed: int, shape: Sequence[int]) -> np.ndarray:
    """A synthetic calibration picture: overlapping discs, the "dead leaves" model of photographs.

    It is in the network's format: a batch of one, channels first, from 0 to 1.
    """
    random = np.random.RandomState(seed)  # whose numbers are the same in every numpy
    picture = np.full((*shape[2:], 3), 0.45, np.float32)
    radii = random.uniform(70**-2, 4**-2, shape[2] * shape[3] // 70) ** -0.5
    for radius in np.sort(radii)[::-1].astype(int).tolist():
        y, x = random.randint(shape[2]), random.randint(shape[3])
        top, left = max(y - radius, 0), max(x - radius, 0)
        part = picture[top : y + radius, left : x + radius]
        ys, xs = np.ogrid[: len(part), : part.shape[1]]
        inside = (ys + top - y) ** 2 + (xs + left - x) ** 2 < radius**2
        part[inside] = (random.uniform() + random.normal(0, 0.12, 3)).clip(0, 1)
    return np.ascontiguousarray(picture.transpose(2, 0, 1)[None])


def calibrate(core: Any, model: Any, config: Mapping[str, Any]) -> Ranges | None:
    """INT8 activation ranges for a graph from `cut_box_head`; None if its error is too large.

    INT8 is for x86 processors without 16-bit floats. Ranges are measured on a synthetic picture: a
    source's first frames do no better, may be blank, and would make one camera's tracks depend on
    another's picture. This leaves `model` quantised.
    """
    sample, held_out = (pattern(seed, list(model.input(0).shape)) for seed in (0, 1))
    ranges, expected = _measure(core, model, config, sample, held_out)
    if not ranges:
        return None
    actual = core.compile_model(quantised(model, ranges), "CPU", dict(config))(held_out).to_tuple()
    errors = [
        np.std(a - b) / (a.std(axis=(1, 2)).mean() + 1e-9)
        for a, b in zip(expected, actual, strict=True)
    ]
    return ranges if np.mean(errors) < _MAX_ERROR else None


def _measure(
    core: Any, model: Any, config: Mapping[str, Any], sample: np.ndarray, held_out: np.ndarray
) -> tuple[Ranges, Sequence[np.ndarray]]:
    """In floating point: the ranges on `sample`, if finite, and the outputs for `held_out`."""
    groups, nodes = _range_groups(model), {node.friendly_name: node for node in model.get_ops()}
    names = sorted(set().union(*groups))
    outputs = [nodes[name].output(0) for name in names]
    outputs += [result.input_value(0) for result in model.get_results()]
    exact = core.compile_model(ov.Model(outputs, model.get_parameters()), "CPU", dict(config))
    values = dict(zip(names, exact(sample).to_tuple(), strict=False))
    ranges: dict[str, tuple[float, float]] = {}
    for group in groups:
        low = min(float(values[name].min()) for name in group)
        high = max(float(np.percentile(values[name], _KEPT_PERCENTILE)) for name in group)
        if not np.isfinite([low, high]).all():
            return {}, ()
        ranges |= dict.fromkeys(group, _quantisation_range(low, max(high, _MIN_RANGE_TOP)))
    return ranges, exact(held_out).to_tuple()[len(names) :]


def quantised(model: Any, ranges: Ranges) -> Any:
    """Quantise `model` to INT8 in place, and return it."""
    convolutions = _int8_convolutions(model)
    for node in model.get_ops():
        if node.friendly_name in ranges:
            limits = [ops.constant(np.float32(limit)) for limit in ranges[node.friendly_name] * 2]
            readers = node.output(0).get_target_inputs()
            rounded = ops.fake_quantize(node.output(0), *limits, 256).output(0)
            for reader in readers:
                # Transposes lead to the outputs.
                if reader.get_node().get_type_name() != "Transpose":
                    reader.replace_source_output(rounded)
    for node in convolutions:
        weights = node.input_value(1).get_node().data
        steps = np.maximum(np.abs(weights).max(axis=(1, 2, 3), keepdims=True) / 127, 1e-12)
        integers = ops.convert(ops.constant(np.round(weights / steps).astype(np.int8)), np.float32)
        scaled = ops.multiply(integers, ops.constant(steps.astype(np.float32)))
        node.input(1).replace_source_output(scaled.output(0))
    return model


def _quantisation_range(low: float, high: float) -> tuple[float, float]:
    """A range whose 256 levels include 0 and, if possible, SiLU's common minimum value."""
    min_step = (high - low) / 255
    below_zero = max(int(-low / min_step), 1)
    step = max(-low / below_zero, min_step)
    return -below_zero * step, (255 - below_zero) * step


def _int8_convolutions(model: Any) -> list[Any]:
    """All but the first and those that give the scores, which stay in floating point."""
    last = set()
    for result in model.get_results()[1::2]:
        node = result
        while node.get_type_name() != "Convolution":
            node = node.input_value(0).get_node()
        last.add(node.friendly_name)
    return [
        node
        for node in model.get_ordered_ops()
        if node.get_type_name() == "Convolution"
        and node.friendly_name not in last
        and node.input_value(0).get_node().get_type_name() != "Parameter"
        and node.input_value(1).get_node().get_type_name() == "Constant"
    ]


def _range_groups(model: Any) -> list[set[str]]:
    """The nodes that feed the convolutions, in groups that must share one range."""
    groups: list[set[str]] = []
    for node in _int8_convolutions(model):
        group = set(_producers(node.input_value(0).get_node()))
        joined = group.union(*(other for other in groups if other & group))
        groups = [*(other for other in groups if not other & group), joined]
    return groups


def _producers(node: Any) -> Iterator[str]:
    if node.get_type_name() not in _PASS_THROUGH:
        yield node.friendly_name
        return
    for value in node.input_values()[: None if node.get_type_name() == "Concat" else 1]:
        yield from _producers(value.get_node())
