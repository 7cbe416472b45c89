"""cuda-python and pycuda, over the stand-in GPU."""

import threading
from enum import IntEnum
from functools import partial, wraps
from types import SimpleNamespace

import numpy as np

from support.standin.gpu import CudaFailure


class cudaError_t(IntEnum):
    cudaSuccess = 0
    cudaErrorMemoryAllocation = 2
    cudaErrorInsufficientDriver = 35
    cudaErrorInvalidDevice = 101
    cudaErrorIllegalAddress = 700
    cudaErrorStreamCaptureInvalidated = 901


class cudaMemcpyKind(IntEnum):
    cudaMemcpyHostToDevice = 1
    cudaMemcpyDeviceToHost = 2


class cudaStreamCaptureMode(IntEnum):
    cudaStreamCaptureModeGlobal = 0
    cudaStreamCaptureModeThreadLocal = 1


class _Handle:
    """Not an int, as the real ones are not."""

    def __init__(self, kind, number):
        self.kind, self.number = kind, number

    def __int__(self):
        return self.number


def _status_first(function):
    @wraps(function)
    def call(self, *arguments):
        if "driver" in self._gpu.fail:
            if self._old:
                raise RuntimeError("Failed to dlopen libcuda.so")
            return cudaError_t.cudaErrorInsufficientDriver, None
        try:
            value = function(self, *arguments)
        except CudaFailure as failure:
            return cudaError_t(failure.status), None
        return (cudaError_t.cudaSuccess,) if value is None else (cudaError_t.cudaSuccess, value)

    return call


class CudaRuntime:
    cudaError_t, cudaMemcpyKind = cudaError_t, cudaMemcpyKind
    cudaStreamCaptureMode = cudaStreamCaptureMode

    def __init__(self, gpu, old):
        self._gpu, self._old = gpu, old

    def _number(self, handle, kind):
        if handle == 0 and kind == "stream":
            return 0
        self._gpu.require(getattr(handle, "kind", None) == kind, f"wrong type: not a {kind}")
        return handle.number

    def cudaGetErrorString(self, error):
        return cudaError_t.cudaSuccess, error.name.encode()

    def cudaGetLastError(self):
        return (cudaError_t.cudaSuccess,)

    @_status_first
    def cudaGetDeviceCount(self):
        return 1

    @_status_first
    def cudaGetDeviceProperties(self, device):
        major, minor = self._gpu.compute
        return SimpleNamespace(name=self._gpu.name.encode() + b"\0\0", major=major, minor=minor)

    @_status_first
    def cudaSetDevice(self, device):
        if device != 0:
            raise CudaFailure(101)

    @_status_first
    def cudaMalloc(self, size):
        return self._gpu.allocate(size, pinned=False)

    @_status_first
    def cudaMallocHost(self, size):
        return self._gpu.allocate(size, pinned=True)

    @_status_first
    def cudaFree(self, devPtr):
        self._gpu.free(devPtr, pinned=False)

    @_status_first
    def cudaFreeHost(self, ptr):
        self._gpu.free(ptr, pinned=True)

    @_status_first
    def cudaStreamCreate(self):
        return _Handle("stream", self._gpu.create_stream())

    @_status_first
    def cudaStreamDestroy(self, stream):
        self._gpu.destroy_stream(self._number(stream, "stream"))

    @_status_first
    def cudaStreamSynchronize(self, stream):
        self._gpu.synchronise(self._number(stream, "stream"))

    @_status_first
    def cudaMemcpyAsync(self, dst, src, count, kind, stream):
        self._gpu.require(isinstance(kind, cudaMemcpyKind), "wrong type of kind")
        upload = kind == cudaMemcpyKind.cudaMemcpyHostToDevice
        host, device = (src, dst) if upload else (dst, src)
        self._gpu.copy(self._number(stream, "stream"), host, device, count, upload)

    @_status_first
    def cudaStreamBeginCapture(self, stream, mode):
        is_global = mode == cudaStreamCaptureMode.cudaStreamCaptureModeGlobal
        self._gpu.begin_capture(self._number(stream, "stream"), is_global)

    @_status_first
    def cudaStreamEndCapture(self, stream):
        return _Handle("graph", self._gpu.end_capture(self._number(stream, "stream")))

    @_status_first
    def cudaGraphInstantiateWithFlags(self, graph, flags):
        self._gpu.call("instantiate")
        work = self._gpu.graph(self._number(graph, "graph"))
        return _Handle("executable", self._gpu.keep_graph(work))

    @_status_first
    def cudaGraphLaunch(self, graphExec, stream):
        self._gpu.launch(self._number(graphExec, "executable"), self._number(stream, "stream"))

    @_status_first
    def cudaGraphDestroy(self, graph):
        del self._gpu.graphs[self._number(graph, "graph")]

    @_status_first
    def cudaGraphExecDestroy(self, graphExec):
        del self._gpu.graphs[self._number(graphExec, "executable")]


def pycuda_driver(gpu):
    gpu.needs_context = True
    started = []

    class Error(Exception):
        pass

    def raising(function, *arguments):
        try:
            return function(*arguments)
        except CudaFailure as failure:
            raise Error(cudaError_t(failure.status).name) from None

    def init():
        if "driver" in gpu.fail:
            raise Error("cuInit failed: no CUDA-capable device is detected")
        started.append(True)

    class Context:
        def push(self):
            gpu.pushed[threading.get_ident()] += 1

        def pop(self):
            gpu.require(gpu.pushed[threading.get_ident()], "pop: no context on this thread")
            gpu.pushed[threading.get_ident()] -= 1

    class Device:
        def __init__(self, number):
            gpu.require(started and number == 0, "Device before init")

        count = staticmethod(lambda: 1)
        name = staticmethod(lambda: gpu.name)
        compute_capability = staticmethod(lambda: gpu.compute)
        retain_primary_context = staticmethod(Context)

    class Allocation:
        def __init__(self, size, pinned=False):
            self._address, self._pinned = raising(gpu.allocate, size, pinned), pinned

        def __int__(self):
            return self._address

        def free(self):
            raising(gpu.free, self._address, self._pinned)

        @property
        def __array_interface__(self):
            return gpu.block(self._address, pinned=True).data.__array_interface__

    class Stream:
        handle = None

        def __init__(self):
            self.handle = raising(gpu.create_stream)

        def synchronize(self):
            raising(gpu.synchronise, self.handle)

        def __del__(self):
            if self.handle:
                gpu.destroy_stream(self.handle)

    def copy(upload, dest, src, stream):
        host, device = (src, dest) if upload else (dest, src)
        gpu.require(isinstance(stream, Stream), "wrong type: not a stream")
        gpu.require(host.flags.c_contiguous, "wrong type: not contiguous")
        stream = stream.handle  # the real call leaves no traceback that holds the stream
        raising(gpu.copy, stream, host.ctypes.data, int(device), host.nbytes, upload)

    def pagelocked_empty(shape, dtype):
        gpu.require(dtype == np.uint8, "the stand-in pins only bytes")
        return np.asarray(Allocation(shape, pinned=True))

    return SimpleNamespace(
        Error=Error,
        init=init,
        Device=Device,
        Stream=Stream,
        mem_alloc=Allocation,
        pagelocked_empty=pagelocked_empty,
        memcpy_htod_async=partial(copy, True),
        memcpy_dtoh_async=partial(copy, False),
    )
