"""Cutting an ONNX graph into stages for NCNN and for ONNX Runtime, and writing NCNN's files.

NCNN gets the layers that work on feature maps. They are nearly all of the work, and they take any
input size. The rest, such as attention and the decoding of boxes, stays an ONNX graph: it computes
with shapes, which NCNN cannot, and pixel coordinates need more than NCNN's 16 bits.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

import numpy as np
import onnx
from onnx import helper, numpy_helper

from engines.base import ModelInfo
from engines.errors import EngineError
from engines.runtimes.box_head import BINS, BRANCH_END

_MAX_STAGES = 40  # each copies its feature maps in and out
_MAGIC = "7767517"  # the first line of a model's structure
_FLOAT32_TAG = bytes(4)  # precedes a convolution's weights, and says how they are stored
_PLAIN_LAYERS = {"Relu": "ReLU", "Sigmoid": "Sigmoid", "Swish": "Swish"}


class _Layer(NamedTuple):
    """Its settings go by NCNN's numbers, which its docs/developer-guide/operators.md lists."""

    kind: str
    settings: Mapping[int, Any] = {}
    weights: bytes = b""


def write_stages(source: Path, target: Path, info: ModelInfo) -> None:
    """Write a zip file that holds stages.json, and N.onnx or N.param and N.bin for each stage.

    For a sparse box head, it also has the head's weights, and the names of the maps that it reads.
    """
    model = onnx.shape_inference.infer_shapes(onnx.load(str(source)))
    graph = model.graph
    if any(each.HasField("g") for node in graph.node for each in node.attribute):
        raise EngineError("it has branches or loops")
    constants = {tensor.name: tensor for tensor in graph.initializer}
    nodes = []
    for node in graph.node:
        if node.op_type == "Constant" and node.attribute[0].name == "value":
            constants[node.output[0]] = node.attribute[0].t
        elif node.op_type == "Identity" and node.input[0] in constants:
            constants[node.output[0]] = constants[node.input[0]]
        else:
            nodes.append(node)
    maps, head = _box_head(nodes, constants, info)
    results = [*(output.name for output in graph.output), *maps]
    stages, layers = _assign_stages(_with_swish(nodes, results), constants)
    if not layers or len(stages) > _MAX_STAGES:
        raise EngineError("too little of it is plain floating-point convolutions")

    listing = []
    with ZipFile(target, "w") as archive:
        for number, stage in enumerate(stages):
            made = [name for node in stage for name in node.output if name]
            later = {name for each in stages[number + 1 :] for node in each for name in node.input}
            read = dict.fromkeys(name for node in stage for name in node.input if name)
            inputs = [name for name in read if name not in constants and name not in made]
            outputs = [name for name in made if name in later or name in results]
            if stage[0].output[0] in layers:
                text, weights = _ncnn_files(stage, layers, inputs, outputs)
                archive.writestr(f"{number}.param", text)
                archive.writestr(f"{number}.bin", weights)
            else:
                used = {name: constants[name] for name in read if name in constants}
                archive.writestr(f"{number}.onnx", _onnx_part(model, stage, inputs, outputs, used))
            listing.append([inputs, outputs])
        archive.writestr("stages.json", json.dumps(listing))
        with archive.open("head.npz", "w") as file:
            np.savez(file, np.array(maps, str), *head)


def _box_head(
    nodes: Sequence[Any], constants: Mapping[str, Any], info: ModelInfo
) -> tuple[list[str], list[np.ndarray]]:
    """Each scale's features and logits, and its layers' arrays. Empty for another kind of head."""
    named, makers = {n.name: n for n in nodes}, {n.output[0]: n for n in nodes}
    ends = sorted(filter(None, map(BRANCH_END.fullmatch, named)), key=lambda end: end[2])
    is_plain = info.task == "detect" and not info.end_to_end and len(info.outputs) == 1
    if not (ends and is_plain and f"{ends[0][1]}/dfl/conv/Conv" in named):
        return [], []
    maps, head = [], []
    try:
        for end in ends:
            last, scores = named[end[0]], named[end[0].replace("cv2", "cv3")]
            first, second = (named[end[0].replace(".2/Conv", f".{n}/conv/Conv")] for n in (0, 1))
            for node, size in ((first, 3), (second, 3), (last, 1)):
                weights, biases = (numpy_helper.to_array(constants[n]) for n in node.input[1:])
                if weights.shape[2:] != (size, size):
                    return [], []
                head += [weights.transpose(0, 2, 3, 1).reshape(len(weights), -1), biases]
            silus = (makers[makers[node.input[0]].input[1]].op_type for node in (second, last))
            fits = len(biases) == 4 * BINS and constants[scores.input[1]].dims[0] == len(info.names)
            if not (fits and set(silus) == {"Sigmoid"}):
                return [], []
            maps += [first.input[0], scores.output[0]]
    except (LookupError, ValueError):
        return [], []
    return maps, head


def _with_swish(nodes: Sequence[Any], results: Sequence[str]) -> list[Any]:
    """ONNX spells SiLU as a sigmoid and a product. After a convolution, NCNN has one layer."""
    readers = Counter([*results, *(name for node in nodes for name in node.input)])
    convolved = {node.output[0] for node in nodes if node.op_type == "Conv"}
    gates = {n.output[0]: n.input[0] for n in nodes if n.op_type == "Sigmoid"}
    fused, unused = [], set()
    for node in nodes:
        if node.op_type == "Mul" and node.input[0] in convolved:
            source, gate = node.input
            if gates.get(gate) == source and readers[gate] == 1:
                node = helper.make_node("Swish", [source], node.output)
                unused.add(gate)
        fused.append(node)
    return [node for node in fused if node.output[0] not in unused]


def _assign_stages(
    nodes: Sequence[Any], constants: Mapping[str, Any]
) -> tuple[list[list[Any]], dict[str, _Layer]]:
    """The nodes of each stage, and NCNN's layers by the names of their nodes' outputs."""
    stages: dict[int, list[Any]] = defaultdict(list)  # the odd ones are NCNN's
    stage_of: dict[str, int] = {}
    layers: dict[str, _Layer] = {}
    for node in nodes:
        computed = [name for name in node.input if name and name not in constants]
        values = [numpy_helper.to_array(constants[n]) for n in node.input if n in constants]
        # Only a convolution shows that a tensor from elsewhere is a feature map.
        on_maps = node.op_type == "Conv" or all(name in layers for name in computed)
        fits = on_maps and computed and computed[0] == node.input[0]
        layer = _layer(node, len(computed), values) if fits else None
        if layer:
            layers.update(dict.fromkeys(node.output, layer))
        elif node.op_type == "Swish":
            raise EngineError("it has a kind of convolution that NCNN lacks")
        stage = max((stage_of.get(name, 0) for name in computed), default=0)
        stage += stage % 2 != bool(layer)
        stage_of.update(dict.fromkeys(node.output, stage))
        stages[stage].append(node)
    return [stages[stage] for stage in sorted(stages)], layers


def _layer(node: Any, maps: int, values: Sequence[np.ndarray]) -> _Layer | None:
    """NCNN's equal of a node that reads so many feature maps and these constants, if it has one."""
    given = {each.name: helper.get_attribute_value(each) for each in node.attribute}
    if given.get("auto_pad", b"NOTSET") != b"NOTSET" or given.get("ceil_mode"):
        return None
    match node.op_type, maps, values:
        case "Conv", 1, [weights, *biases] if weights.ndim == 4 and weights.dtype == np.float32:
            count = len(weights)
            if count == 1 and not biases:  # YOLO's DFL layer, which belongs to the decoding
                return None
            settings = {0: count, 1: weights.shape[3], 11: weights.shape[2], 6: weights.size}
            settings |= {5: len(biases), 7: given.get("group", 1)}
            settings |= zip((12, 2), given.get("dilations", (1, 1)), strict=True)
            settings |= zip((13, 3), given.get("strides", (1, 1)), strict=True)
            settings |= zip((14, 4, 16, 15), given.get("pads", (0,) * 4), strict=True)
            kind = "Convolution" if settings[7] == 1 else "ConvolutionDepthWise"
            return _Layer(kind, settings, _FLOAT32_TAG + b"".join(v.tobytes() for v in values))
        case "MaxPool" | "AveragePool" as kind, 1, [] if len(node.output) == 1:
            settings = {0: int(kind == "AveragePool"), 5: 1, 6: given.get("count_include_pad", 0)}
            settings |= zip((11, 1), given["kernel_shape"], strict=True)
            settings |= zip((12, 2), given.get("strides", (1, 1)), strict=True)
            settings |= zip((13, 3, 15, 14), given.get("pads", (0,) * 4), strict=True)
            return _Layer("Pooling", settings) if max(given.get("dilations", [1])) == 1 else None
        case "GlobalAveragePool", 1, []:
            return _Layer("Pooling", {0: 1, 7: 1, 8: 1, 18: 1})  # adaptive, which keeps the axes
        case "Resize", 1, [*_, scales] if _repeats_pixels(given, scales):
            return _Layer("Interp", {0: 1, 1: f"{scales[2]:f}", 2: f"{scales[3]:f}"})
        case "Concat", _, [] if given["axis"] == 1:
            return _Layer("Concat")
        case "Split", 1, _ if given.get("axis") == 1 and (values or "split" in given):
            sizes = values[0].tolist() if values else given["split"]
            return _Layer("Slice", {-23300: ",".join(map(str, [len(sizes), *sizes]))})
        case "Add" | "Mul" as kind, 2, []:
            return _Layer("BinaryOp", {0: 0 if kind == "Add" else 2})
        case "LeakyRelu", 1, []:
            return _Layer("ReLU", {0: f"{given.get('alpha', 0.01):f}"})
        case kind, 1, [] if kind in _PLAIN_LAYERS:
            return _Layer(_PLAIN_LAYERS[kind])
    return None


def _repeats_pixels(given: Mapping[str, Any], scales: np.ndarray) -> bool:
    """Whether a Resize node only repeats each pixel a whole number of times."""
    origin = given.get("coordinate_transformation_mode")
    floors = given.get("nearest_mode") == b"floor" and origin == b"asymmetric"
    whole = scales.dtype.kind == "f" and scales.shape == (4,) and not (scales % 1).any()
    nearest = given.get("mode", b"nearest") == b"nearest"
    return nearest and floors and whole and scales[0] == scales[1] == 1


def _ncnn_files(
    nodes: Sequence[Any], layers: Mapping[str, _Layer], inputs: list[str], outputs: list[str]
) -> tuple[str, bytes]:
    """The structure and the weights. The inputs are named in0, in1, and the outputs out0, out1.

    Only one layer may read a blob, so a Split layer gives each reader a name of its own.
    """
    readers = Counter(name for node in nodes for name in node.input)
    steps: list[Any] = [(_Layer("Input"), [], [name], [f"in{n}"]) for n, name in enumerate(inputs)]
    for n, node in enumerate(nodes):
        blobs = [f"blob{n}_{place}" for place in range(len(node.output))]
        steps.append((layers[node.output[0]], node.input, node.output, blobs))
    unread: dict[str, list[str]] = {}
    rows = []
    for layer, sources, tensors, blobs in steps:
        rows.append((layer, [unread[name].pop() for name in sources if name in unread], blobs))
        for name, blob in zip(tensors, blobs, strict=True):
            unread[name] = [f"{blob}_{copy}" for copy in range(readers[name])]
            if copies := unread[name] + [f"out{n}" for n, out in enumerate(outputs) if out == name]:
                rows.append((_Layer("Split"), [blob], copies))
    lines = [_MAGIC, f"{len(rows)} {sum(len(writes) for _, _, writes in rows)}"]
    for n, (layer, reads, writes) in enumerate(rows):
        head = f"{layer.kind} layer{n} {len(reads)} {len(writes)}"
        settings = (f"{key}={value}" for key, value in layer.settings.items())
        lines.append(" ".join([head, *reads, *writes, *settings]))
    return "\n".join(lines) + "\n", b"".join(layer.weights for layer, _, _ in rows)


def _onnx_part(
    model: Any, nodes: Sequence[Any], inputs: list[str], outputs: list[str], used: Mapping[str, Any]
) -> bytes:
    known = (*model.graph.input, *model.graph.value_info, *model.graph.output)
    kinds = {each.name: each.type.tensor_type.elem_type for each in known}
    reads, writes = (
        [helper.make_tensor_value_info(n, kinds.get(n) or onnx.TensorProto.FLOAT, None) for n in ns]
        for ns in (inputs, outputs)
    )
    weights = [numpy_helper.from_array(numpy_helper.to_array(t), name) for name, t in used.items()]
    part = helper.make_graph(nodes, "stage", reads, writes, weights)
    versions = {"opset_imports": model.opset_import, "ir_version": max(model.ir_version, 4)}
    return bytes(helper.make_model(part, **versions).SerializeToString())
