"""ONNX Runtime: runs everywhere, and takes what the faster runtimes cannot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from engines import machine
from engines.base import Engine, Lane, ModelInfo, Tensor, TensorShape, last_line, picture_first
from engines.errors import EngineError, UnreadableModelError


class SessionLane(Lane):
    def __init__(self, runtime: Any, shape: TensorShape, info: ModelInfo) -> None:
        self._runtime, self._file = runtime, info.file
        picture, *others = info.inputs
        self.input = np.zeros(shape, picture.dtype)
        self.other_inputs = {t.name: np.ones(t.for_batch(shape[0]), t.dtype) for t in others}
        self._inputs = {picture.name: self.input, **self.other_inputs}
        self._names = [output.name for output in info.outputs]

    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        try:
            return dict(zip(self._names, self._runtime.run(self._names, self._inputs), strict=True))
        except Exception as error:  # its errors share no narrower base class
            raise EngineError(
                f"{self._file} cannot run on inputs of {self.input.shape} ({last_line(error)}). "
                "Give the --imgsz that it was made for, as HEIGHT,WIDTH."
            ) from error


class OnnxEngine(Engine):
    backend = "onnx"

    def __init__(self, path: Path, device: str, precision: str, throughput: bool) -> None:
        super().__init__()
        providers = _providers(device)
        self.on_cpu = providers == ["CPUExecutionProvider"]
        self.lanes = machine.cpu_lanes(throughput)
        # Each lane's own thread computes too; the pool adds the remaining cores.
        threads = machine.cores() - self.lanes + 1
        try:
            self._runtime = open_session(str(path), threads, providers)
        except Exception as error:  # its errors share no narrower base class
            raise UnreadableModelError(path, last_line(error)) from error
        inputs = picture_first([_tensor(each) for each in self._runtime.get_inputs()], path)
        outputs = map(_tensor, self._runtime.get_outputs())
        self.precision = "fp16" if inputs[0].dtype == "float16" else "fp32"
        metadata = self._runtime.get_modelmeta().custom_metadata_map
        self.info = ModelInfo.from_metadata(inputs[0].shape, metadata, inputs, outputs)

    def favour_throughput(self) -> None:
        self.lanes = machine.cpu_lanes(throughput=True)

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        return SessionLane(self._runtime, shape, self.info)


def open_session(model: str | bytes, threads: int, providers: list[Any] | None = None) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.log_severity_level = 4  # errors reach the user once, as ours
    onnxruntime.disable_telemetry_events()
    return onnxruntime.InferenceSession(model, options, providers=providers or _providers("cpu"))


def _tensor(port: Any) -> Tensor:
    kind = port.type.removeprefix("tensor(").removesuffix(")")
    shape = tuple(size if isinstance(size, int) else -1 for size in port.shape or ())
    return Tensor(port.name, shape, "float32" if kind == "float" else kind)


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
