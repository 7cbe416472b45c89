"""ONNX Runtime: runs everywhere, and is the choice on ARM processors."""

from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from engines import machine
from engines.base import Engine, Lane, ModelInfo, Shape, last_line
from engines.errors import EngineError, UnreadableModelError

_INPUT_TYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16}


class _Call(Lane):
    def __init__(self, runtime: Any, shape: Shape, file: str) -> None:
        self._runtime, self._file = runtime, file
        (source,) = runtime.get_inputs()
        self.input = np.zeros(shape, _INPUT_TYPES[source.type])
        self._inputs = {source.name: self.input}
        self._outputs = [runtime.get_outputs()[0].name]

    def run(self) -> np.ndarray:
        try:
            return self._runtime.run(self._outputs, self._inputs)[0]
        except Exception as error:  # its errors share no narrower base class
            raise EngineError(
                f"{self._file} cannot run on inputs of {self.input.shape} ({last_line(error)}). "
                "Give the --imgsz that it was made for, as HEIGHT,WIDTH."
            ) from error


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
        options.log_severity_level = 4  # errors reach the user once, as ours
        onnxruntime.disable_telemetry_events()
        try:
            self._runtime = onnxruntime.InferenceSession(str(path), options, providers=providers)
        except Exception as error:  # its errors share no narrower base class
            raise UnreadableModelError(path, last_line(error)) from error
        inputs = self._runtime.get_inputs()
        if len(inputs) != 1 or inputs[0].type not in _INPUT_TYPES:
            raise UnreadableModelError(path, "it does not take one float32 or float16 picture")
        first = inputs[0]
        self.precision = "fp16" if first.type == "tensor(float16)" else "fp32"
        shape = tuple(size if isinstance(size, int) else -1 for size in first.shape)
        self.info = ModelInfo.from_metadata(
            shape, self._runtime.get_modelmeta().custom_metadata_map
        )

    def _new_lane(self, shape: Shape, pixels: bool) -> Lane:
        return _Call(self._runtime, shape, self.info.file)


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
