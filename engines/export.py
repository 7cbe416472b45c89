"""PyTorch weights to ONNX, once. The graph takes any input size, so one export serves all."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from engines.base import EngineError, UnreadableModelError, last_line
from engines.cache import cached, fingerprint
from engines.progress import working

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


def require_ultralytics(weights: Path) -> None:
    if find_spec("ultralytics") is None:
        raise EngineError(
            f"Reading {weights} needs Ultralytics: pip install ultralytics. Or export it to ONNX "
            "on another machine and give that file."
        )


def cached_onnx(weights: Path) -> Path:
    """The ONNX export of `.pt` weights, with dynamic batch, height and width."""
    name = f"{weights.stem[:60]}-{fingerprint(weights, _EXPORT)}.onnx"
    try:
        return cached(name, lambda target: _export(weights, target))
    except OSError as error:
        raise ExportError(
            f"The export cannot be stored ({error}). Set EDGETRACK_CACHE to a writable folder."
        ) from error


def _export(weights: Path, target: Path) -> None:
    require_ultralytics(weights)
    with weights.open("rb") as file:
        if not file.read(2).startswith((b"PK", b"\x80")):  # a zip archive or a bare pickle
            raise UnreadableModelError(weights, "it is no PyTorch file")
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
        if done.returncode == _NOT_A_MODEL:
            raise UnreadableModelError(weights, last_line(done.stderr))
        if done.returncode:
            raise ExportError(f"Exporting {weights} failed ({last_line(done.stderr)}).")
    (scratch / "model.onnx").replace(target)
