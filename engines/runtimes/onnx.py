"""ONNX Runtime: runs everywhere, and is the choice on ARM processors."""

from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from engines import machine
from engines.base import (
    Engine,
    EngineError,
    Lane,
    ModelInfo,
    Shape,
    UnreadableModelError,
    last_line,
)


class _Call(Lane):
    def __init__(self, runtime: Any, shape: Shape, dtype: type) -> None:
        self._runtime = runtime
        self.input = np.zeros(shape, dtype)
        self._inputs = {runtime.get_inputs()[0].name: self.input}
        self._outputs = [runtime.get_outputs()[0].name]

    def run(self) -> np.ndarray:
        return self._runtime.run(self._outputs, self._inputs)[0]


class OnnxEngine(Engine):
    backend = "onnx"

    def __init__(self, path: Path, device: str, throughput: bool) -> None:
        super().__init__()
        providers = _providers(device)
        self.lanes = machine.cpu_lanes(throughput)
        options = onnxruntime.SessionOptions()
        # Each lane's own thread computes too; the pool adds the remaining cores.
        options.intra_op_num_threads = machine.cores() - self.lanes + 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.log_severity_level = 3
        onnxruntime.disable_telemetry_events()
        try:
            self._runtime = onnxruntime.InferenceSession(str(path), options, providers=providers)
        except Exception as error:  # its errors share no narrower base class
            raise UnreadableModelError(path, last_line(error)) from error
        first = self._runtime.get_inputs()[0]
        self.precision = "fp16" if first.type == "tensor(float16)" else "fp32"
        shape = tuple(size if isinstance(size, int) else -1 for size in first.shape)
        self.info = ModelInfo.from_metadata(
            shape, self._runtime.get_modelmeta().custom_metadata_map
        )

    def _new_lane(self, shape: Shape, pixels: bool) -> Lane:
        return _Call(self._runtime, shape, np.float16 if self.precision == "fp16" else np.float32)


def _providers(device: str) -> list[Any]:
    cuda = "CUDAExecutionProvider"
    has_cuda = cuda in onnxruntime.get_available_providers() and machine.has_cuda_device()
    if device == "cpu" or (device == "auto" and not has_cuda):
        return ["CPUExecutionProvider"]
    if has_cuda and (device == "auto" or device.startswith("cuda")):
        return [(cuda, {"device_id": int(device.partition(":")[2] or 0)})]
    raise EngineError(
        f"ONNX Runtime cannot use device '{device}' here. Use --device cpu; CUDA needs an NVIDIA "
        "driver and onnxruntime-gpu."
    )
