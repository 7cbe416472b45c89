"""TensorRT's runtime, over the stand-in GPU. A plan is an ONNX graph, run by ONNX Runtime."""

import json
from enum import Enum
from functools import lru_cache
from types import SimpleNamespace

import numpy as np

from support.standin.gpu import CudaFailure, Work

DataType = Enum("DataType", "FLOAT HALF INT32 INT64")
TensorIOMode = Enum("TensorIOMode", "INPUT OUTPUT")
_TYPES = {
    "tensor(float)": (DataType.FLOAT, np.float32),
    "tensor(float16)": (DataType.HALF, np.float16),
    "tensor(int32)": (DataType.INT32, np.int32),
    "tensor(int64)": (DataType.INT64, np.int64),
}


class ILogger:
    Severity = Enum("Severity", "INTERNAL_ERROR ERROR WARNING INFO VERBOSE")

    def __init__(self):
        self._initialised = True


def make_plan(graph, version, compute=(8, 7), profile=None, **notes):
    """`profile` is the least, usual and most input shape of a dynamic graph."""
    facts = {"version": version, "compute": compute, "profile": profile, "size": len(graph)}
    return b"ftrt" + json.dumps(facts | notes).encode() + b"\n" + graph


def plan_facts(plan):
    return json.loads(plan[plan.index(b"ftrt") + 4 :].partition(b"\n")[0])


@lru_cache(maxsize=2)
def session_of(graph):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


def picture_of(session):
    return max(session.get_inputs(), key=lambda tensor: len(tensor.shape))


@lru_cache(maxsize=64)
def _output_shapes(session, shapes):
    inputs = zip(session.get_inputs(), shapes, strict=True)
    outputs = session.run(None, {t.name: np.zeros(shape, _TYPES[t.type][1]) for t, shape in inputs})
    return {t.name: array.shape for t, array in zip(session.get_outputs(), outputs, strict=True)}


class Dims:
    """Like the real one, a sequence but no tuple."""

    def __init__(self, sizes):
        self._sizes = [size if isinstance(size, int) else -1 for size in sizes]

    def __len__(self):
        return len(self._sizes)

    def __getitem__(self, index):
        return self._sizes[index]


class Native:
    """Freed with its last reference, which must come before its parent's, and in a context."""

    def __init__(self, world, parent=None):
        self._world, self._gpu = world, world.gpu
        self._life = SimpleNamespace(freed=False, children=0)
        self._parent = parent and parent._life
        if parent:
            self._parent.children += 1
        self._gpu.objects.add(self)

    def __del__(self):
        if not hasattr(self, "_life"):
            return
        self._life.freed, name = True, type(self).__name__
        if self._parent:
            self._parent.children -= 1
        self._gpu.require(not self._life.children, f"{name} freed before what it made")
        self._gpu.require(not self._gpu.in_flight(self._life), f"{name} freed while in flight")
        self._gpu.call(f"free {name}")

    def _refuse(self, text, result=None):
        self._world.logger.log(ILogger.Severity.ERROR, text)
        return result


def register(world, logger):
    world.gpu.require(getattr(logger, "_initialised", False), "the logger's __init__ did not run")
    world.logger = world.logger or logger  # later ones are ignored, as in TensorRT
    world.gpu.call("start")
    if "native" in world.gpu.fail:
        world.logger.log(ILogger.Severity.ERROR, "CUDA initialization failure with error: 35")
        raise TypeError("pybind11::init(): factory function returned nullptr")


class Runtime(Native):
    DLA_core = -1

    def __init__(self, world, logger):
        register(world, logger)
        super().__init__(world)

    def deserialize_cuda_engine(self, serialized_engine):
        self._gpu.call("deserialize", unsafe_in_capture=True)
        plan = bytes(serialized_engine)
        if not plan.startswith(b"ftrt"):
            return self._refuse("Serialization assertion failed.Magic tag does not match")
        facts, graph = plan_facts(plan), plan.partition(b"\n")[2]
        if facts["version"] != self._world.version:
            return self._refuse(
                "The engine plan file is not compatible with this version of TensorRT"
            )
        if facts.get("foreign_platform"):
            return self._refuse("Serialization assertion failed.Platform specific tag mismatch")
        if tuple(facts["compute"]) != self._gpu.compute:
            return self._refuse(
                "The plan is generated on an incompatible device, expecting compute"
            )
        if facts["size"] != len(graph):
            return self._refuse("Serialization assertion plan.header.size == blobSize failed")
        return ICudaEngine(self, session_of(graph), facts)


class ICudaEngine(Native):
    def __init__(self, runtime, session, facts):
        super().__init__(runtime._world, runtime)
        self._session, self._facts = session, facts
        self._input = picture_of(session).name
        self._tensors = {t.name: t for t in [*session.get_inputs(), *session.get_outputs()]}

    @property
    def num_io_tensors(self):
        return len(self._tensors)

    def get_tensor_name(self, index):
        return list(self._tensors)[::-1][index]  # nothing says that inputs come first

    def get_tensor_mode(self, name):
        inputs = [tensor.name for tensor in self._session.get_inputs()]
        return TensorIOMode.INPUT if name in inputs else TensorIOMode.OUTPUT

    def get_tensor_dtype(self, name):
        return _TYPES[self._tensors[name].type][0]

    def get_tensor_shape(self, name):
        return Dims(self._tensors[name].shape)

    def get_tensor_profile_shape(self, name, profile_index):
        return [Dims(shape) for shape in self._facts["profile"] or [self._tensors[name].shape] * 3]

    def create_execution_context(self):
        self._gpu.call("create_context", unsafe_in_capture=True)
        if "context" in self._gpu.fail:
            return self._refuse("Error Code 2: OutOfMemory")
        taken = self._facts["profile"] and self._life.children and self._world.major < 10
        self._gpu.require(not taken, "profile 0 has been chosen by another context")
        return IExecutionContext(self)


class IExecutionContext(Native):
    def __init__(self, engine):
        super().__init__(engine._world, engine)
        self._session, self._facts, self._tensors = engine._session, engine._facts, engine._tensors
        self._input, self._addresses, self._has_run = engine._input, {}, False
        self._shapes = {t.name: tuple(Dims(t.shape)) for t in self._session.get_inputs()}

    @property
    def _unset(self):
        return any(-1 in shape for shape in self._shapes.values())

    def set_input_shape(self, name, shape):
        self._gpu.require(name in self._shapes, f"{name} is no input")
        least, _, most = self._facts["profile"] or [self._shapes[self._input]] * 3
        if name != self._input:  # it has a row for each picture
            least, most = ([limit[0], *self._shapes[name][1:]] for limit in (least, most))
        if not all(a <= b <= c for a, b, c in zip(least, shape, most, strict=True)):
            return self._refuse("Set dimension does not satisfy any optimization profile", False)
        self._shapes[name], self._has_run = tuple(shape), False
        return True

    def get_tensor_shape(self, name):
        if name in self._shapes:
            return Dims(self._shapes[name])
        stated = Dims(self._tensors[name].shape)
        if self._unset or -1 not in stated or self._facts.get("data_dependent"):
            return stated
        return Dims(_output_shapes(self._session, tuple(self._shapes.values()))[name])

    def set_tensor_address(self, name, memory):
        self._gpu.require(name in self._tensors, f"no tensor {name}")
        self._gpu.block(memory, pinned=False)
        self._addresses[name] = memory
        return "address" not in self._gpu.fail

    def execute_async_v3(self, stream_handle):
        gpu = self._gpu
        gpu.require(type(stream_handle) is int, "wrong type of stream handle")
        try:
            gpu.call("execute")
        except CudaFailure:
            return self._refuse("Cuda Runtime (an illegal memory access)", False)
        stream = gpu.stream(stream_handle)
        if stream.captured is not None:
            gpu.require(self._has_run, "captured before its first run")
            if "capture" in gpu.fail:
                stream.capture_spoiled = True
                return self._refuse("operation not permitted when stream is capturing", False)
        gpu.require(not self._unset, "an input's shape is unset")
        blocks, views = {}, {}
        for name, tensor in self._tensors.items():
            gpu.require(name in self._addresses, f"the address of {name} is unset")
            blocks[name] = gpu.block(self._addresses[name], pinned=False)
            shape, dtype = tuple(self.get_tensor_shape(name)), np.dtype(_TYPES[tensor.type][1])
            size = np.prod(shape, dtype=int) * dtype.itemsize
            gpu.require(size <= blocks[name].data.size, f"wrong size or type of buffer for {name}")
            views[name] = blocks[name].data[:size].view(dtype).reshape(shape)
        session, source, self._has_run = self._session, self._input, True
        inputs = list(self._shapes)

        def run():
            gpu.require(
                all(blocks[name].written for name in inputs), "an input was never copied in"
            )
            values = np.abs(views[source].astype(np.float32))
            # Another type's bits show as NaN, as huge numbers or as denormals.
            plausible = ((values == 0) | ((values > 1e-8) & (values <= 255))).all()
            gpu.require(plausible, "wrong type: the input is no picture")
            with gpu.lock:
                gpu.counts[f"batch of {len(values)}"] += 1
                gpu.counts["pixels"] += values[:, 0].size
            outputs = session.run(None, {name: views[name] for name in inputs})
            for tensor, output in zip(session.get_outputs(), outputs, strict=True):
                if "answers" in gpu.fail:  # as some releases compute a DETR
                    output = output + 1
                views[tensor.name][...], blocks[tensor.name].written = output, True

        gpu.enqueue(stream_handle, Work([self._life, *blocks.values()], run))
        return True
