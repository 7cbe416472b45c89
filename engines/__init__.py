"""Tensor in, tensor out: one interface over TensorRT, OpenVINO, ONNX Runtime and PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from engines.errors import EngineError as EngineError

if TYPE_CHECKING:
    from engines.base import Engine as Engine
    from engines.base import Lane as Lane
    from engines.base import ModelInfo as ModelInfo
    from engines.cache import WeightsMissingError as WeightsMissingError
    from engines.cache import find_weights as find_weights
    from engines.selection import open_engine as open_engine

# Loaded on first use, so that `--help` and the settings read the table of runtimes without numpy.
_MODULES = {
    **dict.fromkeys(("Engine", "Lane", "ModelInfo"), "engines.base"),
    **dict.fromkeys(("WeightsMissingError", "find_weights"), "engines.cache"),
    "open_engine": "engines.selection",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'engines' has no attribute '{name}'")
    return getattr(import_module(_MODULES[name]), name)
