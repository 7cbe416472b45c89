"""Choosing the backend for a model, and opening it."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from engines import machine
from engines.base import Engine
from engines.errors import EngineError, MetadataError
from engines.export import ExportError, checked_copy, load_as_onnx

log = logging.getLogger(__name__)

BACKENDS = ("auto", "torch", "openvino", "onnx", "tensorrt")
_PACKAGES = {"torch": "ultralytics", "openvino": "openvino", "onnx": "onnxruntime"}
_BACKENDS_BY_SUFFIX = {
    ".pt": ("tensorrt", "openvino", "onnx", "torch"),
    ".onnx": ("tensorrt", "openvino", "onnx"),
    ".xml": ("openvino",),
    ".engine": ("tensorrt",),
    ".plan": ("tensorrt",),
    ".trt": ("tensorrt",),
}


def open_engine(
    path: Path,
    backend: str = "auto",
    *,
    device: str = "auto",
    precision: str = "auto",
    throughput: bool = True,
) -> Engine:
    """Load a model on `backend`, exporting it first where that is needed.

    `device` is auto, cpu, mps, a CUDA device (cuda, cuda:1 or 1) or an Intel one (intel:gpu).
    `precision` is auto or fp32. Without `throughput`, one frame's delay counts more than the rate.
    """
    try:
        engine = _choose_and_open(
            _model_file(path), backend, _device(device), precision, throughput
        )
    except MetadataError as error:
        raise EngineError(f"{path}: {error}") from None
    engine.info = replace(engine.info, file=str(path))
    return engine


def _choose_and_open(
    path: Path, backend: str, device: str, precision: str, throughput: bool
) -> Engine:
    able = _BACKENDS_BY_SUFFIX[path.suffix.lower()]
    if backend not in ("auto", *able):
        raise EngineError(
            f"--backend {backend} cannot run {path}. Use --backend {' or '.join(able)}."
        )
    chosen = _fastest(able, device) if backend == "auto" else backend
    try:
        return _open(path, chosen, device, precision, throughput)
    except ExportError as error:
        if backend != "auto" or not machine.installed(_PACKAGES["torch"]):
            raise
        log.warning("%s Using PyTorch, which is slower.", error)
        return _open(path, "torch", device, precision, throughput)


def _model_file(path: Path) -> Path:
    if path.is_dir():
        graphs = list(path.glob("[!.]*.xml"))  # macOS leaves a hidden twin beside each file
        if len(graphs) != 1:
            raise EngineError(f"{path} is no OpenVINO model: it must hold exactly one .xml file.")
        return graphs[0]
    if path.suffix.lower() not in _BACKENDS_BY_SUFFIX:
        raise EngineError(
            f"{path} is not a model. Give a .pt, .onnx or .engine file, or an OpenVINO folder."
        )
    return path


def _device(device: str) -> str:
    device = device.strip().lower()
    if cuda := re.fullmatch(r"cuda|(?:cuda:)?(\d+)", device):
        return f"cuda:{cuda[1] or 0}"
    if device in {"auto", "cpu", "mps"} or device.startswith("intel:"):
        return device
    raise EngineError(f"Unknown device '{device}'. Use cpu, cuda, cuda:N, mps or intel:gpu.")


def _fastest(able: tuple[str, ...], device: str) -> str:
    """The best of the backends that can run the file, or else the one to install."""
    if len(able) == 1:
        return able[0]
    if _tensorrt_works(device):
        return "tensorrt"
    ranked = [name for name in _ranking(device, able) if name in able] or ["onnx"]
    return next((name for name in ranked if machine.installed(_PACKAGES[name])), ranked[0])


def _ranking(device: str, able: tuple[str, ...]) -> list[str]:
    """The backends other than TensorRT that can use `device`, fastest first."""
    if device.startswith("intel:"):
        return ["openvino"]
    if device.startswith(("cuda", "mps")):
        return ["torch", "onnx"]
    if device == "auto" and "torch" in able and machine.has_cuda_device() and _torch_has_cuda():
        return ["torch"]
    return ["openvino", "onnx", "torch"] if machine.is_x86() else ["onnx", "openvino", "torch"]


def _tensorrt_works(device: str) -> bool:
    if not (device.startswith(("auto", "cuda")) and machine.installed("tensorrt")):
        return False
    from engines.tensorrt import find_target

    try:
        find_target(device)
    except EngineError as error:
        if machine.has_cuda_device():
            log.warning("TensorRT is passed over for a slower backend. %s", error)
        return False
    return True


def _torch_has_cuda() -> bool:
    if not machine.installed(_PACKAGES["torch"]):
        return False
    import torch

    return bool(torch.cuda.is_available())


def _open(path: Path, backend: str, device: str, precision: str, throughput: bool) -> Engine:
    if backend == "tensorrt":
        from engines.tensorrt import open_tensorrt

        return open_tensorrt(path, device=device, precision=precision)
    if backend == "torch":
        with checked_copy(path) as copy:
            from engines.runtimes.pytorch import TorchEngine

            return TorchEngine(copy, device, precision)
    if not machine.installed(package := _PACKAGES[backend]):
        raise EngineError(f"The {backend} backend is not installed: pip install {package}")

    def load(graph: Path) -> Engine:
        if backend == "openvino":
            from engines.runtimes.openvino import OpenVinoEngine

            return OpenVinoEngine(graph, device, precision, throughput)
        from engines.runtimes.onnx import OnnxEngine

        return OnnxEngine(graph, device, throughput)

    return load_as_onnx(path, load)
