"""The simulated TensorRT must catch misuse. Each test makes one mistake on purpose."""

import gc
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from engines.selection import open_engine
from engines.tensorrt.cuda import CudaPython, PyCuda
from support.standin import models
from support.standin.fixtures import standin
from support.standin.gpu import Fault
from support.standin.install import JETPACK_6, LIBRARIES

SHAPE = (1, 3, 32, 32)
SIZE = 4 * 3 * 32 * 32

# An object freed out of order can only complain from __del__.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.fixture(autouse=True, scope="module")
def no_wreckage_for_other_tests():
    yield
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    gc.collect()
    sys.unraisablehook = hook


@pytest.fixture
def rig():
    """TensorRT driven by hand, up to the first copy."""
    with standin(judged=False) as gpu:
        trt, rt = sys.modules["tensorrt"], sys.modules[LIBRARIES[0]]
        plan = models.make_plan(models.tiny(SHAPE).SerializeToString(), JETPACK_6)
        r = SimpleNamespace(gpu=gpu, rt=rt, runtime=trt.Runtime(trt.ILogger()))
        r.engine = r.runtime.deserialize_cuda_engine(plan)
        r.context, r.stream = r.engine.create_execution_context(), rt.cudaStreamCreate()[1]
        r.host, r.device, r.out = (
            rt.cudaMallocHost(SIZE)[1],
            *(rt.cudaMalloc(n)[1] for n in (SIZE, 24)),
        )
        r.pixels = gpu.blocks[r.host].data.view(np.float32)
        r.pixels[:] = 0.5
        r.context.set_tensor_address("images", r.device)
        up = rt.cudaMemcpyKind.cudaMemcpyHostToDevice
        r.upload = lambda size=SIZE, on=r.stream, source=r.host: rt.cudaMemcpyAsync(
            r.device, source, size, up, on
        )
        r.bind = lambda address=r.out: r.context.set_tensor_address("output0", address)
        r.execute = lambda: r.context.execute_async_v3(int(r.stream))
        r.wait = lambda: rt.cudaStreamSynchronize(r.stream)
        yield r
        for stream in gpu.streams.values():
            stream.pending = []
        r.context = r.engine = r.runtime = None


def test_work_waits_for_the_stream(rig):
    result = rig.rt.cudaMallocHost(24)[1]
    down = rig.rt.cudaMemcpyKind.cudaMemcpyDeviceToHost
    rig.upload(), rig.bind(), rig.execute()
    rig.rt.cudaMemcpyAsync(result, rig.out, 24, down, rig.stream)
    values = rig.gpu.blocks[result].data.view(np.float32)
    assert np.isnan(values).all()
    rig.wait()
    assert values.tolist() == [1, 1, 1, 0.5, 0.5, 0.5]
    assert rig.gpu.faults == []


MISTAKES = {
    "wrong size:": lambda r: r.upload(SIZE * 2),
    "is no picture": lambda r: (r.upload(SIZE // 2), r.bind(), r.execute(), r.wait()),
    "wrong size or type of buffer": lambda r: (r.bind(r.rt.cudaMalloc(12)[1]), r.execute()),
    "wrong type: the input": lambda r: (
        r.pixels.view(np.int32).fill(114), r.upload(), r.bind(), r.execute(), r.wait()
    ),
    "wrong type of stream": lambda r: r.context.execute_async_v3(r.stream),
    "output0 is unset": lambda r: r.execute(),
    "is not device memory": lambda r: r.bind(r.host),
    "is not pinned memory": lambda r: r.upload(source=np.zeros(SIZE, np.uint8).ctypes.data),
    "use after free": lambda r: (r.bind(), r.rt.cudaFree(r.out), r.execute()),
    "freed while in flight": lambda r: (r.upload(), r.rt.cudaFreeHost(r.host)),
    "written while in flight": lambda r: (r.upload(), r.pixels.fill(0), r.wait()),
    "reused while in flight": lambda r: (r.upload(), r.upload()),
    "on another stream": lambda r: (r.upload(), r.upload(on=r.rt.cudaStreamCreate()[1])),
    "the default stream": lambda r: r.upload(on=0),
    "never copied in": lambda r: (r.bind(), r.execute(), r.wait()),
    "before its first run": lambda r: (r.rt.cudaStreamBeginCapture(r.stream, 1), r.execute()),
    "during a capture": lambda r: (r.rt.cudaStreamBeginCapture(r.stream, 1), r.wait()),
}  # fmt: skip


@pytest.mark.parametrize("words", MISTAKES)
def test_catches(rig, words):
    with pytest.raises(Fault, match=words):
        MISTAKES[words](rig)


def test_catches_what_shows_only_at_the_end(rig):
    rig.engine = None
    rig.rt.cudaFreeHost(rig.host)
    rig.pixels[0] = 0
    assert [re.sub(r"\d TensorRT", "TensorRT", line) for line in rig.gpu.verdict()] == [
        "ICudaEngine freed before what it made",
        "leak: 2 buffers",
        "leak: 1 streams",
        "leak: TensorRT objects",
        "use after free: pinned memory was written",
    ]


def test_catches_pycuda_on_a_thread_without_a_context():
    with standin(library=LIBRARIES[2], judged=False) as gpu:
        driver = sys.modules[LIBRARIES[2]]
        driver.init()
        driver.Device(0).retain_primary_context().push()
        driver.mem_alloc(4).free()
        with ThreadPoolExecutor(1) as other, pytest.raises(Fault):
            other.submit(driver.mem_alloc, 4).result()
    assert gpu.verdict() == ["alloc: no context on this thread", "leak: 1 pushed contexts"]


@pytest.mark.parametrize(
    ("library", "target", "mutant", "words"),
    [
        (0, (CudaPython, "wait"), lambda *_: None, "in flight"),
        (0, (CudaPython, "upload"), lambda *_: None, "never copied in"),
        (0, (CudaPython, "_manage"), lambda self, made, *_: made[1], "leak"),
        (2, (PyCuda, "current"), lambda _: nullcontext(), "no context"),
    ],
)
def test_catches_mistakes_planted_in_our_engine(
    tmp_path, monkeypatch, library, target, mutant, words
):
    path = models.write_engine(tmp_path / "a.engine", models.tiny(SHAPE), JETPACK_6)
    monkeypatch.setattr(*target, mutant)
    with pytest.raises(AssertionError, match=words), standin(library=LIBRARIES[library]):
        engine = open_engine(path)
        engine.infer(np.zeros(SHAPE, np.float32))
        engine.close()
