"""The `doctor` command. It must work on a broken install, so risky imports are guarded."""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated, Literal

import typer

from edgetrack import __version__, board
from edgetrack.board import Jetson
from edgetrack.cli.messages import runnable
from engines import machine
from engines.base import last_line
from engines.cache import cache_folder
from engines.errors import EngineError
from engines.export import ultralytics_command, ultralytics_python
from engines.machine import installed_version
from engines.tensorrt import library
from engines.tensorrt.cuda import Cuda, cuda_python_command, open_cuda, too_new_for_the_driver

State = Literal["ok", "note", "problem"]

_COLOURS = {"ok": "green", "note": "yellow", "problem": "red"}
_BACKENDS = {
    "OpenVINO": ("openvino",),
    "ONNX Runtime": ("onnxruntime", "onnxruntime-gpu"),
    "NCNN": ("ncnn",),
    "PyTorch": ("torch",),
}
_NVIDIA_ELEMENTS = ("nvarguscamerasrc", "nvv4l2decoder", "nvvidconv")
# Libraries that PyPI's OpenCV needs for windows, and that servers and containers often lack.
_DESKTOP_LIBRARY = re.compile(r"lib(GL\w*|glib|gthread|xcb|X11|Xext|SM|ICE)\b\S*: cannot open")

_TENSORRT_OF_JETPACK = {"6.0": (8, 6), "6.1": (10, 3), "6.2": (10, 3), "7.2": (10, 16)}
_FIRST_L4T_OF_JETPACK_6 = (36,)


@dataclass(frozen=True)
class Check:
    """One finding.

    A `note` affects only some uses; a `problem` prevents this machine's main use.
    """

    name: str
    state: State
    found: str
    fix: str = ""


def command(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 1 if there is a problem.")
    ] = False,
) -> int:
    """Say what this machine can run, what is missing, and how to mend it."""
    checks = run_checks()
    problems = sum(check.state == "problem" for check in checks)
    if as_json:
        print(json.dumps({"version": 1, "checks": list(map(asdict, checks))}, indent=2))
    else:
        # Plain lines, never wrapped, so that a fix can be copied whole.
        for check in checks:
            state = typer.style(f"{check.state:8}", fg=_COLOURS[check.state])
            typer.echo(f"{state} {check.name:15} {check.found}")
            if check.fix:
                typer.echo(f"{'':24} fix: {runnable(check.fix)}")
        typer.echo(f"\n{problems or 'No'} problem{'s' * (problems != 1)}.")
    return int(strict and problems > 0)


def run_checks(root: Path = Path("/")) -> list[Check]:
    """Every finding, in the order shown. `root` is where /etc, /proc, /sys and /dev are."""
    jetson = board.find_jetson(root)
    python = f"Python {platform.python_version()} ({sys.executable})"
    return [
        Check("edgetrack", "ok", f"{__version__} on {python}"),
        *_check_board(jetson, root),
        *_check_cuda_and_tensorrt(jetson),
        *_check_backends(),
        *_check_onnx_runtime(jetson, root),
        _check_numpy(jetson),
        *_check_opencv(jetson),
        *_check_cameras(jetson, root),
        _check_cache(),
    ]


def _check_backends() -> Iterator[Check]:
    versions = {name: installed_version(*packages) for name, packages in _BACKENDS.items()}
    if present := [f"{name} {version}" for name, version in versions.items() if version]:
        yield Check("Other backends", "ok", ", ".join(present))
    else:
        state: State = "note" if machine.installed("tensorrt") else "problem"
        yield Check("Other backends", state, "none", "pip install onnxruntime")
    if version := installed_version("ultralytics"):
        yield Check(".pt models", "ok", f"Ultralytics {version}")
    elif python := ultralytics_python():
        yield Check(".pt models", "ok", f"Ultralytics, through {python}")
    else:
        found = "YOLOv8, YOLO11 and YOLO26 detectors work; other kinds need Ultralytics"
        yield Check(".pt models", "note", found, ultralytics_command())


def _check_onnx_runtime(jetson: Jetson | None, root: Path) -> Iterator[Check]:
    """In a child process, because it can crash on an Orin whose power mode switches cores off."""
    if not machine.installed("onnxruntime"):
        return
    command = [sys.executable, "-c", "import onnxruntime"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if not done.returncode:
        return
    found = f"cannot be imported ({last_line(done.stderr.strip() or f'status {done.returncode}')})"
    fix = "pip install --upgrade --force-reinstall --no-deps onnxruntime"
    if jetson and done.returncode < 0:
        mode = board.power_mode(root)
        named = f"the power mode {mode.name}" if mode else "a power mode"
        found = f"crashes on import, as 1.21 and 1.22 do if {named} switches cores off"
        number = mode.fastest[0] if mode and mode.fastest else "N"
        fix = f"pip install 'onnxruntime!=1.21.*,!=1.22.*'  # or: sudo nvpmodel -m {number}"
    yield Check("ONNX Runtime", "problem", found, fix)


def _check_numpy(jetson: Jetson | None) -> Check:
    from numpy import __version__ as version

    if jetson and int(version.split(".")[0]) >= 2:
        found = f"{version}, but JetPack's OpenCV is built for numpy 1"
        return Check("numpy", "problem", found, "pip install 'numpy<2'")
    return Check("numpy", "ok", version)


def desktop_library_fix(error: Exception) -> str | None:
    """The commands to run, if OpenCV failed to import because desktop libraries are missing."""
    if not _DESKTOP_LIBRARY.search(str(error)):
        return None
    sudo = "sudo " if os.geteuid() else ""
    pip = f"{shlex.quote(sys.executable)} -m pip"
    return (
        f"{sudo}apt update && {sudo}apt install libgl1 libglib2.0-0 libsm6  # or, with no "
        f"windows: {pip} uninstall -y opencv-python opencv-python-headless && "
        f"{pip} install opencv-python-headless"
    )


def _check_opencv(jetson: Jetson | None) -> Iterator[Check]:
    try:
        import cv2
    except Exception as error:  # a build for another numpy fails in several ways
        fix = "pip install --force-reinstall opencv-python"
        if jetson:
            fix = board.gstreamer_fix(jetson=True)
        found = f"cannot be imported ({last_line(error)})"
        yield Check("OpenCV", "problem", found, desktop_library_fix(error) or fix)
        return
    if tuple(map(int, cv2.__version__.split(".")[:2])) < (4, 6):
        fix = "sudo apt install nvidia-opencv" if jetson else "pip install --upgrade opencv-python"
        yield Check("OpenCV", "problem", f"{cv2.__version__}; 4.6 or later is needed", fix)
    else:
        yield Check("OpenCV", "ok", cv2.__version__)
    if not board.has_gstreamer():
        found = "this OpenCV has none; csi://, hardware decoding and pipelines need it"
        yield Check("GStreamer", _severity(jetson), found, board.gstreamer_fix(jetson=bool(jetson)))
    elif jetson and (absent := board.missing_elements(*_NVIDIA_ELEMENTS)):
        yield Check("GStreamer", "problem", f"lacks {', '.join(absent)}", board.NVIDIA_ELEMENTS_FIX)
    else:
        yield Check("GStreamer", "ok", "in OpenCV")


def _check_cuda_and_tensorrt(jetson: Jetson | None) -> list[Check]:
    try:
        cuda = open_cuda()
    except EngineError as error:
        return [_unusable_cuda(jetson, error), _tensorrt(jetson, None)]
    driver = machine.driver_version()
    release = f"CUDA {driver[0]}.{driver[1]}, " if driver else ""
    found = f"{release}{cuda.name} (compute {cuda.compute}), through {cuda.library}"
    return [Check("CUDA", "ok", found), _tensorrt(jetson, cuda)]


def _unusable_cuda(jetson: Jetson | None, error: EngineError) -> Check:
    driver = machine.driver_version()
    if not driver:
        fix = "Only for an NVIDIA GPU: install its driver until nvidia-smi works."
        if jetson:
            fix = "sudo apt install nvidia-jetpack; in a container, add: --runtime nvidia"
        return Check("CUDA", _severity(jetson), "no NVIDIA driver", fix)
    if bindings := too_new_for_the_driver():
        found = f"cuda-python {bindings} is too new for the driver's CUDA {driver[0]}.{driver[1]}"
        state: State = "problem" if machine.installed("tensorrt") else _severity(jetson)
        return Check("CUDA", state, found, cuda_python_command())
    return _failed("CUDA", jetson, error)


def _tensorrt(jetson: Jetson | None, cuda: Cuda | None) -> Check:
    try:
        trt = library.import_tensorrt()
        if cuda:
            with cuda.current():
                library.start(trt, trt.Runtime)
    except EngineError as error:
        return _failed("TensorRT", jetson, error)
    jetpack = jetson.jetpack if jetson else None
    expected = _TENSORRT_OF_JETPACK.get(jetpack or "")
    if expected and library.version(trt) != expected:
        found = f"{trt.__version__}, but JetPack {jetpack} has {expected[0]}.{expected[1]}"
        fix = "Unless you chose it: pip uninstall -y tensorrt; sudo apt install nvidia-jetpack"
        return Check("TensorRT", "note", found, fix)
    return Check("TensorRT", "ok", trt.__version__)


def _severity(jetson: Jetson | None) -> State:
    """A missing GPU or GStreamer is a problem on a Jetson. A desktop still runs without them."""
    return "problem" if jetson else "note"


def _failed(name: str, jetson: Jetson | None, error: EngineError) -> Check:
    """The engines' messages end in one sentence that gives the fix."""
    cause, _, fix = str(error).rpartition(". ")
    return Check(name, _severity(jetson), cause, fix.removeprefix("Run: "))


def _check_board(jetson: Jetson | None, root: Path) -> Iterator[Check]:
    if jetson is None:
        system = f"{platform.system()} {platform.machine()}, {machine.cores()} cores"
        yield Check("Board", "ok", f"not a Jetson: {system}")
        return
    yield Check("Board", "ok", jetson.model)
    yield _jetpack(jetson)
    yield _power_mode(root)
    if pinned := board.clocks_pinned(root):
        yield Check("Clocks", "ok", "pinned")
    elif pinned is not None:
        yield Check("Clocks", "note", "they follow the load", "sudo jetson_clocks")
    if not shutil.which("tegrastats"):
        found = "not found, so --profile has no load, power or temperature"
        yield Check("tegrastats", "note", found, "sudo apt install nvidia-l4t-tools")


def _jetpack(jetson: Jetson) -> Check:
    if jetson.l4t is None:
        fix = "In a container, add: -v /etc/nv_tegra_release:/etc/nv_tegra_release:ro"
        return Check("JetPack", "note", "unknown", fix)
    if jetson.l4t < _FIRST_L4T_OF_JETPACK_6:
        return Check("JetPack", "problem", f"{jetson.release} is too old", "Flash JetPack 6 or 7.")
    return Check("JetPack", "ok", jetson.release)


def _power_mode(root: Path) -> Check:
    mode = board.power_mode(root)
    if mode is None:
        return Check("Power mode", "note", "unknown", "Ask on the board itself: sudo nvpmodel -q")
    number, fastest = mode.fastest or (None, mode.name)
    if fastest != mode.name:
        found = f"{mode.name}; the fastest is {fastest}"
        return Check("Power mode", "note", found, f"sudo nvpmodel -m {number}")
    return Check("Power mode", "ok", mode.name)


def _check_cameras(jetson: Jetson | None, root: Path) -> Iterator[Check]:
    if sys.platform != "linux":
        return
    nodes = sorted((root / "sys/class/video4linux").glob("video*"), key=lambda n: (len(n.name), n))
    # A USB camera has a second node, for metadata.
    nodes = [node for node in nodes if board.read(node / "index") in ("", "0")]
    sensors = 0
    for node in nodes:
        name = board.read(node / "name")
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
        fix = "Files and streams need none. Plug in a USB camera." + (csi_fix if jetson else "")
        yield Check("Camera", "note", "none", fix)


def _check_cache() -> Check:
    folder = cache_folder()
    try:
        existing = next(place for place in (folder, *folder.parents) if place.exists())
        TemporaryFile(dir=existing).close()
    except OSError as error:
        fix = "Set EDGETRACK_CACHE to a writable folder."
        return Check("Cache", "problem", f"{folder}: {error.strerror}", fix)
    return Check("Cache", "ok", f"{folder}, {shutil.disk_usage(existing).free / 1e9:.0f} GB free")
