"""What `doctor` looks at. It must work where little else does, so every import is guarded."""

import os
import platform
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryFile
from typing import Literal

from edgetrack import __version__
from edgetrack.board.gstreamer import (
    NVIDIA_ELEMENTS_FIX,
    gstreamer_fix,
    has_gstreamer,
    missing_elements,
)
from edgetrack.board.jetson import Jetson, clocks_pinned, find_jetson, power_mode, read
from engines import machine
from engines.base import EngineError, last_line
from engines.cache import cache_folder
from engines.tensorrt import library
from engines.tensorrt.cuda import cuda_python_command, driver_version, open_cuda

_TENSORRT_OF_JETPACK = {"6.0": (8, 6), "6.1": (10, 3), "6.2": (10, 3), "7.2": (10, 16)}
_NVIDIA_ELEMENTS = ("nvarguscamerasrc", "nvv4l2decoder", "nvvidconv")


@dataclass(frozen=True)
class Check:
    """A `note` is a thing that only some uses need; a `problem` stops this machine's main use."""

    name: str
    state: Literal["ok", "note", "problem"]
    found: str
    fix: str = ""


def run_checks(root: Path = Path("/")) -> list[Check]:
    board = find_jetson(root)
    python = f"{__version__} on Python {platform.python_version()} ({sys.executable})"
    return [
        Check("edgetrack", "ok", python),
        *_board(board, root),
        *_gpu(board),
        *_models(board),
        *_opencv(board),
        *_cameras(board, root),
        _cache(),
    ]


def _version(*packages: str) -> str | None:
    for package in packages:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return None


def _board(board: Jetson | None, root: Path) -> Iterator[Check]:
    if board is None:
        system = f"{platform.system()} {platform.machine()}, {machine.cores()} cores"
        yield Check("Board", "ok", f"not a Jetson: {system}")
        return
    yield Check("Board", "ok", board.model)
    if board.l4t is None:
        fix = "In a container, add: -v /etc/nv_tegra_release:/etc/nv_tegra_release:ro"
        yield Check("JetPack", "note", "unknown", fix)
    elif board.l4t < (36,):
        yield Check("JetPack", "problem", f"{board.release} is too old", "Flash JetPack 6 or 7.")
    else:
        yield Check("JetPack", "ok", board.release)

    mode = power_mode(root)
    if mode is None:
        yield Check("Power mode", "note", "unknown", "Ask on the board itself: sudo nvpmodel -q")
    elif mode.fastest and mode.fastest[1] != mode.name:
        found = f"{mode.name}; the fastest is {mode.fastest[1]}"
        yield Check("Power mode", "note", found, f"sudo nvpmodel -m {mode.fastest[0]}")
    else:
        yield Check("Power mode", "ok", mode.name)
    if (pinned := clocks_pinned(root)) is not None:
        yield (
            Check("Clocks", "ok", "pinned")
            if pinned
            else Check("Clocks", "note", "they follow the load", "sudo jetson_clocks")
        )
    if not shutil.which("tegrastats"):
        found = "not found, so --profile has no load, power or temperature"
        yield Check("tegrastats", "note", found, "sudo apt install nvidia-l4t-tools")


def _gpu(board: Jetson | None) -> Iterator[Check]:
    # A desktop with a driver still runs without TensorRT, only slower; a Jetson is bought for it.
    lack: Literal["note", "problem"] = "problem" if board else "note"
    driver = driver_version()
    try:
        cuda = open_cuda()
    except EngineError as error:
        cuda, failure = None, str(error)
    if cuda:
        release = f"CUDA {driver[0]}.{driver[1]}, " if driver else ""
        found = f"{release}{cuda.name} (compute {cuda.compute}), through {cuda.library}"
        yield Check("CUDA", "ok", found)
    elif not driver:
        fix = (
            "sudo apt install nvidia-jetpack; in a container, add: --runtime nvidia"
            if board
            else "Only for an NVIDIA GPU: install its driver until nvidia-smi works."
        )
        yield Check("CUDA", lack, "no NVIDIA driver", fix)
    elif (ours := _version("cuda-bindings", "cuda-python")) and int(ours.split(".")[0]) > driver[0]:
        found = f"cuda-python {ours} is too new for the driver's CUDA {driver[0]}.{driver[1]}"
        fix = f"pip uninstall -y cuda-bindings; {cuda_python_command()}"
        yield Check("CUDA", "problem" if machine.installed("tensorrt") else lack, found, fix)
    else:
        yield Check("CUDA", lack, *_cause_and_fix(failure))

    try:
        trt = library.import_tensorrt()
        if cuda:
            with cuda.current():
                library.start(trt, trt.Runtime)
    except EngineError as error:
        yield Check("TensorRT", lack, *_cause_and_fix(str(error)))
        return
    expected = _TENSORRT_OF_JETPACK.get(board.jetpack or "") if board else None
    if board and expected and library.version(trt) != expected:
        found = f"{trt.__version__}, but JetPack {board.jetpack} has {expected[0]}.{expected[1]}"
        fix = "Unless you chose it: pip uninstall -y tensorrt; sudo apt install nvidia-jetpack"
        yield Check("TensorRT", "note", found, fix)
    else:
        yield Check("TensorRT", "ok", trt.__version__)


def _cause_and_fix(message: str) -> tuple[str, str]:
    """The engines' messages end in one sentence that gives the fix."""
    cause, _, fix = message.rpartition(". ")
    return cause, fix.removeprefix("Run: ")


def _models(board: Jetson | None) -> Iterator[Check]:
    packages = {
        "OpenVINO": ("openvino",),
        "ONNX Runtime": ("onnxruntime", "onnxruntime-gpu"),
        "PyTorch": ("torch",),
    }
    have = [f"{name} {found}" for name, of in packages.items() if (found := _version(*of))]
    if have:
        yield Check("Other backends", "ok", ", ".join(have))
    else:
        state: Literal["note", "problem"] = "note" if machine.installed("tensorrt") else "problem"
        yield Check("Other backends", state, "none", "pip install onnxruntime")
    if found := _version("ultralytics"):
        yield Check(".pt models", "ok", f"Ultralytics {found}")
    else:
        fix = "sudo jetson/setup.sh --model MODEL.pt" if board else "pip install ultralytics"
        yield Check(".pt models", "note", "no Ultralytics; .onnx and .engine files work", fix)


def _opencv(board: Jetson | None) -> Iterator[Check]:
    import numpy

    if board and int(numpy.__version__.split(".")[0]) >= 2:
        found = f"{numpy.__version__}, but JetPack's OpenCV is built for numpy 1"
        yield Check("numpy", "problem", found, "pip install 'numpy<2'")
    else:
        yield Check("numpy", "ok", numpy.__version__)
    try:
        import cv2
    except Exception as error:  # a build for another numpy fails in several ways
        fix = gstreamer_fix(True) if board else "pip install --force-reinstall opencv-python"
        yield Check("OpenCV", "problem", f"cannot be imported ({last_line(error)})", fix)
        return
    if tuple(map(int, cv2.__version__.split(".")[:2])) < (4, 6):
        fix = "sudo apt install nvidia-opencv" if board else "pip install --upgrade opencv-python"
        yield Check("OpenCV", "problem", f"{cv2.__version__}; 4.6 or later is needed", fix)
    else:
        yield Check("OpenCV", "ok", cv2.__version__)

    if not has_gstreamer():
        found = "this OpenCV has none; csi://, hardware decoding and pipelines need it"
        yield Check("GStreamer", "problem" if board else "note", found, gstreamer_fix(bool(board)))
    elif board and (absent := missing_elements(*_NVIDIA_ELEMENTS)):
        yield Check("GStreamer", "problem", f"lacks {', '.join(absent)}", NVIDIA_ELEMENTS_FIX)
    else:
        yield Check("GStreamer", "ok", "in OpenCV")


def _cameras(board: Jetson | None, root: Path) -> Iterator[Check]:
    if sys.platform != "linux":
        return
    nodes = sorted((root / "sys/class/video4linux").glob("video*"), key=lambda n: (len(n.name), n))
    # A USB camera has a second node, for metadata.
    nodes = [node for node in nodes if read(node / "index") in ("", "0")]
    sensors = 0
    for node in nodes:
        name = read(node / "name")
        csi = name.startswith("vi-output")
        found = f"{name}: --source {f'csi://{sensors}' if csi else node.name.removeprefix('video')}"
        sensors += csi
        if os.access(root / "dev" / node.name, os.R_OK | os.W_OK):
            yield Check("Camera", "ok", found)
        else:
            fix = "sudo usermod -aG video $USER, then log in again"
            yield Check("Camera", "problem", f"{found} (no access to /dev/{node.name})", fix)
    if not nodes:
        csi_fix = " For CSI, choose the sensor in: sudo /opt/nvidia/jetson-io/jetson-io.py"
        fix = "Files and streams need none. Plug in a USB camera." + (csi_fix if board else "")
        yield Check("Camera", "note", "none", fix)


def _cache() -> Check:
    folder = cache_folder()
    try:
        existing = next(place for place in (folder, *folder.parents) if place.exists())
        TemporaryFile(dir=existing).close()
    except OSError as error:
        fix = "Set EDGETRACK_CACHE to a writable folder."
        return Check("Cache", "problem", f"{folder}: {error.strerror}", fix)
    return Check("Cache", "ok", f"{folder}, {shutil.disk_usage(existing).free / 1e9:.0f} GB free")
