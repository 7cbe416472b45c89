"""A detection checkpoint as an ONNX graph that takes any batch, height and width.

There is a rule for each layer of YOLOv8, YOLO11 and YOLO26, and for their detection head. Sizes
come from the weights. An attribute that old checkpoints lack gets its old default. Each rule
checks that its shapes match, so any graph that is written also runs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import TensorProto, helper

from engines.checkpoint.archive import Checkpoint, class_names, user_errors
from engines.checkpoint.graph import FeatureMap, Graph, Layer
from engines.checkpoint.unpickling import Record, UnknownModelError

_IR_VERSION = 8  # the one that goes with the opset; older runtimes refuse onnx's newest
_INPUT, _OUTPUT = "images", "output0"

OPSET = 17  # the newest that every supported TensorRT parses
_DEFAULT_SIDE = 640
_LICENSE = "AGPL-3.0 License (https://ultralytics.com/license)"

_MAX_BOXES = 300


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
    classes, end_to_end = _detect(head, scales)
    graph.nodes[-1].output[0] = _OUTPUT

    columns = ["boxes", 6] if end_to_end else [4 + classes, "anchors"]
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
    stride = int(max(each.stride for each in scales))
    helper.set_model_props(written, _metadata(checkpoint, channels, classes, stride, end_to_end))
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
    checkpoint: Checkpoint, channels: int, classes: int, stride: int, end_to_end: bool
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


def _convolution(layer: Layer, x: FeatureMap, norm: Layer | None = None) -> FeatureMap:
    layer.require(layer.kind == "Conv2d" and layer.setting("padding_mode", str, "zeros") == "zeros")
    groups = layer.setting("groups", int)
    layer.require(groups > 0 and x.channels % groups == 0)
    weights = layer.array("weight", -1, x.channels // groups, -1, -1)
    count, _, size, width = weights.shape
    biases = layer.array("bias", count) if layer.tensor("bias") else np.zeros(count, np.float32)
    if norm:
        weights, biases = _fold_bn(norm, weights, biases)
    strides, pads = layer.pair("stride"), layer.pair("padding", minimum=0)
    dilations = layer.pair("dilation")
    lost = dilations[0] * (size - 1) - 2 * pads[0]  # pixels, from each row and column
    layer.require(size == width and count % groups == 0 and 0 <= lost < strides[0])
    shape = {"strides": strides, "pads": pads * 2, "dilations": dilations, "group": groups}
    name = layer.node("Conv", x, weights, biases, kernel_shape=[size, size], **shape)
    return FeatureMap(name, count, x.stride * strides[0])


def _fold_bn(norm: Layer, weights: np.ndarray, biases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A convolution's weights and biases, with the batch norm that follows it."""
    norm.require(norm.kind in ("BatchNorm2d", "SyncBatchNorm"))
    norm.require_unmodified()
    gain, shift, mean, variance = (
        norm.array(name, len(biases)) for name in ("weight", "bias", "running_mean", "running_var")
    )
    inverse_std = 1 / np.sqrt(variance + np.float32(norm.setting("eps", float)))
    scale = (gain * inverse_std)[:, None, None, None]
    return weights * scale, (biases - mean) * inverse_std * gain + shift


def _conv(layer: Layer, x: FeatureMap) -> FeatureMap:
    convolution = layer["conv"]
    y = _convolution(convolution, x, layer["bn"] if layer.has("bn") else None)
    convolution.require_unmodified()
    return layer["act"](y)


def _silu(layer: Layer, x: FeatureMap) -> FeatureMap:
    return x._replace(name=layer.node("Mul", x, layer.node("Sigmoid", x)))


def _leaky_relu(layer: Layer, x: FeatureMap) -> FeatureMap:
    slope = layer.setting("negative_slope", float)
    return x._replace(name=layer.node("LeakyRelu", x, alpha=slope))


def _max_pool(layer: Layer, x: FeatureMap) -> FeatureMap:
    sizes, pads = layer.pair("kernel_size"), layer.pair("padding", minimum=0)
    layer.require(layer.pair("stride") == layer.pair("dilation") == [1, 1])
    layer.require(sizes[0] == 2 * pads[0] + 1)
    shape = {"kernel_shape": sizes, "pads": pads * 2, "strides": [1, 1]}
    return x._replace(name=layer.node("MaxPool", x, **shape))


def _upsample(layer: Layer, x: FeatureMap) -> FeatureMap:
    layer.require(layer.setting("mode", str) == "nearest")
    layer.require(layer.setting("scale_factor", int | float) == 2 <= x.stride)
    rounding = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
    name = layer.node("Resize", x, "", [1.0, 1.0, 2.0, 2.0], mode="nearest", **rounding)
    return FeatureMap(name, x.channels, x.stride / 2)


def _sequence(layer: Layer, x: FeatureMap) -> FeatureMap:
    for member in layer.members(called=True):
        x = member(x)
    return x


def _concat(layer: Layer, maps: list[FeatureMap]) -> FeatureMap:
    layer.require(layer.setting("d", int) == 1)
    return _concatenate(layer, maps)


def _concatenate(layer: Layer, maps: list[FeatureMap]) -> FeatureMap:
    layer.require(len({each.stride for each in maps}) == 1)
    channels = sum(each.channels for each in maps)
    return FeatureMap(layer.node("Concat", *maps, axis=1), channels, maps[0].stride)


def _split_in_two(layer: Layer, x: FeatureMap) -> list[FeatureMap]:
    half = x.channels // 2
    layer.require(x.channels == 2 * half)
    names = layer.nodes(2, "Split", x, [half, half], axis=1)
    return [FeatureMap(name, half, x.stride) for name in names]


def _sum(layer: Layer, x: FeatureMap, y: FeatureMap) -> FeatureMap:
    layer.require((x.channels, x.stride) == (y.channels, y.stride))
    return x._replace(name=layer.node("Add", x, y))


def _residual(layer: Layer, x: FeatureMap, y: FeatureMap) -> FeatureMap:
    return _sum(layer, x, y) if layer.setting("add", int, False) else y


def _bottleneck(layer: Layer, x: FeatureMap) -> FeatureMap:
    return _residual(layer, x, layer["cv2"](layer["cv1"](x)))


def _c2f(layer: Layer, x: FeatureMap) -> FeatureMap:
    maps = _split_in_two(layer, layer["cv1"](x))
    for block in layer["m"].members():
        maps.append(block(maps[-1]))
    return layer["cv2"](_concatenate(layer, maps))


def _c2(layer: Layer, x: FeatureMap) -> FeatureMap:
    processed, kept = _split_in_two(layer, layer["cv1"](x))
    return layer["cv2"](_concatenate(layer, [layer["m"](processed), kept]))


def _c3(layer: Layer, x: FeatureMap) -> FeatureMap:
    return layer["cv3"](_concatenate(layer, [layer["m"](layer["cv1"](x)), layer["cv2"](x)]))


def _sppf(layer: Layer, x: FeatureMap) -> FeatureMap:
    maps = [layer["cv1"](x)]
    for _ in range(layer.setting("n", int, 3)):
        maps.append(layer["m"](maps[-1]))
    return _residual(layer, x, layer["cv2"](_concatenate(layer, maps)))


def _c2psa(layer: Layer, x: FeatureMap) -> FeatureMap:
    kept, processed = _split_in_two(layer, layer["cv1"](x))
    return layer["cv2"](_concatenate(layer, [kept, layer["m"](processed)]))


def _psa_block(layer: Layer, x: FeatureMap) -> FeatureMap:
    x = _residual(layer, x, layer["attn"](x))
    return _residual(layer, x, layer["ffn"](x))


def _attention(layer: Layer, x: FeatureMap) -> FeatureMap:
    """Self-attention over all cells, with a convolution of the values as position encoding."""
    heads, key_size, size = (layer.setting(n, int) for n in ("num_heads", "key_dim", "head_dim"))
    packed, sizes = layer["qkv"](x), [key_size, key_size, size]
    layer.require(min(heads, *sizes) > 0 and packed.stride == x.stride)
    layer.require((x.channels, packed.channels) == (heads * size, heads * sum(sizes)))
    by_head = layer.node("Reshape", packed, [0, heads, sum(sizes), -1])
    queries, keys, values = layer.nodes(3, "Split", by_head, sizes, axis=2)

    def transposed(matrices: str) -> str:
        return layer.node("Transpose", matrices, perm=[0, 1, 3, 2])

    def as_map(matrices: str) -> FeatureMap:
        return x._replace(name=layer.node("Reshape", matrices, layer.node("Shape", x)))

    scaled = layer.node("Mul", queries, layer.setting("scale", float))
    attention = layer.node("Softmax", layer.node("MatMul", transposed(scaled), keys), axis=-1)
    attended = as_map(layer.node("MatMul", values, transposed(attention)))
    return layer["proj"](_sum(layer, attended, layer["pe"](as_map(values))))


RULES: dict[str, Callable[[Layer, Any], FeatureMap]] = {
    "Conv2d": _convolution,
    "SiLU": _silu,
    "ReLU": lambda layer, x: x._replace(name=layer.node("Relu", x)),
    "LeakyReLU": _leaky_relu,
    "Identity": lambda layer, x: x,
    "MaxPool2d": _max_pool,
    "Upsample": _upsample,
    "Sequential": _sequence,
    "Conv": _conv,
    "DWConv": _conv,
    "Concat": _concat,
    "Bottleneck": _bottleneck,
    "C2": _c2,
    "C2f": _c2f,
    "C3k2": _c2f,
    "C3": _c3,
    "C3k": _c3,
    "SPPF": _sppf,
    "C2PSA": _c2psa,
    "PSABlock": _psa_block,
    "Attention": _attention,
}


def _detect(head: Layer, maps: list[FeatureMap]) -> tuple[int, bool]:
    """End the graph in columns of cx, cy, w, h and scores, as Ultralytics exports them.

    YOLO26 has a second, one-to-one head, which needs no NMS. It is used where fusing has left no
    other, and gives rows of x1, y1, x2, y2, score and class. Returns the number of classes, and
    whether that head is used.
    """
    end_to_end = not head.has("cv2")
    prefix = "one2one_" * end_to_end
    head.skip("one2one_cv2", "one2one_cv3")
    head.require(head.array("stride", len(maps)).tolist() == [each.stride for each in maps])
    bins, classes = head.setting("reg_max", int), head.setting("nc", int)
    sides = _run_branches(head, f"{prefix}cv2", maps, 4 * bins)
    logits = _run_branches(head, f"{prefix}cv3", maps, classes)
    distances = _dfl_mean(head["dfl"], sides, bins)
    head.require_unmodified()

    centres, strides = _anchor_points(head, maps)
    before, after = head.nodes(2, "Split", distances, [2, 2], axis=1)
    low, high = head.node("Sub", centres, before), head.node("Add", centres, after)
    if not end_to_end:
        middle = head.node("Mul", head.node("Add", low, high), 0.5)
        low, high = middle, head.node("Add", before, after)
    boxes = head.node("Mul", head.node("Concat", low, high, axis=1), strides)
    scores = head.node("Sigmoid", logits)
    if end_to_end:
        _top_detections(head, boxes, scores, classes)
    else:
        head.node("Concat", boxes, scores, axis=1)
    return classes, end_to_end


def _run_branches(head: Layer, part: str, maps: list[FeatureMap], channels: int) -> str:
    """Run each scale through its own branch, and concatenate the cells of all scales."""
    branches = head[part].members()
    head.require(len(branches) == len(maps))
    rows = []
    for branch, features in zip(branches, maps, strict=True):
        result = branch(features)
        head.require((result.channels, result.stride) == (channels, features.stride))
        rows.append(head.node("Reshape", result, [0, channels, -1]))
    return head.node("Concat", *rows, axis=2)


def _dfl_mean(dfl: Layer, sides: str, bins: int) -> str:
    """The mean of each side's distribution over distances."""
    dfl.require(dfl.kind == ("Identity" if bins == 1 else "DFL"))
    if bins == 1:
        return sides
    logits = dfl.node("Transpose", dfl.node("Reshape", sides, [0, 4, bins, -1]), perm=[0, 2, 1, 3])
    mean = dfl["conv"]
    steps = mean.array("weight", 1, bins, 1, 1)
    means = mean.node("Conv", dfl.node("Softmax", logits, axis=1), steps, kernel_shape=[1, 1])
    return dfl.node("Reshape", means, [0, 4, -1])


def _anchor_points(head: Layer, maps: list[FeatureMap]) -> tuple[str, str]:
    """Every cell's centre, in cells, and its stride, computed from the input's size."""
    places, strides = [], []
    for features in maps:
        shape = head.node("Shape", features)
        height, width = (head.node("Gather", shape, axis, axis=0) for axis in (2, 3))
        numbers = head.node("Range", 0, head.node("Mul", height, width), 1)
        rows, columns = _divmod(head, head.node("Unsqueeze", numbers, [0]), width)
        places.append(head.node("Concat", columns, rows, axis=0))
        strides.append(head.node("Expand", [float(features.stride)], head.node("Shape", numbers)))
    corners = head.node("Cast", head.node("Concat", *places, axis=1), to=TensorProto.FLOAT)
    return head.node("Add", corners, 0.5), head.node("Concat", *strides, axis=0)


def _divmod(head: Layer, numbers: str, divisor: str | int) -> tuple[str, str]:
    quotients = head.node("Div", numbers, divisor)
    return quotients, head.node("Sub", numbers, head.node("Mul", quotients, divisor))


def _top_detections(head: Layer, boxes: str, scores: str, classes: int) -> str:
    cells = head.node("Gather", head.node("Shape", scores), [2], axis=0)
    flat = head.node("Reshape", head.node("Transpose", scores, perm=[0, 2, 1]), [0, -1])
    best, places = head.nodes(2, "TopK", flat, head.node("Min", cells, [_MAX_BOXES]), axis=1)
    cell, label = _divmod(head, head.node("Unsqueeze", places, [1]), classes)
    chosen = head.node("GatherElements", boxes, head.node("Expand", cell, [1, 4, 1]), axis=2)
    label = head.node("Cast", label, to=TensorProto.FLOAT)
    columns = head.node("Concat", chosen, head.node("Unsqueeze", best, [1]), label, axis=1)
    return head.node("Transpose", columns, perm=[0, 2, 1])
