"""Importing TensorRT, capturing its log, and the commands that install it."""

import logging
import shlex
import site
import sys
from collections import deque
from functools import cache
from typing import Any

from engines.base import last_line
from engines.errors import EngineError
from engines.machine import cuda_python, driver_version, on_jetson

log = logging.getLogger(__name__)

_MIN_VERSION = (8, 5)  # the first with named tensors


def _install_fix() -> str:
    if not on_jetson():
        driver = driver_version()  # plain `tensorrt` is for the newest CUDA
        package = f"tensorrt-cu{driver[0]}" if driver else "tensorrt"
        return f"With an NVIDIA GPU, run: pip install {package} {shlex.quote(cuda_python())}"
    install = "sudo apt install nvidia-jetpack"
    if sys.prefix == sys.base_prefix or sys.base_prefix in site.PREFIXES:
        return f"Run: {install}"
    # JetPack's TensorRT is a system package, which this venv cannot see. Running venv again keeps
    # its installed packages.
    python = f"{sys.base_prefix}/bin/python{sys.version_info[0]}.{sys.version_info[1]}"
    reconfigure = shlex.join([python, "-m", "venv", "--system-site-packages", sys.prefix])
    return f"Run: {install} && {reconfigure}"


def import_tensorrt() -> Any:
    try:
        import tensorrt as trt
    except (ImportError, OSError) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "tensorrt"
        cause = "is not installed" if absent else f"cannot be loaded ({last_line(error)})"
        raise EngineError(f"TensorRT {cause}. {_install_fix()}") from None
    if not hasattr(trt, "__version__"):  # an empty folder of that name, left by an uninstall
        raise EngineError(f"TensorRT is not installed. {_install_fix()}")
    if version(trt) < _MIN_VERSION:
        fix = "Flash JetPack 6 or 7." if on_jetson() else "Run: pip install --upgrade tensorrt"
        raise EngineError(f"TensorRT {trt.__version__} is too old; 8.5 or later is needed. {fix}")
    return trt


def version(trt: Any) -> tuple[int, ...]:
    return tuple(int(part) for part in trt.__version__.split(".")[:2])


@cache
def logger(trt: Any) -> Any:
    """TensorRT keeps the first logger that it is given, so one must serve the whole process."""

    class Logger(trt.ILogger):
        def __init__(self) -> None:
            trt.ILogger.__init__(self)
            self.errors: deque[str] = deque(maxlen=20)  # appended to from TensorRT's threads

        def log(self, severity: Any, message: str) -> None:
            if severity in (trt.ILogger.Severity.INTERNAL_ERROR, trt.ILogger.Severity.ERROR):
                self.errors.append(" ".join(message.split()))
            log.debug("TensorRT: %s", message)

    return Logger()


def logged_errors(trt: Any) -> str:
    """The errors logged since the last call. TensorRT explains failures only in its log."""
    errors, lines = logger(trt).errors, []
    while errors:
        lines.append(errors.popleft())
    return " ".join(dict.fromkeys(lines)) or "TensorRT gave no reason"


def start(trt: Any, kind: Any) -> Any:
    """A `trt.Runtime` or a `trt.Builder`, with NVIDIA's plugins registered."""
    logged_errors(trt)
    try:
        instance = kind(logger(trt))
    except TypeError:  # how the bindings report that the native constructor failed
        fix = _install_fix() if on_jetson() else "Install the TensorRT for the CUDA in nvidia-smi."
        raise EngineError(
            f"TensorRT {trt.__version__} cannot start ({logged_errors(trt)[:300]}). {fix}"
        ) from None
    if not trt.init_libnvinfer_plugins(logger(trt), ""):
        log.warning("TensorRT's plugins did not load (%s).", logged_errors(trt)[:300])
    return instance
