"""PyTorch weights to ONNX, once. The graph takes any input size, so one export serves all.

Our own reader writes the detectors that it knows. Any other model goes to Ultralytics.
"""

import errno
import logging
import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from engines.base import last_line
from engines.cache import cache_error_message, cache_folder, cached, fingerprint
from engines.checkpoint.archive import Checkpoint, read_checkpoint
from engines.checkpoint.unpickling import UnknownModelError
from engines.errors import EngineError, UnreadableModelError
from engines.machine import installed, installed_version, on_jetson
from engines.progress import log_progress

log = logging.getLogger(__name__)

Loaded = TypeVar("Loaded")

_NOT_A_MODEL = 3
# Runs in a process of its own, so that torch never enters the memory of the one that tracks.
# This text is part of every export's key: a change would make users build their engines again.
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
    """The export failed, though the weights may be valid."""


def check_weights(weights: Path) -> Checkpoint:
    """Read the checkpoint. Raises if it is unsafe to load, or if Ultralytics is not installed."""
    checkpoint = read_checkpoint(weights)
    if not installed("ultralytics"):
        fix = ". Use --backend tensorrt." if on_jetson() else f": {ultralytics_command()}"
        raise EngineError(f"The torch backend is not installed{fix}")
    return checkpoint


@contextmanager
def checked_copy(weights: Path) -> Iterator[Path]:
    """A file for Ultralytics to load, which holds only what has passed the allow-list."""
    checkpoint = check_weights(weights)
    with TemporaryDirectory(prefix="edgetrack-") as scratch:
        checkpoint.write(copy := Path(scratch, weights.name))
        try:
            yield copy
        except EngineError as error:
            error.args = (str(error).replace(str(copy), str(weights)),)
            raise


def ultralytics_command() -> str:
    """The install command. A Jetson needs a separate venv, to keep JetPack's OpenCV and numpy."""
    if on_jetson():
        python, home = shlex.quote(sys.executable), shlex.quote(str(_ultralytics_home()))
        return f"{python} -m venv {home} && {home}/bin/pip install ultralytics onnx"
    if installed_version("opencv-python-headless") and not installed_version("opencv-python"):
        # Ultralytics brings OpenCV's desktop build, which cannot load on a server without OpenGL.
        return (
            "pip install ultralytics && pip uninstall -y opencv-python && "
            "pip install --force-reinstall --no-deps opencv-python-headless"
        )
    return "pip install ultralytics"


def ultralytics_python() -> str | None:
    """The Python that has Ultralytics."""
    if installed("ultralytics"):
        return sys.executable
    home = _ultralytics_home()
    has_it = any(home.glob("lib/*/site-packages/ultralytics"))
    return str(home / "bin/python") if has_it else None


def _ultralytics_home() -> Path:
    return cache_folder() / "ultralytics"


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
        raise ExportError(cache_error_message("export", error)) from error


def _export(weights: Path, target: Path) -> None:
    checkpoint = read_checkpoint(weights, with_extras=True)
    from engines.checkpoint.conversion import to_onnx

    try:
        target.write_bytes(to_onnx(checkpoint))
    except UnknownModelError as unknown:
        checkpoint.require_allowed()
        if not (python := ultralytics_python()):
            raise EngineError(
                f"{weights} has {unknown}, which only Ultralytics can read. It comes with PyTorch, "
                f"and takes several GB. Run: {ultralytics_command()}"
            ) from None
        _export_by_ultralytics(python, checkpoint, target)


def _export_by_ultralytics(python: str, checkpoint: Checkpoint, target: Path) -> None:
    weights, scratch = checkpoint.path, target.parent
    checkpoint.write(scratch / "model.pt")  # Ultralytics writes beside the weights
    with log_progress(f"Exporting {weights.name} for fast inference; this happens once"):
        done = subprocess.run(
            [python, "-c", _EXPORT],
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
