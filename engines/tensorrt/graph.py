"""Reading an ONNX file for the TensorRT builder, and converting it to float16."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from engines.base import ModelInfo, Tensor, TensorShape, last_line, parsed, picture_first
from engines.errors import EngineError, UnreadableModelError
from engines.export import load_as_onnx


@dataclass(frozen=True)
class Graph:
    path: Path
    input_shape: TensorShape
    metadata: dict[str, Any]
    precision: str  # of the graph as it stands
    inputs: tuple[Tensor, ...] = ()  # the picture first
    outputs: tuple[Tensor, ...] = ()
    model: Path | None = None  # the user's file, of which `path` may be the export
    last_layers: frozenset[str] = frozenset()  # names of layers that stay in floating point

    @property
    def info(self) -> ModelInfo:
        info = ModelInfo.from_metadata(self.input_shape, self.metadata, self.inputs, self.outputs)
        return replace(info, file=str(self.path))


def read_graph(model: Path) -> Graph:
    """The graph of an ONNX file, or of the export of `.pt` weights."""
    return replace(load_as_onnx(model, _read), model=model.absolute())


def _read(path: Path) -> Graph:
    try:
        import onnx
    except ImportError:
        raise EngineError(f"Building an engine from {path} needs: pip install onnx") from None
    try:
        model = onnx.load(str(path), load_external_data=False)
    except Exception as error:  # protobuf's errors share no narrower base class
        raise UnreadableModelError(path, last_line(error)) from error
    weights = {tensor.name for tensor in model.graph.initializer}
    inputs = picture_first([_tensor(t) for t in model.graph.input if t.name not in weights], path)
    if len(inputs[0].shape) != 4:
        raise UnreadableModelError(path, "it does not take one batch of pictures")
    precision = "fp32"
    if any(node.op_type == "DequantizeLinear" for node in model.graph.node):
        precision = "int8"
    elif any(tensor.data_type == onnx.TensorProto.FLOAT16 for tensor in model.graph.initializer):
        precision = "fp16"
    # ONNX holds text where an engine's header holds values.
    metadata = {entry.key: parsed(entry.value) for entry in model.metadata_props}
    outputs = tuple(map(_tensor, model.graph.output))
    last = _last_layers(model.graph)
    return Graph(path, inputs[0].shape, metadata, precision, inputs, outputs, last_layers=last)


def _last_layers(graph: Any) -> frozenset[str]:
    """The convolutions that give the boxes and the scores, and the sigmoids that follow them."""
    producers = {name: node for node in graph.node for name in node.output}
    found, pending = set(), [output.name for output in graph.output]
    while pending:
        if (node := producers.pop(pending.pop(), None)) is None:
            continue
        if node.op_type in ("Conv", "Sigmoid") and node.name:
            found.add(node.name)
        # A convolution without a bias is the DFL layer, which only averages a box's distribution.
        is_last = node.op_type == "Conv" and len(node.input) > 2
        if not (is_last or node.op_type in ("Shape", "Gemm", "MatMul")):
            pending += node.input
    return frozenset(found)


def _tensor(value: Any) -> Tensor:
    import onnx

    stated = value.type.tensor_type
    shape = tuple(dim.dim_value if dim.dim_value > 0 else -1 for dim in stated.shape.dim)
    kinds = {number: name.lower() for name, number in onnx.TensorProto.DataType.items()}
    kind = kinds.get(stated.elem_type, "undefined")
    return Tensor(value.name, shape, "float32" if kind == "float" else kind)


def in_half_precision(path: Path) -> bytes:
    """The graph in float16, with float32 inputs and outputs. TensorRT 11 has no flag for it."""
    import onnx
    from onnxruntime.transformers.float16 import convert_float_to_float16
    from onnxruntime.transformers.onnx_model import OnnxModel

    model = convert_float_to_float16(onnx.load(str(path)), keep_io_types=True)
    OnnxModel.graph_topological_sort(model.graph)  # the new casts are appended out of order
    return bytes(model.SerializeToString())
