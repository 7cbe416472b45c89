"""PyTorch weights to ONNX, once. The graph takes any input size, so one export serves all."""

import errno
import logging
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from engines.base import last_line
from engines.cache import cached, fingerprint, unwritable
from engines.errors import EngineError, UnreadableModelError
from engines.machine import installed, on_jetson
from engines.progress import working

log = logging.getLogger(__name__)

Loaded = TypeVar("Loaded")

_NOT_A_MODEL = 3
# Runs in a process of its own, so that torch never enters the memory of the one that tracks.
# Opset 17 is the newest that every supported TensorRT parses.
_EXPORT = f"""
import sys
from ultralytics import YOLO
try:
    model = YOLO("model.pt")
except Exception as error:
    print(str(error).strip().partition("\\n")[0], file=sys.stderr)
    sys.exit({_NOT_A_MODEL})
model.export(format="onnx", dynamic=True, simplify=False, opset=17, device="cpu")
"""


class ExportError(EngineError):
    """The export failed, though the weights may be sound."""


def check_weights(weights: Path) -> None:
    """Refuse what is plainly no checkpoint, or cannot be read here, before torch is imported."""
    import zipfile

    with weights.open("rb") as file:
        start = file.read(2)
    if not start.startswith((b"PK", b"\x80")):  # a zip archive or a bare pickle
        raise UnreadableModelError(weights, "it is no PyTorch file")
    if start == b"PK" and not zipfile.is_zipfile(weights):
        raise EngineError(f"{weights} is truncated. Copy or download it again.")
    if installed("ultralytics"):
        return
    if on_jetson():  # installing Ultralytics there would replace JetPack's OpenCV
        raise EngineError(
            f"{weights} must become ONNX first, which needs PyTorch. Run: sudo jetson/setup.sh "
            f"--model {weights}; or on a desktop: edgetrack export --model {weights.name} "
            "--format onnx"
        )
    raise EngineError(
        f"Reading {weights} needs Ultralytics: pip install ultralytics. Or export it to ONNX on "
        "another machine and give that file."
    )


def load_as_onnx(model: Path, load: Callable[[Path], Loaded]) -> Loaded:
    """Call `load` on the export of `.pt` weights, or on any other model as it is."""
    if model.suffix.lower() != ".pt":
        return load(model)
    export = cached_onnx(model)
    try:
        return load(export)
    except UnreadableModelError:
        log.warning("The cached export %s is damaged and is made again.", export)
        with suppress(OSError):  # in a read-only cache, the second try fails too
            export.unlink()
    try:
        return load(cached_onnx(model))
    except UnreadableModelError as error:
        raise ExportError(f"The export of {model} cannot be read from {export}.") from error


def cached_onnx(weights: Path) -> Path:
    """The ONNX export of `.pt` weights, with dynamic batch, height and width."""
    name = f"{weights.stem[:40]}-{fingerprint(weights, _EXPORT)}.onnx"
    try:
        return cached(name, lambda target: _export(weights, target))
    except OSError as error:
        raise ExportError(unwritable("export", error)) from error


def _export(weights: Path, target: Path) -> None:
    check_weights(weights)
    scratch = target.parent
    shutil.copyfile(weights, scratch / "model.pt")  # Ultralytics writes beside the weights
    with working(f"Exporting {weights.name} for fast inference; this happens once"):
        done = subprocess.run(
            [sys.executable, "-c", _EXPORT],
            cwd=scratch,
            env=os.environ | {"YOLO_OFFLINE": "true", "YOLO_AUTOINSTALL": "false"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        cause = last_line(done.stderr.strip() or f"status {done.returncode}")
        if done.returncode == _NOT_A_MODEL:
            raise UnreadableModelError(weights, cause)
        if done.returncode and os.strerror(errno.ENOSPC) in done.stderr:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if done.returncode:
            raise ExportError(f"Exporting {weights} failed ({cause}).")
    (scratch / "model.onnx").replace(target)
