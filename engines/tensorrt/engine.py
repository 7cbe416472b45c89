"""Running TensorRT engines on the GPU: from a file, or built for the shapes that a run needs."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from engines.base import Engine, Lane, ModelInfo, Tensor, TensorShape, listed, picture_first
from engines.cache import cache_error_message, cached, fingerprint
from engines.errors import EngineError, MetadataError, UnreadableModelError
from engines.tensorrt.building import Graph, Target
from engines.tensorrt.cuda import GpuError
from engines.tensorrt.library import logged_errors, start, version
from engines.tensorrt.plan import BadPlanError, read_plan, rebuild_command

_LETTERBOX_GREY = 114 / 255

# By name, because trt.nptype fails on TensorRT 8.5 with numpy 1.24.
_DTYPES = {
    "FLOAT": "float32",
    "HALF": "float16",
    "INT64": "int64",
    "INT32": "int32",
    "INT8": "int8",
    "UINT8": "uint8",
    "BOOL": "bool",
}

log = logging.getLogger(__name__)

Limits = tuple[TensorShape, TensorShape] | None
_BATCH = 32  # the most that an engine for varying batches takes, unless more is asked for


class _Tensors(NamedTuple):
    """An engine's inputs and outputs, and the shapes that it takes for the picture."""

    inputs: tuple[Tensor, ...]  # the picture first
    outputs: tuple[Tensor, ...]
    least: TensorShape
    usual: TensorShape
    most: TensorShape


class _Buffer(NamedTuple):
    host: np.ndarray  # pinned
    address: int  # on the device


class _GpuLane(Lane):
    """Its buffers hold inputs of `largest`, and `resize` fits it to any shape up to that."""

    def __init__(self, engine: "TensorRtEngine", largest: TensorShape, capture: bool) -> None:
        self._trt, self._cuda, self._tensors = engine.trt, engine.cuda, engine.tensors
        self._capture, self._shape = capture, cast(TensorShape, ())
        self._graph: Callable[[], None] | None = None
        self._memory: dict[str, _Buffer] = {}
        with self._cuda.current(), ExitStack() as owner:
            self._stream = self._cuda.stream(owner)
            self._context = engine.new_context(owner)
            owner.callback(setattr, self, "_context", None)  # TensorRT frees on the last reference
            self._bind(largest, owner)
            self._owner = owner.pop_all()

    def resize(self, shape: TensorShape) -> None:
        """A CUDA graph fixes the shape, so only a lane that keeps its first shape has one."""
        if shape == self._shape:
            return
        with self._cuda.current():
            self._bind(shape, self._owner)
            self._graph = None
            if not self._shape:
                # TensorRT finishes setting up in its first run, which a graph must not record.
                self._launch(self._enqueue)
                if self._capture:
                    self._graph = self._cuda.capture(self._stream, self._enqueue, self._owner)
                    logged_errors(self._trt)  # a refused capture must not explain a later failure
        self._shape = shape

    def _bind(self, shape: TensorShape, owner: ExitStack) -> None:
        tensors = self._tensors
        # An input smaller than the engine's minimum is padded at the bottom right, so no box moves.
        padded = tuple(map(max, shape, tensors.least))
        picture, *others = tensors.inputs
        for tensor in tensors.inputs:
            dims = padded if tensor is picture else tensor.for_batch(padded[0])
            if -1 in tensor.shape and not self._context.set_input_shape(tensor.name, dims):
                raise EngineError(
                    f"The engine refuses inputs of {dims} ({logged_errors(self._trt)[:300]}). "
                    "Try another --imgsz."
                )
        self._inputs = {each.name: self._buffer(each, owner) for each in tensors.inputs}
        self._outputs = {each.name: self._buffer(each, owner) for each in tensors.outputs}
        for name, buffer in self._inputs.items() if padded != shape or not self._shape else ():
            buffer.host[...] = _LETTERBOX_GREY if name == picture.name else 1
        self.input = self._inputs[picture.name].host[tuple(slice(size) for size in shape)]
        self.other_inputs = {each.name: self._inputs[each.name].host for each in others}

    def _buffer(self, tensor: Tensor, owner: ExitStack) -> _Buffer:
        """The start of the tensor's memory, which the first call allocates."""
        dims, dtype = tuple(self._context.get_tensor_shape(tensor.name)), np.dtype(tensor.dtype)
        if min(dims, default=1) < 1:
            raise EngineError(
                f"The size of the engine's tensor '{tensor.name}' depends on the picture. Build "
                "it from the .pt weights, or from an export without NMS."
            )
        size = math.prod(dims) * dtype.itemsize
        if tensor.name not in self._memory:
            address = self._cuda.device_buffer(size, owner)
            if not self._context.set_tensor_address(tensor.name, address):
                raise GpuError(f"TensorRT refused a buffer: {logged_errors(self._trt)[:300]}")
            self._memory[tensor.name] = _Buffer(self._cuda.pinned_buffer(size, owner), address)
        host, address = self._memory[tensor.name]
        return _Buffer(host[:size].view(dtype).reshape(dims), address)

    def _enqueue(self) -> None:
        for host, address in self._inputs.values():
            self._cuda.upload(address, host, self._stream)
        if not self._context.execute_async_v3(self._cuda.handle(self._stream)):
            raise GpuError(f"TensorRT failed to run: {logged_errors(self._trt)[:300]}")
        for host, address in self._outputs.values():
            self._cuda.download(host, address, self._stream)

    def _launch(self, enqueue: Callable[[], None]) -> None:
        try:
            enqueue()
        finally:  # even after a failure, the GPU may use the buffers until the stream is idle
            self._cuda.wait(self._stream)

    def run(self) -> np.ndarray:
        return self.run_named(0.0)[self._tensors.outputs[0].name][: len(self.input)]

    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        with self._cuda.current():
            self._launch(self._graph or self._enqueue)
        return {name: buffer.host for name, buffer in self._outputs.items()}

    def close(self) -> None:
        # These arrays point into memory that is about to be freed.
        self.input, self.other_inputs, self._inputs, self._outputs = np.empty(0), {}, {}, {}
        self._graph, self._memory = None, {}
        with self._cuda.current():
            self._owner.close()


class TensorRtEngine(Engine):
    """Each lane has an execution context of its own, over one engine where TensorRT allows."""

    backend = "tensorrt"
    slow_to_resize = True
    lanes = 2  # the GPU works on one frame while the CPU prepares or decodes the other

    def __init__(self, target: Target, path: Path) -> None:
        super().__init__()
        plan = read_plan(path)
        self.trt, self.cuda, self._plan = target.trt, target.cuda, plan
        self.precision = plan.precision
        self._engines: list[Any] = []
        self._runtime: Any = None
        try:
            with self.cuda.current():
                self._runtime = start(self.trt, self.trt.Runtime)
                if (core := str(plan.metadata.get("dla"))) in ("0", "1"):
                    self._runtime.DLA_core = int(core)
                self._engines.append(self._deserialised())
                self.tensors = self._read_tensors()
            self.info = self._read_info()
        except BaseException:
            self.close()
            raise
        if isinstance(plan.record.get("batch"), int):  # we built it for batches of any size
            self.batch_size, self.slow_to_resize = self.tensors.most[0], False
        # Before TensorRT 10, two contexts cannot share a dynamic engine's profile.
        static = all(-1 not in each.shape for each in self.tensors.inputs)
        self._shared = static or version(self.trt) >= (10,)
        if self._shared:  # it is not deserialised again
            self._plan = replace(plan, data=b"")

    def _deserialised(self) -> Any:
        if (engine := self._runtime.deserialize_cuda_engine(self._plan.data)) is None:
            raise self._load_error(logged_errors(self.trt))
        return engine

    def _load_error(self, logged: str) -> Exception:
        """Explain why the plan did not load. TensorRT gives the cause only in its log."""
        record, message = self._plan.record, logged.lower()
        current = self.trt.__version__
        built = record.get("tensorrt")
        if "out of memory" in message or "outofmemory" in message:
            return GpuError(
                f"The GPU has no memory left for {self._plan.path}. Close other programs."
            )
        if built not in (None, current):
            cause = f"was built with TensorRT {built!s:.20}, and this is TensorRT {current}"
        elif "incompatible device" in message:
            device = record.get("device", "another GPU")
            cause = f"was built for {device!s:.60}, and this GPU is {self.cuda.name}"
        elif "platform specific tag" in message:
            cause = "was built on another kind of computer or operating system"
        elif "magic" in message:
            cause = f"is damaged, or is no engine of TensorRT {current}"
        elif "version" in message and "plugin" not in message:
            cause = f"was built with another version of TensorRT, and this is TensorRT {current}"
        else:
            cause = f"cannot be loaded, and may be truncated or damaged ({logged[:200]})"
        return BadPlanError(self._plan.path, cause)

    def _read_tensors(self) -> _Tensors:
        # No local name holds the engine: a traceback would keep it alive past its runtime.
        engines, is_input = self._engines, self.trt.TensorIOMode.INPUT
        names = [engines[0].get_tensor_name(i) for i in range(engines[0].num_io_tensors)]
        inputs: list[Tensor] = []
        outputs: list[Tensor] = []
        for name in names:
            kind, shape = engines[0].get_tensor_dtype(name).name, engines[0].get_tensor_shape(name)
            side = inputs if engines[0].get_tensor_mode(name) == is_input else outputs
            side.append(Tensor(name, tuple(shape), _DTYPES.get(kind, kind)))
        # A segmentation model's masks may come before its boxes.
        outputs.sort(key=lambda output: (output.name != "output0", len(output.shape) != 3))
        try:
            picture, *others = picture_first(inputs, self._plan.path)
            known = all(output.dtype in _DTYPES.values() for output in outputs)
            usable = bool(outputs) and known and len(picture.shape) == 4
        except UnreadableModelError:
            usable = False
        if not usable:
            found = listed([*inputs, *outputs])
            cause = f"does not take one float32 or float16 picture (it has {found})"
            raise BadPlanError(self._plan.path, cause)
        limits = [picture.shape] * 3
        if -1 in picture.shape:
            limits = engines[0].get_tensor_profile_shape(picture.name, 0)
        return _Tensors((picture, *others), tuple(outputs), *map(tuple, limits))

    def _read_info(self) -> ModelInfo:
        least, usual, most = self.tensors.least, self.tensors.usual, self.tensors.most
        batch = least[0] if least[0] == most[0] else -1
        # With one side fixed, the letterbox cannot choose the other.
        fixed = least[2] == most[2] or least[3] == most[3]
        shape = (batch, usual[1], *(usual[2:] if fixed else (-1, -1)))
        metadata, tensors = {"imgsz": usual[2:], **self._plan.metadata}, self.tensors
        try:
            return ModelInfo.from_metadata(shape, metadata, tensors.inputs, tensors.outputs)
        except MetadataError:
            raise BadPlanError(self._plan.path, "has a damaged header") from None

    @contextmanager
    def lane(self, shape: TensorShape, *, pixels: bool = False) -> Iterator[Lane]:
        most = self.tensors.most
        if any(size > limit for size, limit in zip(shape, most, strict=True)):
            size = f"{shape[2]},{shape[3]}"
            raise EngineError(
                f"{self._plan.path} takes at most {most[0]} picture(s) of {most[2]}x{most[3]}, "
                f"not {shape[0]} of {shape[2]}x{shape[3]}. Use --imgsz {most[2]},{most[3]}, or "
                f"run: {rebuild_command(self._plan.path, '--imgsz', size)}"
            )
        # Each context holds memory for the largest shape, so batches of all shapes share a few.
        with super().lane(most if self.batch_size > 1 else shape) as lane:
            cast(_GpuLane, lane).resize(shape)
            yield lane

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        # NMS inside the engine and the DLA both wait for the host, which a graph cannot hold.
        capture = not self._plan.section("args").get("nms") and "dla" not in self._plan.metadata
        return _GpuLane(self, shape, capture)

    def new_context(self, owner: ExitStack) -> Any:
        # `held` keeps the engine for as long as `owner` keeps its context.
        if self._shared:
            held = self._engines[:1]
        else:
            held = [self._engines.pop() if self._engines else self._deserialised()]
        owner.callback(held.clear)
        context = held[0].create_execution_context()
        if context is None:
            raise GpuError(
                f"TensorRT cannot run {self._plan.path} ({logged_errors(self.trt)[:300]}). The "
                "GPU may be out of memory."
            )
        return context

    def close(self) -> None:
        try:
            super().close()
        finally:
            with self.cuda.current():
                self._engines.clear()
                self._runtime = None


class FittedEngine(Engine):
    """Builds engines as shapes are asked for. A build takes minutes, so it builds few.

    After `expect_batches`, one engine takes every batch and size. Otherwise the first shape gets a
    static engine, and all others share a dynamic one.
    """

    backend = "tensorrt"
    lanes = TensorRtEngine.lanes
    slow_to_resize = True

    def __init__(self, target: Target, graph: Graph, precision: str, largest_batch: int) -> None:
        super().__init__()
        self._target, self._graph, self._largest_batch = target, graph, largest_batch
        self.precision = precision if graph.precision == "fp32" else graph.precision
        self.info = graph.info
        self._usual: TensorShape = ()
        self._engines: dict[Limits, TensorRtEngine] = {}

    def use_fp32(self) -> None:
        self.precision = self._graph.precision

    def expect_batches(self, largest: tuple[int, int]) -> None:
        if self._graph.takes_batches:
            self._usual = self.info.shape_for(largest)
            self.batch_size, self.slow_to_resize = self._largest_batch, False

    def lane(  # type: ignore[override]
        self, shape: TensorShape, *, pixels: bool = False
    ) -> AbstractContextManager[Lane]:
        """The lanes belong to the engines that it has built."""
        with self._building:
            usual, limits = self._profile(shape)
            if limits not in self._engines:
                self._engines[limits] = self._load(usual, limits)
        return self._engines[limits].lane(shape)

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        raise AssertionError("a FittedEngine has no lanes of its own")

    def _profile(self, shape: TensorShape) -> tuple[TensorShape, Limits]:
        """The shape to tune for and the limits, of the engine that takes `shape`."""
        usual = self._usual = self._usual or shape
        if self.batch_size > 1:
            usual = usual if max(shape[2:]) <= max(usual[2:]) else (1, *shape[1:])
            return usual, self._graph.limits(usual, self.batch_size)
        if shape == usual:
            return shape, None
        limits = (1, *shape[1:]), (max(_BATCH, shape[0]), *shape[1:])
        if shape[2:] != usual[2:]:
            limits = self._graph.limits(shape)
        return limits[1], limits

    def _load(self, shape: TensorShape, limits: Limits) -> TensorRtEngine:
        graph, target = self._graph, self._target
        key = fingerprint(graph.path, target.record, shape, limits)
        name = f"{graph.path.stem[:40]}-{shape[2]}x{shape[3]}-{self.precision}-{key}.engine"
        build = partial(target.build, graph, shape=shape, precision=self.precision, limits=limits)
        try:
            try:
                return TensorRtEngine(target, path := cached(name, build))
            except BadPlanError:
                log.warning("The cached engine %s cannot be loaded and is built again.", path)
                path.unlink(missing_ok=True)
            return TensorRtEngine(target, cached(name, build))
        except GpuError:
            raise
        except OSError as error:
            raise EngineError(cache_error_message("engine", error)) from error

    def close(self) -> None:
        with ExitStack() as closing:
            while self._engines:
                closing.callback(self._engines.popitem()[1].close)
