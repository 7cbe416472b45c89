"""The few CUDA calls that we need, over cuda-python or pycuda."""

import ctypes
import shlex
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from engines import machine
from engines.base import last_line
from engines.errors import EngineError


class GpuError(OSError):
    """A call to CUDA or TensorRT failed, through no fault in the user's input."""


class Cuda(ABC):
    """One GPU. Call every method, and close every `owner`, inside `with current()`."""

    library: str
    name: str
    compute: str  # the compute capability, such as 8.7

    @abstractmethod
    def current(self) -> AbstractContextManager[None]:
        """Make this GPU the current device of the calling thread."""

    @abstractmethod
    def device_buffer(self, size: int, owner: ExitStack) -> int:
        """The address of `size` bytes on the GPU, which live until `owner` closes."""

    @abstractmethod
    def pinned_buffer(self, size: int, owner: ExitStack) -> np.ndarray: ...

    @abstractmethod
    def stream(self, owner: ExitStack) -> Any: ...

    @abstractmethod
    def handle(self, stream: Any) -> int: ...

    @abstractmethod
    def upload(self, address: int, pinned: np.ndarray, stream: Any) -> None: ...

    @abstractmethod
    def download(self, pinned: np.ndarray, address: int, stream: Any) -> None: ...

    @abstractmethod
    def wait(self, stream: Any) -> None: ...

    def capture(
        self, stream: Any, enqueue: Callable[[], None], owner: ExitStack
    ) -> Callable[[], None] | None:
        """A call that enqueues the same work as one CUDA graph; None if it cannot be captured."""
        return None


class CudaPython(Cuda):
    library = "cuda-python"

    def __init__(self, runtime: Any, index: int) -> None:
        self._rt, self._index = runtime, index
        _check_index(index, self._checked(runtime.cudaGetDeviceCount()))
        properties = self._checked(runtime.cudaGetDeviceProperties(index))
        self.name = bytes(properties.name).partition(b"\0")[0].decode(errors="replace")
        self.compute = f"{properties.major}.{properties.minor}"

    def _checked(self, result: tuple[Any, ...]) -> Any:
        if result[0] != self._rt.cudaError_t.cudaSuccess:
            text = self._rt.cudaGetErrorString(result[0])[1]
            raise GpuError(f"CUDA failed: {text.decode() if text else result[0]}")
        return result[1] if len(result) > 1 else None

    @contextmanager
    def current(self) -> Iterator[None]:
        self._checked(self._rt.cudaSetDevice(self._index))
        yield

    def _manage(self, result: tuple[Any, ...], free: Callable[[Any], Any], owner: ExitStack) -> Any:
        """Check the result of a call that creates a resource, and free it when `owner` closes."""
        resource = self._checked(result)
        owner.callback(lambda: self._checked(free(resource)))
        return resource

    def device_buffer(self, size: int, owner: ExitStack) -> int:
        return int(self._manage(self._rt.cudaMalloc(size), self._rt.cudaFree, owner))

    def pinned_buffer(self, size: int, owner: ExitStack) -> np.ndarray:
        address = self._manage(self._rt.cudaMallocHost(size), self._rt.cudaFreeHost, owner)
        return np.ctypeslib.as_array((ctypes.c_ubyte * size).from_address(int(address)))

    def stream(self, owner: ExitStack) -> Any:
        return self._manage(self._rt.cudaStreamCreate(), self._rt.cudaStreamDestroy, owner)

    def handle(self, stream: Any) -> int:
        return int(stream)

    def upload(self, address: int, pinned: np.ndarray, stream: Any) -> None:
        kind, source = self._rt.cudaMemcpyKind.cudaMemcpyHostToDevice, pinned.ctypes.data
        self._checked(self._rt.cudaMemcpyAsync(address, source, pinned.nbytes, kind, stream))

    def download(self, pinned: np.ndarray, address: int, stream: Any) -> None:
        kind, target = self._rt.cudaMemcpyKind.cudaMemcpyDeviceToHost, pinned.ctypes.data
        self._checked(self._rt.cudaMemcpyAsync(target, address, pinned.nbytes, kind, stream))

    def wait(self, stream: Any) -> None:
        self._checked(self._rt.cudaStreamSynchronize(stream))

    def capture(
        self, stream: Any, enqueue: Callable[[], None], owner: ExitStack
    ) -> Callable[[], None] | None:
        rt = self._rt
        # In the global mode, the other lane's thread would spoil the capture by waiting.
        mode = rt.cudaStreamCaptureMode.cudaStreamCaptureModeThreadLocal
        try:
            with ExitStack() as scratch:
                self._checked(rt.cudaStreamBeginCapture(stream, mode))
                try:
                    enqueue()
                finally:
                    graph = self._manage(
                        rt.cudaStreamEndCapture(stream), rt.cudaGraphDestroy, scratch
                    )
                resource = rt.cudaGraphInstantiateWithFlags(graph, 0)
                executable = self._manage(resource, rt.cudaGraphExecDestroy, owner)
        except GpuError:
            rt.cudaGetLastError()  # clears the error, or the next call would report it
            return None
        return lambda: self._checked(rt.cudaGraphLaunch(executable, stream))


class PyCuda(Cuda):
    """pycuda has no CUDA graphs."""

    library = "pycuda"

    def __init__(self, driver: Any, index: int) -> None:
        self._driver = driver
        with self._as_gpu_errors():
            driver.init()
            _check_index(index, driver.Device.count())
            device = driver.Device(index)
            self.name = device.name()
            self.compute = "{}.{}".format(*device.compute_capability())
            self._context = device.retain_primary_context()  # the one that TensorRT uses

    @contextmanager
    def _as_gpu_errors(self) -> Iterator[None]:
        try:
            yield
        except self._driver.Error as error:
            raise GpuError(f"CUDA failed: {last_line(error)}") from None

    @contextmanager
    def current(self) -> Iterator[None]:
        with self._as_gpu_errors():
            self._context.push()
            try:
                yield
            finally:
                self._context.pop()

    def device_buffer(self, size: int, owner: ExitStack) -> int:
        memory = self._driver.mem_alloc(size)
        owner.callback(memory.free)
        return int(memory)

    def pinned_buffer(self, size: int, owner: ExitStack) -> np.ndarray:
        pinned = self._driver.pagelocked_empty(size, np.uint8)
        owner.callback(pinned.base.free)
        return pinned

    def stream(self, owner: ExitStack) -> Any:
        # pycuda destroys a stream with its last reference, so only `owner` may hold one.
        holder = [self._driver.Stream()]
        owner.callback(holder.clear)
        return holder

    def handle(self, stream: Any) -> int:
        return int(stream[0].handle)

    def upload(self, address: int, pinned: np.ndarray, stream: Any) -> None:
        self._driver.memcpy_htod_async(address, pinned, stream[0])

    def download(self, pinned: np.ndarray, address: int, stream: Any) -> None:
        self._driver.memcpy_dtoh_async(pinned, address, stream[0])

    def wait(self, stream: Any) -> None:
        with self._as_gpu_errors():
            stream[0].synchronize()


def open_cuda(index: int = 0) -> Cuda:
    """The GPU, through the first library that is installed and works."""
    failures = []
    for module, kind in (
        ("cuda.bindings.runtime", CudaPython),
        ("cuda.cudart", CudaPython),
        ("pycuda.driver", PyCuda),
    ):
        try:
            return kind(import_module(module), index)
        except ModuleNotFoundError:
            continue
        except (ImportError, OSError, RuntimeError) as error:  # without a driver, any of these
            failures.append(f"{kind.library}: {last_line(error)}")
    if not failures:
        raise EngineError(f"TensorRT needs cuda-python or pycuda. Run: {cuda_python_command()}")
    if too_new_for_the_driver():
        fix = f"Run: {cuda_python_command()}"
    elif machine.driver_version():
        fix = "For access to it, log in again after: sudo usermod -aG video,render $USER"
    elif machine.on_jetson():
        fix = "A container needs --runtime nvidia; a board needs: sudo apt install nvidia-jetpack"
    else:
        fix = (
            "Install NVIDIA's driver (Ubuntu: sudo ubuntu-drivers install); check with nvidia-smi."
        )
    raise EngineError(f"There is no usable CUDA driver or GPU ({failures[0]}). {fix}")


def cuda_python_command() -> str:
    install = f"pip install {shlex.quote(machine.cuda_python())}"
    if too_new_for_the_driver():  # pip would leave the newer release's files in place
        return f"pip uninstall -y cuda-python cuda-bindings && {install}"
    return install


def too_new_for_the_driver() -> str | None:
    """The version of cuda-python, if it is for a later CUDA than the driver's."""
    version = machine.installed_version("cuda-bindings", "cuda-python")
    driver = machine.driver_version()
    return version if version and driver and int(version.split(".")[0]) > driver[0] else None


def _check_index(index: int, count: int) -> None:
    if not count:
        raise GpuError("no GPU was found")
    if index >= count:
        raise EngineError(f"There is no GPU {index}; the last is {count - 1}. Use --device 0.")
