"""Checks of the Python packages that the program runs on."""

import os
import platform
import re
import shlex
import sys
from collections.abc import Iterator

from edgetrack import __version__
from edgetrack.board import (
    NVIDIA_ELEMENTS_FIX,
    Jetson,
    gstreamer_fix,
    has_gstreamer,
    missing_elements,
)
from edgetrack.cli.checks.base import Check, State
from engines import machine
from engines.base import last_line
from engines.export import ultralytics_command, ultralytics_python
from engines.machine import installed_version

_BACKENDS = {
    "OpenVINO": ("openvino",),
    "ONNX Runtime": ("onnxruntime", "onnxruntime-gpu"),
    "PyTorch": ("torch",),
}
_NVIDIA_ELEMENTS = ("nvarguscamerasrc", "nvv4l2decoder", "nvvidconv")
# What PyPI's OpenCV needs for its windows, and a server's or a container's system often lacks.
_DESKTOP_LIBRARY = re.compile(r"lib(GL\w*|glib|gthread|xcb|X11|Xext|SM|ICE)\b\S*: cannot open")


def program() -> Check:
    python = f"Python {platform.python_version()} ({sys.executable})"
    return Check("edgetrack", "ok", f"{__version__} on {python}")


def backends(board: Jetson | None) -> Iterator[Check]:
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


def numpy(board: Jetson | None) -> Check:
    from numpy import __version__ as version

    if board and int(version.split(".")[0]) >= 2:
        found = f"{version}, but JetPack's OpenCV is built for numpy 1"
        return Check("numpy", "problem", found, "pip install 'numpy<2'")
    return Check("numpy", "ok", version)


def desktop_library_fix(error: Exception) -> str | None:
    """The cure, if importing OpenCV failed for want of a desktop's libraries."""
    if not _DESKTOP_LIBRARY.search(str(error)):
        return None
    sudo = "sudo " if os.geteuid() else ""
    pip = f"{shlex.quote(sys.executable)} -m pip"
    return (
        f"{sudo}apt update && {sudo}apt install libgl1 libglib2.0-0 libsm6  # or, with no "
        f"windows: {pip} uninstall -y opencv-python opencv-python-headless && "
        f"{pip} install opencv-python-headless"
    )


def opencv(board: Jetson | None) -> Iterator[Check]:
    try:
        import cv2
    except Exception as error:  # a build for another numpy fails in several ways
        reinstall = "pip install --force-reinstall opencv-python"
        fix = desktop_library_fix(error) or (gstreamer_fix(jetson=True) if board else reinstall)
        yield Check("OpenCV", "problem", f"cannot be imported ({last_line(error)})", fix)
        return
    if tuple(map(int, cv2.__version__.split(".")[:2])) < (4, 6):
        fix = "sudo apt install nvidia-opencv" if board else "pip install --upgrade opencv-python"
        yield Check("OpenCV", "problem", f"{cv2.__version__}; 4.6 or later is needed", fix)
    else:
        yield Check("OpenCV", "ok", cv2.__version__)
    yield _gstreamer(board)


def _gstreamer(board: Jetson | None) -> Check:
    if not has_gstreamer():
        found = "this OpenCV has none; csi://, hardware decoding and pipelines need it"
        fix = gstreamer_fix(jetson=bool(board))
        return Check("GStreamer", "problem" if board else "note", found, fix)
    if board and (absent := missing_elements(*_NVIDIA_ELEMENTS)):
        found = f"lacks {', '.join(absent)}"
        return Check("GStreamer", "problem", found, NVIDIA_ELEMENTS_FIX)
    return Check("GStreamer", "ok", "in OpenCV")
