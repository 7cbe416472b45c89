"""One frame's way through the GPU: its own stream, execution context and buffers."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from engines.base import Lane, Shape
from engines.errors import EngineError
from engines.tensorrt.cuda import Cuda, GpuError
from engines.tensorrt.library import logged_errors

_LETTERBOX_GREY = 114 / 255


@dataclass(frozen=True)
class Tensors:
    """An engine's input and outputs."""

    input: str
    outputs: tuple[str, ...]  # only the first is copied back
    dtypes: dict[str, np.dtype]
    dynamic: bool
    least: Shape
    usual: Shape
    most: Shape


class GpuLane(Lane):
    def __init__(
        self,
        trt: Any,
        cuda: Cuda,
        tensors: Tensors,
        shape: Shape,
        new_context: Callable[[ExitStack], Any],
        capture: bool,
    ) -> None:
        self._trt, self._cuda, self._tensors = trt, cuda, tensors
        self._graph: Callable[[], None] | None = None
        with cuda.current(), ExitStack() as owner:
            self._stream = cuda.stream(owner)
            self._context = new_context(owner)
            owner.callback(setattr, self, "_context", None)  # TensorRT frees on the last reference
            self._allocate(shape, owner)
            # TensorRT finishes setting up in its first run, which a graph must not record.
            self._launch(self._enqueue)
            if capture:
                self._graph = cuda.capture(self._stream, self._enqueue, owner)
                logged_errors(trt)  # a refused capture must not explain a later failure
            self._owner = owner.pop_all()

    def _allocate(self, shape: Shape, owner: ExitStack) -> None:
        tensors, cuda = self._tensors, self._cuda
        # An input below the engine's smallest lies in a corner of it, so that no box moves.
        padded = tuple(map(max, shape, tensors.least))
        if tensors.dynamic and not self._context.set_input_shape(tensors.input, padded):
            raise EngineError(
                f"The engine refuses inputs of {padded} ({logged_errors(self._trt)[:300]}). "
                "Try another --imgsz."
            )
        buffers = []
        for name in (tensors.input, *tensors.outputs):
            dims, dtype = tuple(self._context.get_tensor_shape(name)), tensors.dtypes[name]
            if min(dims, default=1) < 1:
                raise EngineError(
                    f"The size of the engine's tensor '{name}' depends on the picture. Build it "
                    "from a model without NMS: edgetrack export --model MODEL.pt"
                )
            size = math.prod(dims) * dtype.itemsize
            address = cuda.device_buffer(size, owner)
            if not self._context.set_tensor_address(name, address):
                raise GpuError(f"TensorRT refused a buffer: {logged_errors(self._trt)[:300]}")
            if name in (tensors.input, tensors.outputs[0]):
                buffers.append((cuda.pinned_buffer(size, owner).view(dtype).reshape(dims), address))
        (self._sent, self._input_address), (self._output, self._output_address) = buffers
        self._sent[...] = _LETTERBOX_GREY
        self.input = self._sent[tuple(slice(size) for size in shape)]

    def _enqueue(self) -> None:
        self._cuda.upload(self._input_address, self._sent, self._stream)
        if not self._context.execute_async_v3(self._cuda.handle(self._stream)):
            raise GpuError(f"TensorRT failed to run: {logged_errors(self._trt)[:300]}")
        self._cuda.download(self._output, self._output_address, self._stream)

    def _launch(self, enqueue: Callable[[], None]) -> None:
        try:
            enqueue()
        finally:  # after a failure too, the buffers are not ours until the stream is idle
            self._cuda.wait(self._stream)

    def run(self) -> np.ndarray:
        with self._cuda.current():
            self._launch(self._graph or self._enqueue)
        return self._output[: len(self.input)]

    def close(self) -> None:
        # These arrays would dangle.
        self.input = self._sent = self._output = np.empty(0)
        self._graph = None
        with self._cuda.current():
            self._owner.close()
