"""The layers of YOLOv8, YOLO11 and YOLO26, each as a few lines of graph.

Sizes come from the weights, and an attribute that old checkpoints lack has the value that it had
in their day. Every rule checks that its parts fit, so a graph that gets written also runs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from engines.checkpoint.graph import Features, Layer


def _convolution(layer: Layer, x: Features, norm: Layer | None = None) -> Features:
    layer.require(layer.kind == "Conv2d" and layer.setting("padding_mode", str, "zeros") == "zeros")
    groups = layer.setting("groups", int)
    layer.require(groups > 0 and x.channels % groups == 0)
    weights = layer.array("weight", -1, x.channels // groups, -1, -1)
    count, _, size, width = weights.shape
    biases = layer.array("bias", count) if layer.tensor("bias") else np.zeros(count, np.float32)
    if norm:
        weights, biases = _folded(norm, weights, biases)
    strides, pads = layer.pair("stride"), layer.pair("padding", least=0)
    dilations = layer.pair("dilation")
    lost = dilations[0] * (size - 1) - 2 * pads[0]  # pixels, from each row and column
    layer.require(size == width and count % groups == 0 and 0 <= lost < strides[0])
    shape = {"strides": strides, "pads": pads * 2, "dilations": dilations, "group": groups}
    name = layer.node("Conv", x, weights, biases, kernel_shape=[size, size], **shape)
    return Features(name, count, x.stride * strides[0])


def _folded(norm: Layer, weights: np.ndarray, biases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A convolution's weights and biases, with the batch norm that follows it."""
    norm.require(norm.kind in ("BatchNorm2d", "SyncBatchNorm"))
    norm.require_as_published()
    gain, shift, mean, variance = (
        norm.array(name, len(biases)) for name in ("weight", "bias", "running_mean", "running_var")
    )
    per_spread = 1 / np.sqrt(variance + np.float32(norm.setting("eps", float)))
    scale = (gain * per_spread)[:, None, None, None]
    return weights * scale, (biases - mean) * per_spread * gain + shift


def _conv(layer: Layer, x: Features) -> Features:
    convolution = layer["conv"]
    y = _convolution(convolution, x, layer["bn"] if layer.has("bn") else None)
    convolution.require_as_published()
    return layer["act"](y)


def _silu(layer: Layer, x: Features) -> Features:
    return x._replace(name=layer.node("Mul", x, layer.node("Sigmoid", x)))


def _leaky_relu(layer: Layer, x: Features) -> Features:
    slope = layer.setting("negative_slope", float)
    return x._replace(name=layer.node("LeakyRelu", x, alpha=slope))


def _max_pool(layer: Layer, x: Features) -> Features:
    sizes, pads = layer.pair("kernel_size"), layer.pair("padding", least=0)
    layer.require(layer.pair("stride") == layer.pair("dilation") == [1, 1])
    layer.require(sizes[0] == 2 * pads[0] + 1)
    shape = {"kernel_shape": sizes, "pads": pads * 2, "strides": [1, 1]}
    return x._replace(name=layer.node("MaxPool", x, **shape))


def _upsample(layer: Layer, x: Features) -> Features:
    layer.require(layer.setting("mode", str) == "nearest")
    layer.require(layer.setting("scale_factor", int | float) == 2 <= x.stride)
    rounding = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
    name = layer.node("Resize", x, "", [1.0, 1.0, 2.0, 2.0], mode="nearest", **rounding)
    return Features(name, x.channels, x.stride / 2)


def _sequence(layer: Layer, x: Features) -> Features:
    for member in layer.members(called=True):
        x = member(x)
    return x


def _concat(layer: Layer, maps: list[Features]) -> Features:
    layer.require(layer.setting("d", int) == 1)
    return _joined(layer, maps)


def _joined(layer: Layer, maps: list[Features]) -> Features:
    layer.require(len({each.stride for each in maps}) == 1)
    channels = sum(each.channels for each in maps)
    return Features(layer.node("Concat", *maps, axis=1), channels, maps[0].stride)


def _halves(layer: Layer, x: Features) -> list[Features]:
    half = x.channels // 2
    layer.require(x.channels == 2 * half)
    names = layer.nodes(2, "Split", x, [half, half], axis=1)
    return [Features(name, half, x.stride) for name in names]


def _sum(layer: Layer, x: Features, y: Features) -> Features:
    layer.require((x.channels, x.stride) == (y.channels, y.stride))
    return x._replace(name=layer.node("Add", x, y))


def _residual(layer: Layer, x: Features, y: Features) -> Features:
    return _sum(layer, x, y) if layer.setting("add", int, False) else y


def _bottleneck(layer: Layer, x: Features) -> Features:
    return _residual(layer, x, layer["cv2"](layer["cv1"](x)))


def _c2f(layer: Layer, x: Features) -> Features:
    maps = _halves(layer, layer["cv1"](x))
    for block in layer["m"].members():
        maps.append(block(maps[-1]))
    return layer["cv2"](_joined(layer, maps))


def _c2(layer: Layer, x: Features) -> Features:
    deep, kept = _halves(layer, layer["cv1"](x))
    return layer["cv2"](_joined(layer, [layer["m"](deep), kept]))


def _c3(layer: Layer, x: Features) -> Features:
    return layer["cv3"](_joined(layer, [layer["m"](layer["cv1"](x)), layer["cv2"](x)]))


def _sppf(layer: Layer, x: Features) -> Features:
    maps = [layer["cv1"](x)]
    for _ in range(layer.setting("n", int, 3)):
        maps.append(layer["m"](maps[-1]))
    return _residual(layer, x, layer["cv2"](_joined(layer, maps)))


def _c2psa(layer: Layer, x: Features) -> Features:
    kept, deep = _halves(layer, layer["cv1"](x))
    return layer["cv2"](_joined(layer, [kept, layer["m"](deep)]))


def _psa_block(layer: Layer, x: Features) -> Features:
    x = _residual(layer, x, layer["attn"](x))
    return _residual(layer, x, layer["ffn"](x))


def _attention(layer: Layer, x: Features) -> Features:
    """Every cell attends to every other. A convolution of the values tells their places."""
    heads, key_size, size = (layer.setting(n, int) for n in ("num_heads", "key_dim", "head_dim"))
    packed, sizes = layer["qkv"](x), [key_size, key_size, size]
    layer.require(min(heads, *sizes) > 0 and packed.stride == x.stride)
    layer.require((x.channels, packed.channels) == (heads * size, heads * sum(sizes)))
    by_head = layer.node("Reshape", packed, [0, heads, sum(sizes), -1])
    queries, keys, values = layer.nodes(3, "Split", by_head, sizes, axis=2)

    def transposed(matrices: str) -> str:
        return layer.node("Transpose", matrices, perm=[0, 1, 3, 2])

    def as_map(matrices: str) -> Features:
        return x._replace(name=layer.node("Reshape", matrices, layer.node("Shape", x)))

    scaled = layer.node("Mul", queries, layer.setting("scale", float))
    shares = layer.node("Softmax", layer.node("MatMul", transposed(scaled), keys), axis=-1)
    attended = as_map(layer.node("MatMul", values, transposed(shares)))
    return layer["proj"](_sum(layer, attended, layer["pe"](as_map(values))))


RULES: dict[str, Callable[[Layer, Any], Features]] = {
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
