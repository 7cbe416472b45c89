"""One frame's way through the GPU: its own stream, execution context and buffers."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from engines.base import Lane, Shape, Tensor
from engines.errors import EngineError
from engines.tensorrt.cuda import Cuda, GpuError
from engines.tensorrt.library import logged_errors

_LETTERBOX_GREY = 114 / 255


@dataclass(frozen=True)
class Tensors:
    """An engine's inputs and outputs, and the shapes that it takes for the picture."""

    inputs: tuple[Tensor, ...]  # the picture first
    outputs: tuple[Tensor, ...]
    dynamic: bool
    least: Shape
    usual: Shape
    most: Shape


class _Buffer(NamedTuple):
    host: np.ndarray  # pinned
    address: int  # on the device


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
        tensors = self._tensors
        # An input below the engine's smallest lies in a corner of it, so that no box moves.
        padded = tuple(map(max, shape, tensors.least))
        picture, *others = tensors.inputs
        for tensor in tensors.inputs:
            dims = padded if tensor is picture else tensor.for_batch(padded[0])
            if -1 in tensor.shape and not self._context.set_input_shape(tensor.name, dims):
                raise EngineError(
                    f"The engine refuses inputs of {dims} ({logged_errors(self._trt)[:300]}). "
                    "Try another --imgsz."
                )
        self._sent = {each.name: self._buffer(each, owner) for each in tensors.inputs}
        self._received = {each.name: self._buffer(each, owner) for each in tensors.outputs}
        for name, buffer in self._sent.items():
            buffer.host[...] = _LETTERBOX_GREY if name == picture.name else 1
        self.input = self._sent[picture.name].host[tuple(slice(size) for size in shape)]
        self.other_inputs = {each.name: self._sent[each.name].host for each in others}

    def _buffer(self, tensor: Tensor, owner: ExitStack) -> _Buffer:
        dims, dtype = tuple(self._context.get_tensor_shape(tensor.name)), np.dtype(tensor.dtype)
        if min(dims, default=1) < 1:
            raise EngineError(
                f"The size of the engine's tensor '{tensor.name}' depends on the picture. Build "
                "it from the .pt weights, or from an export without NMS."
            )
        size = math.prod(dims) * dtype.itemsize
        address = self._cuda.device_buffer(size, owner)
        if not self._context.set_tensor_address(tensor.name, address):
            raise GpuError(f"TensorRT refused a buffer: {logged_errors(self._trt)[:300]}")
        return _Buffer(self._cuda.pinned_buffer(size, owner).view(dtype).reshape(dims), address)

    def _enqueue(self) -> None:
        for host, address in self._sent.values():
            self._cuda.upload(address, host, self._stream)
        if not self._context.execute_async_v3(self._cuda.handle(self._stream)):
            raise GpuError(f"TensorRT failed to run: {logged_errors(self._trt)[:300]}")
        for host, address in self._received.values():
            self._cuda.download(host, address, self._stream)

    def _launch(self, enqueue: Callable[[], None]) -> None:
        try:
            enqueue()
        finally:  # after a failure too, the buffers are not ours until the stream is idle
            self._cuda.wait(self._stream)

    def run(self) -> np.ndarray:
        return self.run_named(0.0)[self._tensors.outputs[0].name][: len(self.input)]

    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        with self._cuda.current():
            self._launch(self._graph or self._enqueue)
        return {name: buffer.host for name, buffer in self._received.items()}

    def close(self) -> None:
        # These arrays would dangle.
        self.input, self.other_inputs, self._sent, self._received = np.empty(0), {}, {}, {}
        self._graph = None
        with self._cuda.current():
            self._owner.close()
