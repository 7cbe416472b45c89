"""TensorRT 8.5 to 11, through cuda-python or pycuda. Nothing here imports torch."""

from pathlib import Path

from engines.base import GPU_BATCH, SMALL_GPU_BATCH, Engine
from engines.errors import EngineError
from engines.tensorrt.building import Target, read_graph
from engines.tensorrt.cuda import open_cuda
from engines.tensorrt.engine import FittedEngine, TensorRtEngine
from engines.tensorrt.library import import_tensorrt


def open_tensorrt(path: Path, device: str, precision: str, throughput: bool) -> Engine:
    """Load an engine file, or a .pt or .onnx model whose engines are built on first use."""
    try:
        target = find_target(device)
    except EngineError as error:
        raise EngineError(f"Cannot run {path}: {error}") from None
    if path.suffix.lower() not in (".pt", ".onnx"):
        return TensorRtEngine(target, path)
    precision = "fp32" if precision == "fp32" else "fp16"
    batch = GPU_BATCH if throughput else SMALL_GPU_BATCH
    return FittedEngine(target, read_graph(path), precision, batch)


def find_target(device: str = "auto") -> Target:
    """This machine's TensorRT and the GPU that `device` (auto, cuda, cuda:N or N) names."""
    number = "0" if device in ("auto", "cuda") else device.removeprefix("cuda:")
    if not (number.isascii() and number.isdecimal()):
        raise EngineError(f"TensorRT runs on NVIDIA GPUs, not on '{device}'. Leave --device out.")
    return Target(import_tensorrt(), open_cuda(int(number)), int(number))
