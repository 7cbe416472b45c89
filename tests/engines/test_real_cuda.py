"""PyTorch and our CUDA calls on a real NVIDIA GPU. TensorRT is not needed.

`EDGETRACK_TEST_MODEL` names yolov8n.pt where the test data is absent. `-s` shows the figures.
"""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, nullcontext
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from detectors.base import Plan
from detectors.focus.canvas import Region, overlaps, pack
from detectors.model.detector import ModelDetector
from detectors.picture import Picture
from engines import machine
from engines.base import Tensor
from engines.selection import open_engine
from engines.tensorrt.cuda import GpuError, open_cuda
from engines.tensorrt.engine import _GpuLane, _Tensors

pytestmark = pytest.mark.skipif(not machine.has_cuda_device(), reason="needs an NVIDIA GPU")


class CopyingContext:
    """Takes the place of TensorRT's context: its output is a copy of its input, made on the GPU."""

    def __init__(self, runtime):
        self._runtime, self._addresses = runtime, {}

    def set_input_shape(self, name, shape):
        self._shape = shape
        return True

    def get_tensor_shape(self, name):
        return self._shape

    def set_tensor_address(self, name, address):
        self._addresses[name] = address
        return address % 256 == 0

    def execute_async_v3(self, stream):
        kind, size = self._runtime.cudaMemcpyKind.cudaMemcpyDeviceToDevice, 4 * np.prod(self._shape)
        target, source = self._addresses["output0"], self._addresses["images"]
        return int(self._runtime.cudaMemcpyAsync(target, source, int(size), kind, stream)[0]) == 0


def test_lanes_move_every_shape_through_the_real_driver(monkeypatch):
    runtime = pytest.importorskip("cuda.bindings.runtime")
    monkeypatch.setattr("engines.tensorrt.engine.logged_errors", lambda trt: "")
    cuda, least, most = open_cuda(), (1, 3, 32, 32), (8, 3, 640, 640)
    ports = [(Tensor(name, (-1, 3, -1, -1)),) for name in ("images", "output0")]
    engine = SimpleNamespace(trt=None, cuda=cuda, tensors=_Tensors(*ports, least, most, most))
    engine.new_context = lambda owner: CopyingContext(runtime)

    def work(seed):
        rng, shape, graphs = np.random.default_rng(seed), (1, 3, 384, 640), []
        with closing(_GpuLane(engine, most, capture=True)) as lane:
            for step in range(40):
                if step >= 10:
                    shape = (int(rng.integers(1, 9)), 3, *(32 * rng.integers(1, 21, 2)).tolist())
                lane.resize(shape)
                lane.input[...] = values = rng.random(shape, np.float32)
                np.testing.assert_array_equal(lane.run(), values)
                graphs.append(lane._graph is not None)
        return graphs

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(work, range(2))) == [[True] * 10 + [False] * 30] * 2
    print(f"\n{cuda.name} (compute {cuda.compute}), driver for CUDA {machine.driver_version()}")


def test_a_failed_allocation_is_reported_and_leaves_the_gpu_usable():
    cuda = open_cuda()
    with cuda.current(), ExitStack() as owner:
        with pytest.raises(GpuError, match="out of memory"):
            cuda.device_buffer(1 << 50, owner)
        stream, address = cuda.stream(owner), cuda.device_buffer(256, owner)
        sent, received = (cuda.pinned_buffer(256, owner) for _ in range(2))
        sent[:], received[:] = range(256), 0
        cuda.upload(address, sent, stream)
        cuda.download(received, address, stream)
        cuda.wait(stream)
        assert received.tolist() == list(range(256))


@pytest.fixture
def model(request):
    pytest.importorskip("ultralytics")
    return Path(os.environ.get("EDGETRACK_TEST_MODEL") or request.getfixturevalue("weights"))


def street():
    return cv2.imread(str(Path(find_spec("ultralytics").origin).parent / "assets/bus.jpg"))


def frame(image):
    return SimpleNamespace(picture=Picture(image), stages={}, timer=lambda stage: nullcontext())


def worst_match(found, expected):
    """Over the clear boxes: the lowest IoU with a found box, and the largest change of score."""
    clear = expected[expected[:, 4] > 0.4]
    assert len(clear)
    ious = overlaps(clear, found)[0]
    return ious.max(axis=1).min(), np.abs(found[ious.argmax(axis=1), 4] - clear[:, 4]).max()


def test_pytorch_batches_agree_with_single_frames_and_with_the_cpu(model):
    frames = [frame(np.roll(street(), 9 * shift, axis=0)) for shift in range(12)]
    close_up = pack([Region(0, 350, 810, 1000, 0.35)], [(256, 448)])
    plans = [Plan(layout=close_up) if place % 4 == 3 else Plan(whole=True) for place in range(12)]
    cpu = ModelDetector(open_engine(model, "onnx", device="cpu")).detect(frames, plans)
    gpu = ModelDetector(open_engine(model, "torch", device="cuda"))
    assert (gpu.batch_size, gpu.focus_on_request, gpu.engine.precision) == (8, None, "fp16")
    together = gpu.detect(frames, plans)
    alone = [gpu.detect([one], [plan])[0] for one, plan in zip(frames, plans, strict=True)]
    for name, other in (("single frames", alone), ("the CPU", cpu)):
        pairs = [worst_match(a.rows, b.rows) for a, b in zip(together, other, strict=True)]
        iou, score = np.min(pairs, axis=0)[0], np.max(pairs, axis=0)[1]
        print(f"\nBatches against {name}: IoU at least {iou:.3f}, scores within {score:.4f}")
        assert iou > 0.9 and score < 0.03

    for count in (1, 2, 4, 8):
        times = []
        for _ in range(21):
            started = time.perf_counter()
            gpu.detect(frames[:count], [Plan(whole=True)] * count)
            times.append(1000 * (time.perf_counter() - started))
        print(
            f"Batch of {count}: {np.median(times) / count:.2f} ms a frame; first {times[0]:.0f} ms"
        )


def test_the_program_tracks_four_cameras_on_pytorch_with_focus(model, tmp_path):
    for module in ("av", "pydantic", "typer", "rich", "scipy"):
        pytest.importorskip(module)
    from support.cli import run_cli

    image, sources = cv2.resize(street(), (405, 540)), []
    for camera in range(4):
        (folder := tmp_path / f"camera{camera}").mkdir()
        for number in range(30):
            cv2.imwrite(str(folder / f"{number:03}.jpg"), np.roll(image, number + 5 * camera, 0))
        sources += ["--source", folder]
    options = "--model", model, "--backend", "torch", "--classes", "person", "--no-show"
    done = run_cli(*sources, *options, "--tracks", tmp_path / "out/t.txt", timeout=400)
    print(done.stderr)
    assert done.returncode == 0 and "on torch (fp16), focus on" in done.stderr
    written = list((tmp_path / "out").glob("*.txt"))
    assert len(written) == 4 and all(len(each.read_text().split()) > 60 for each in written)
