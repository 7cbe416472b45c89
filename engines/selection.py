"""Choosing the backend for a model, and opening it."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

from engines import machine
from engines.base import Engine
from engines.errors import EngineError, MetadataError
from engines.export import ExportError, checked_copy, load_as_onnx
from engines.runtimes import RUNTIMES

log = logging.getLogger(__name__)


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
    file = _model_file(path)
    try:
        engine = _choose_and_open(file, backend, _device(device), precision, throughput)
    except MetadataError as error:
        raise EngineError(f"{path}: {error}") from None
    engine.info = replace(engine.info, file=str(path))
    return engine


def _choose_and_open(
    path: Path, backend: str, device: str, precision: str, throughput: bool
) -> Engine:
    able = _backends_for(path)
    if backend not in ("auto", *able):
        raise EngineError(
            f"--backend {backend} cannot run {path}. Use --backend {' or '.join(able)}."
        )
    chosen = _fastest(able, device) if backend == "auto" else backend
    try:
        return _open(path, chosen, device, precision, throughput)
    except ExportError as error:
        if backend != "auto" or not _installed("torch"):
            raise
        log.warning("%s Using PyTorch, which is slower.", error)
        return _open(path, "torch", device, precision, throughput)


def _backends_for(path: Path) -> tuple[str, ...]:
    able = [name for name, runtime in RUNTIMES.items() if path.suffix.lower() in runtime.suffixes]
    return tuple(sorted(able, key=lambda name: RUNTIMES[name].rank.get("x86", 0)))


def _installed(backend: str) -> bool:
    return all(map(machine.installed, RUNTIMES[backend].packages.split()))


def _model_file(path: Path) -> Path:
    if path.is_dir():
        graphs = list(path.glob("[!.]*.xml"))  # macOS leaves a hidden twin beside each file
        if len(graphs) != 1:
            raise EngineError(f"{path} is no OpenVINO model: it must hold exactly one .xml file.")
        return graphs[0]
    if not _backends_for(path):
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
    if device == "auto" and "torch" in able and _torch_has_cuda():
        return "torch"
    kind = device.partition(":")[0]
    if kind in ("auto", "cpu"):
        kind = "x86" if machine.is_x86() else "arm"
    usable = [name for name in able if kind in RUNTIMES[name].rank and name != "tensorrt"]
    ranked = sorted(usable, key=lambda name: RUNTIMES[name].rank[kind]) or ["onnx"]
    return next((name for name in ranked if _installed(name)), ranked[0])


def _tensorrt_works(device: str) -> bool:
    if not (device.startswith(("auto", "cuda")) and _installed("tensorrt")):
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
    if not (machine.has_cuda_device() and _installed("torch")):
        return False
    import torch

    return bool(torch.cuda.is_available())


def _open(path: Path, backend: str, device: str, precision: str, throughput: bool) -> Engine:
    runtime = RUNTIMES[backend]

    def load(file: Path) -> Engine:
        return resolve_name(runtime.opener)(file, device, precision, throughput)

    if runtime.weights_as == "given":
        return load(path)
    if runtime.weights_as == "checked":
        with checked_copy(path) as copy:
            return load(copy)
    if not _installed(backend):
        raise EngineError(f"The {backend} backend is not installed: pip install {runtime.packages}")
    return load_as_onnx(path, load)
