"""ONNX graphs for the stand-in, and engine files as Ultralytics and trtexec write them."""

import ast
import json

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from support.standin.runtime import make_plan


def _model(nodes, source, result, constants=()):
    weights = [numpy_helper.from_array(np.asarray(value), name) for name, value in constants]
    graph = helper.make_graph(nodes, "test", [source], [result], weights)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def tiny(shape=("batch", 3, "height", "width"), gain=2):
    """Gives (batch, 6, cells): `gain` times the means of 32x32 cells by colour, then the means."""
    nodes = [
        helper.make_node("AveragePool", ["images"], ["m"], kernel_shape=[32, 32], strides=[32, 32]),
        helper.make_node("Mul", ["m", "gain"], ["scaled"]),
        helper.make_node("Concat", ["scaled", "m"], ["both"], axis=1),
        helper.make_node("Reshape", ["both", "flat"], ["output0"]),
    ]
    model = _model(
        nodes,
        helper.make_tensor_value_info("images", TensorProto.FLOAT, shape),
        helper.make_tensor_value_info("output0", TensorProto.FLOAT, [shape[0], 6, "cells"]),
        [("gain", np.float32(gain)), ("flat", np.int64([0, 6, -1]))],
    )
    helper.set_model_props(model, {"names": "{0: 'cat', 1: 'café'}", "imgsz": "[64, 64]"})
    return model


def tiny_reference(batch):
    n, _, height, width = batch.shape
    means = batch.reshape(n, 3, height // 32, 32, width // 32, 32).mean((3, 5)).reshape(n, 3, -1)
    return np.concatenate([2 * means, means], axis=1)


def fixed(model, shape):
    for dim, size in zip(model.graph.input[0].type.tensor_type.shape.dim, shape, strict=True):
        dim.dim_value = size
    return model


def half_ends(model):
    """With a float16 input and output, as `half=True` exports have."""
    graph = model.graph
    source, result = graph.input[0], graph.output[0]
    for node in graph.node:
        node.input[:] = ["wide_in" if name == source.name else name for name in node.input]
        node.output[:] = ["wide_out" if name == result.name else name for name in node.output]
    graph.node.insert(0, helper.make_node("Cast", [source.name], ["wide_in"], to=TensorProto.FLOAT))
    graph.node.append(helper.make_node("Cast", ["wide_out"], [result.name], to=TensorProto.FLOAT16))
    source.type.tensor_type.elem_type = result.type.tensor_type.elem_type = TensorProto.FLOAT16
    return model


def end_to_end(model):
    """YOLO with NMS in the graph: 300 zero-padded rows of x1, y1, x2, y2, score, class."""
    tail = onnx.parser.parse_graph("""
        tail (float[1, 84, N] raw) => (float[1, 300, 6] output0) {
            zero = Constant <value = int64[1] {0}> ()
            one = Constant <value = int64[1] {1}> ()
            two = Constant <value = int64[1] {2}> ()
            most = Constant <value = int64[1] {300}> ()
            parts = Constant <value = int64[3] {2, 2, 80}> ()
            half = Constant <value = float {0.5}> ()
            iou = Constant <value = float[1] {0.7}> ()
            conf = Constant <value = float[1] {0.1}> ()
            padding = Constant <value = int64[6] {0, 0, 0, 0, 300, 0}> ()
            rows = Transpose <perm = [0, 2, 1]> (raw)
            centre, size, scores = Split <axis = 2> (rows, parts)
            reach = Mul (size, half)
            low = Sub (centre, reach)
            high = Add (centre, reach)
            boxes = Concat <axis = 2> (low, high)
            best = ReduceMax <axes = [2]> (scores)
            label = ArgMax <axis = 2> (scores)
            kind = Cast <to = 1> (label)
            table = Concat <axis = 2> (boxes, best, kind)
            ranked = Transpose <perm = [0, 2, 1]> (best)
            kept = NonMaxSuppression (boxes, ranked, most, iou, conf)
            column = Gather <axis = 1> (kept, two)
            index = Squeeze (column, one)
            chosen = Gather <axis = 1> (table, index)
            padded = Pad (chosen, padding)
            output0 = Slice (padded, zero, most, one)
        }""")
    for node in model.graph.node:
        node.output[:] = ["raw" if name == "output0" else name for name in node.output]
    model.graph.node.extend(tail.node)
    model.graph.output[0].CopyFrom(tail.output[0])
    del model.graph.value_info[:]
    properties = {entry.key: entry.value for entry in model.metadata_props}
    helper.set_model_props(model, properties | {"args": "{'nms': True}"})
    return model


def write_engine(path, model, version, header=True, **facts):
    content = make_plan(model.SerializeToString(), version, **facts)
    if header:
        literal = ("names", "imgsz", "stride", "args", "end2end")
        keys = {p.key: ast.literal_eval(p.value) for p in model.metadata_props if p.key in literal}
        text = json.dumps(keys).encode()
        content = len(text).to_bytes(4, "little", signed=True) + text + content
    path.write_bytes(content)
    return path
