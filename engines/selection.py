"""Choosing the backend for a model, and opening it."""

import logging
import re
from pathlib import Path

from engines import machine
from engines.base import Engine, EngineError, UnreadableModelError
from engines.export import ExportError, cached_onnx

log = logging.getLogger(__name__)

BACKENDS = ("auto", "torch", "openvino", "onnx", "tensorrt")
_PACKAGES = {"torch": "torch", "openvino": "openvino", "onnx": "onnxruntime"}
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
    path, device = _model_file(path), _device(device)
    able = _BACKENDS_BY_SUFFIX[path.suffix.lower()]
    if backend != "auto":
        if backend not in able:
            raise EngineError(
                f"--backend {backend} cannot run {path}. Use --backend {' or '.join(able)}."
            )
        return _open(path, backend, device, precision, throughput)

    backend = _fastest(able, device)
    try:
        return _open(path, backend, device, precision, throughput)
    except ExportError as error:
        if "torch" not in able or not machine.installed("torch"):
            raise
        log.warning("%s Using PyTorch, which is slower.", error)
        return _open(path, "torch", device, precision, throughput)


def _model_file(path: Path) -> Path:
    if path.is_dir():
        graphs = sorted(entry for entry in path.iterdir() if entry.suffix == ".xml")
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
    if len(able) == 1:
        return able[0]
    order = ["openvino", "onnx"] if machine.is_x86() else ["onnx", "openvino"]
    if device.startswith("intel:"):
        order = ["openvino"]
    elif device == "mps":
        order = ["torch"]
    elif device == "auto" and _tensorrt_is_usable():
        return "tensorrt"
    elif device.startswith("cuda") or (device == "auto" and machine.has_cuda_device()):
        if machine.installed("tensorrt"):
            return "tensorrt"
        if device != "auto":
            order = ["torch", "onnx"]
        elif "torch" in able and _torch_has_cuda():
            order = ["torch"]
    usable = [name for name in [*order, "torch"] if name in able] or [able[-1]]
    return next((name for name in usable if machine.installed(_PACKAGES[name])), usable[0])


def _tensorrt_is_usable() -> bool:
    if not machine.installed("tensorrt"):
        return False
    from engines.tensorrt import usable

    return usable()


def _torch_has_cuda() -> bool:
    if not machine.installed("torch"):
        return False
    import torch

    return bool(torch.cuda.is_available())


def _open(path: Path, backend: str, device: str, precision: str, throughput: bool) -> Engine:
    if backend == "tensorrt":
        from engines.tensorrt import open_tensorrt

        return open_tensorrt(path, device=device, precision=precision)
    if not machine.installed(package := _PACKAGES[backend]):
        raise EngineError(f"The {backend} backend is not installed: pip install {package}")
    if backend == "torch":
        from engines.runtimes.pytorch import TorchEngine

        return TorchEngine(path, device, precision)

    def load(graph: Path) -> Engine:
        if backend == "openvino":
            from engines.runtimes.openvino import OpenVinoEngine

            return OpenVinoEngine(graph, device, precision, throughput)
        from engines.runtimes.onnx import OnnxEngine

        return OnnxEngine(graph, device, throughput)

    if path.suffix.lower() != ".pt":
        return load(path)
    export = cached_onnx(path)
    try:
        return load(export)
    except UnreadableModelError:
        log.warning("The cached export %s is damaged and is made again.", export)
        export.unlink(missing_ok=True)
    try:
        return load(cached_onnx(path))
    except UnreadableModelError as error:
        raise ExportError(f"The {backend} backend cannot read the export of {path}.") from error
