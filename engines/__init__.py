"""Tensor in, tensor out: one interface over TensorRT, OpenVINO, ONNX Runtime and PyTorch."""

from engines.base import Engine, Lane, ModelInfo
from engines.errors import EngineError
from engines.selection import BACKENDS, open_engine
from engines.weights import WeightsMissingError, find_weights

__all__ = [
    "BACKENDS",
    "Engine",
    "EngineError",
    "Lane",
    "ModelInfo",
    "WeightsMissingError",
    "find_weights",
    "open_engine",
]
