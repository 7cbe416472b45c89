"""The table of runtimes. Each module imports its library, so it is loaded only when it is used."""

from collections.abc import Mapping
from typing import Literal, NamedTuple


class Runtime(NamedTuple):
    opener: str  # the class or function that takes a path, device, precision and `throughput`
    packages: str  # what must be installed, with spaces between
    suffixes: tuple[str, ...]  # of the model files that it runs
    rank: Mapping[str, int]  # its place by speed, on each kind of device that it can use
    # What it gets for `.pt` weights: their ONNX export, a copy that passed the allow-list, or the
    # file itself.
    weights_as: Literal["onnx", "checked", "given"] = "onnx"


RUNTIMES = {
    "torch": Runtime(
        "engines.runtimes.pytorch:TorchEngine",
        "ultralytics",
        (".pt",),
        {"x86": 3, "arm": 4, "cuda": 2, "mps": 1},
        "checked",
    ),
    "openvino": Runtime(
        "engines.runtimes.openvino:OpenVinoEngine",
        "openvino",
        (".pt", ".onnx", ".xml"),
        {"x86": 1, "arm": 3, "intel": 1},
    ),
    "onnx": Runtime(
        "engines.runtimes.onnx:OnnxEngine",
        "onnxruntime",
        (".pt", ".onnx"),
        {"x86": 2, "arm": 2, "cuda": 3, "mps": 2},
    ),
    "ncnn": Runtime(
        "engines.ncnn.engine:open_ncnn",
        "ncnn onnxruntime",
        (".pt", ".onnx"),
        {"x86": 4, "arm": 1},
    ),
    "tensorrt": Runtime(
        "engines.tensorrt:open_tensorrt",
        "tensorrt",
        (".pt", ".onnx", ".engine", ".plan", ".trt"),
        {"cuda": 1},
        "given",
    ),
}
BACKENDS = ("auto", *RUNTIMES)
BACKEND_CHOICES = f"{', '.join(BACKENDS[:-1])} or {BACKENDS[-1]}"
