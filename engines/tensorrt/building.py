"""Building an engine file from an ONNX graph."""

import logging
import os
import pickle
import re
import signal
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryFile
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from engines.base import ModelInfo, Tensor, TensorShape, last_line, parsed, picture_first
from engines.cache import cache_folder
from engines.errors import EngineError, UnreadableModelError
from engines.export import load_as_onnx
from engines.progress import log_progress
from engines.tensorrt.cuda import Cuda, GpuError
from engines.tensorrt.library import version

log = logging.getLogger(__name__)

PROGRESS_PREFIX = "progress: "
BUILT = "built"  # a line of the builder's output, after which it tries the engine
BUILD_FAILED_STATUS = 3
# TensorRT's own limit is all of the GPU's memory, which on a Jetson is all of the system's.
_WORKSPACE_MB = 1024
_REPORT_EVERY_S = 10.0


@dataclass(frozen=True)
class Graph:
    path: Path
    metadata: dict[str, Any]
    precision: str  # of the graph as it stands
    inputs: tuple[Tensor, ...]  # the picture first
    outputs: tuple[Tensor, ...]
    last_layers: frozenset[str]  # names of layers that stay in floating point
    has_nms: bool
    model: Path | None = None  # the user's file, of which `path` may be the export

    @property
    def info(self) -> ModelInfo:
        shape = self.inputs[0].shape
        info = ModelInfo.from_metadata(shape, self.metadata, self.inputs, self.outputs)
        return replace(info, file=str(self.path), end_to_end=info.end_to_end or self.has_nms)

    @property
    def takes_batches(self) -> bool:
        """Whether it runs on any batch and size.

        Many graphs leave these open and yet need one value, as do those that choose their final
        boxes themselves. Exports with class names are known to mean it.
        """
        batch, _, height, width = self.inputs[0].shape
        return max(batch, height, width) < 0 and bool(self.info.names) and not self.info.end_to_end

    def limits(self, shape: TensorShape, batch: int = 1) -> tuple[TensorShape, TensorShape]:
        """For up to `batch` pictures of any aspect, up to the long side of `shape`."""
        least, most = self.info.stride, max(shape[2:])
        return (*shape[:2], least, least), (max(batch, shape[0]), shape[1], most, most)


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
    has_nms = any(node.op_type == "NonMaxSuppression" for node in model.graph.node)
    return Graph(path, metadata, precision, inputs, outputs, _last_layers(model.graph), has_nms)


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


class Calibration(NamedTuple):
    batches: Path  # a raw file of bytes, in the engine's optimal input shape
    values: np.ndarray  # for each channel, the number that each byte stands for


@dataclass(frozen=True)
class Job:
    graph: Graph
    target: Path
    precision: str
    shapes: tuple[TensorShape, TensorShape, TensorShape]  # the least, the usual and the most
    calibration: Calibration | None
    workspace_bytes: int
    timing_cache: Path
    gpu: int
    metadata: dict[str, Any]  # these two make the file's header
    record: dict[str, Any]


@dataclass(frozen=True)
class Target:
    """The TensorRT and the GPU that an engine is built for."""

    trt: Any
    cuda: Cuda
    gpu: int

    @property
    def record(self) -> dict[str, str]:
        trt, cuda = self.trt, self.cuda
        return {"tensorrt": trt.__version__, "device": cuda.name, "compute": cuda.compute}

    def check(self, graph: Graph, precision: str) -> None:
        if precision == "int8" and graph.precision != "int8" and version(self.trt) >= (11,):
            raise EngineError(
                f"TensorRT {self.trt.__version__} cannot calibrate. Use --precision fp16, or give "
                "an ONNX model that is quantised already (with Q/DQ nodes)."
            )
        in_int8 = "int8" in (precision, graph.precision)
        if in_int8 and graph.info.end_to_end and version(self.trt) == (10, 3):
            raise EngineError(
                "TensorRT 10.3 (JetPack 6) cannot build INT8 for a graph with NMS or an end-to-end "
                f"head, as {graph.model} has. Use FP16, or export the model without them."
            )

    def build(
        self,
        graph: Graph,
        output: Path,
        shape: TensorShape,
        precision: str,
        *,
        limits: tuple[TensorShape, TensorShape] | None = None,
        calibration: Calibration | None = None,
        workspace_mb: int = _WORKSPACE_MB,
    ) -> None:
        """Build the engine for inputs of `shape`. `output` is incomplete until this returns.

        With `limits`, it is tuned for `shape` and takes any shape between the two.
        """
        self.check(graph, precision)
        precision = precision if graph.precision == "fp32" else graph.precision
        least, most = limits or (shape, shape)
        machine = re.sub(r"[^\w.]+", "-", "-".join(self.record.values()))
        timings = cache_folder() / f"tensorrt-{machine}.timings"
        shapes, workspace = (least, shape, most), workspace_mb << 20
        stated = graph.metadata.get("args")
        arguments = (stated if isinstance(stated, dict) else {}) | {"dynamic": bool(limits)}
        metadata = graph.metadata | {"imgsz": shape[2:], "batch": shape[0], "args": arguments}
        record: dict[str, Any] = self.record | {"precision": precision}
        record["model"] = str(graph.model or graph.path)
        if least[0] < most[0] and least[2:] != most[2:]:
            record["batch"] = most[0]  # a run may then batch pictures and vary their size
        options = shapes, calibration, workspace, timings, self.gpu
        size = f"{'up to ' if limits else ''}{most[2]}x{most[3]}"
        with log_progress(
            f"Building a TensorRT engine ({precision}, {size}) for {self.cuda.name}; the first "
            "build can take many minutes"
        ):
            _run_builder(Job(graph, output, precision, *options, metadata, record))


def _run_builder(job: Job) -> None:
    project = str(Path(__file__).parents[2])
    program = (
        f"import sys; sys.path[0] = {project!r}; from engines.tensorrt.builder import main; main()"
    )
    with TemporaryFile() as request, TemporaryFile("w+", errors="replace") as errors:
        pickle.dump(job, request)
        request.seek(0)
        with subprocess.Popen(
            [sys.executable, "-c", program],
            stdin=request,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            errors="replace",
        ) as child:
            try:
                shown, built = -_REPORT_EVERY_S, False
                for line in child.stdout or ():
                    built |= line.strip() == BUILT
                    if line.startswith(PROGRESS_PREFIX) and monotonic() - shown >= _REPORT_EVERY_S:
                        shown = monotonic()
                        log.info("  %s", line.removeprefix(PROGRESS_PREFIX).strip())
                child.wait()
            finally:
                child.kill()
        errors.seek(0)
        stderr = errors.read().strip()
    if child.returncode == BUILD_FAILED_STATUS:
        raise EngineError(stderr.splitlines()[-1])
    cause = last_line(stderr) if stderr else f"status {child.returncode}"
    if built and (child.returncode == 1 or child.returncode < 0):  # ONNX Runtime can crash here
        log.warning("The engine could not be compared with the CPU's answer (%s).", cause)
    elif os.name == "posix" and child.returncode == -signal.SIGKILL:
        raise GpuError(
            "The build was killed, most likely for lack of memory. Close other programs, add "
            "swap, or lower --workspace or --imgsz."
        )
    elif child.returncode:
        raise GpuError(f"TensorRT's builder failed ({cause}).")
