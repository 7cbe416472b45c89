"""TensorRT's builder, which `building.py` runs in a child process.

The builder cannot be interrupted and does not release much of its memory, which a Jetson shares
with its GPU. Progress goes to standard output, and an error message to standard error.
"""

import os
import pickle
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from engines import machine
from engines.base import TensorShape
from engines.cache import replacing
from engines.errors import EngineError
from engines.selection import open_engine
from engines.tensorrt import building
from engines.tensorrt.cuda import Cuda, GpuError, open_cuda
from engines.tensorrt.engine import TensorRtEngine
from engines.tensorrt.library import import_tensorrt, logged_errors, logger, start, version
from engines.tensorrt.plan import write_plan
from engines.trial import disagreement


def build(trt: Any, cuda: Cuda, job: building.Job, owner: ExitStack) -> bytes:
    builder = start(trt, trt.Builder)
    explicit = version(trt) < (10,)
    flags = 1 << int(trt.NetworkDefinitionCreationFlag.EXPLICIT_BATCH) if explicit else 0
    network = builder.create_network(flags)
    config = builder.create_builder_config()
    if network is None or config is None:
        raise GpuError(f"TensorRT cannot start a build: {logged_errors(trt)[:300]}")
    parser = trt.OnnxParser(network, logger(trt))  # owns the weights until the build ends
    _parse(trt, parser, job)
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, job.workspace_bytes)
    _, usual, _ = job.shapes
    dynamic = [each for each in job.graph.inputs if -1 in each.shape]
    if dynamic:
        profile = builder.create_optimization_profile()
        for tensor in dynamic:
            is_picture = tensor == job.graph.inputs[0]
            shapes = [shape if is_picture else tensor.for_batch(shape[0]) for shape in job.shapes]
            profile.set_shape(tensor.name, *shapes)
        if config.add_optimization_profile(profile) < 0:
            raise EngineError(f"TensorRT refuses the size {usual}. Try another --imgsz.")
    if version(trt) < (11,) and job.precision != "fp32":
        config.set_flag(trt.BuilderFlag.FP16)  # with INT8 too, for the layers that have none
        if job.precision == "int8":
            config.set_flag(trt.BuilderFlag.INT8)
    if job.calibration:
        calibrator = _calibrator(trt, cuda, job.calibration, usual, owner)
        config.int8_calibrator = calibrator
        _keep_in_floating_point(trt, network, config, job.graph.last_layers)
        # From TensorRT 10, this call is deprecated, and calibration takes the first profile.
        if dynamic and version(trt) < (10,) and not config.set_calibration_profile(profile):
            raise GpuError(f"TensorRT cannot calibrate: {logged_errors(trt)[:300]}")
    if version(trt) >= (10,):
        config.progress_monitor = _monitor = _progress_monitor(trt)
    timings = _load_timings(config, job.timing_cache)

    logged_errors(trt)
    plan = builder.build_serialized_network(network, config)
    if job.calibration and calibrator.failure:
        raise GpuError(calibrator.failure)
    if plan is None:
        raise EngineError(
            f"TensorRT cannot build {job.graph.path} ({logged_errors(trt)[:400]}). If memory is "
            "short, close other programs or lower --imgsz."
        )
    if timings is not None:
        with suppress(OSError):  # failing to save the timings must not fail the build
            job.timing_cache.parent.mkdir(parents=True, exist_ok=True)
            with replacing(job.timing_cache) as draft:
                draft.write_bytes(bytes(timings.serialize()))
    return bytes(plan)


def _parse(trt: Any, parser: Any, job: building.Job) -> None:
    if version(trt) >= (11,) and (job.precision, job.graph.precision) == ("fp16", "fp32"):
        parsed = parser.parse(building.in_half_precision(job.graph.path))
    else:
        parsed = parser.parse_from_file(str(job.graph.path))
    if not parsed:
        causes = "; ".join(parser.get_error(i).desc() for i in range(parser.num_errors))
        raise EngineError(
            f"TensorRT {trt.__version__} cannot read {job.graph.path} "
            f"({' '.join(causes.split())[:400]}). If it was made from .pt weights, give those."
        )


def _keep_in_floating_point(trt: Any, network: Any, config: Any, names: frozenset[str]) -> None:
    """INT8 has too few levels for the last layers: it compresses scores and moves boxes."""
    for layer in map(network.get_layer, range(network.num_layers)):
        if layer.name in names:  # the parser names a layer after its node
            is_convolution = layer.type == trt.LayerType.CONVOLUTION
            precision = trt.DataType.HALF if is_convolution else trt.DataType.FLOAT
            layer.precision = precision
            layer.set_output_type(0, precision)
            config.set_flag(trt.BuilderFlag.OBEY_PRECISION_CONSTRAINTS)


def _load_timings(config: Any, path: Path) -> Any:
    """Layer timings from earlier builds, which save most of a build's time."""
    saved = b""
    with suppress(OSError):
        saved = path.read_bytes()
    for content in dict.fromkeys((saved, b"")):  # a damaged or foreign cache starts afresh
        timings = config.create_timing_cache(content)
        if timings is not None and config.set_timing_cache(timings, False):
            return timings
    return None


def _calibrator(
    trt: Any, cuda: Cuda, frames: building.Calibration, shape: TensorShape, owner: ExitStack
) -> Any:
    batches = np.memmap(frames.batches, np.uint8, "r").reshape(-1, *shape)
    stream = cuda.stream(owner)
    size = batches[0].size * 4
    pinned = cuda.pinned_buffer(size, owner).view(np.float32).reshape(batches.shape[1:])
    address = cuda.device_buffer(size, owner)

    # Min-max, since entropy calibration clips the rare large values that boxes are made of.
    class Calibrator(trt.IInt8MinMaxCalibrator):
        def __init__(self) -> None:
            trt.IInt8MinMaxCalibrator.__init__(self)
            self.given, self.failure = 0, ""

        def get_batch_size(self) -> int:
            return 1  # the batch is part of the input's shape

        def get_batch(self, names: list[str]) -> list[int] | None:
            if self.given == len(batches):
                return None
            for channel in range(shape[1]):
                pinned[:, channel] = frames.values[channel][batches[self.given, :, channel]]
            try:
                cuda.upload(address, pinned, stream)
                cuda.wait(stream)
            except Exception as error:  # TensorRT would treat an exception as the end of the data
                self.failure = str(error)
                return None
            self.given += 1
            _report(f"Calibrating: {self.given}/{len(batches)}")
            return [address]

        def read_calibration_cache(self) -> None:
            return None  # an earlier run's ranges came from other pictures

        def write_calibration_cache(self, cache: Any) -> None:
            pass

    return Calibrator()


def _progress_monitor(trt: Any) -> Any:
    class Monitor(trt.IProgressMonitor):
        def __init__(self) -> None:
            trt.IProgressMonitor.__init__(self)
            self.steps: dict[str, int] = {}

        def phase_start(self, phase: str, parent: str | None, steps: int) -> None:
            self.steps[phase] = steps

        def step_complete(self, phase: str, step: int) -> bool:
            _report(f"{phase}: {step + 1}/{self.steps.get(phase, '?')}")
            return True

        def phase_finish(self, phase: str) -> None:
            self.steps.pop(phase, None)

    return Monitor()


def _report(text: str) -> None:
    try:
        print(building.PROGRESS_PREFIX + text, flush=True)
    except BrokenPipeError:  # the parent process has been killed
        os._exit(1)


def _build_or_error(trt: Any, cuda: Cuda, job: building.Job, owner: ExitStack) -> str:
    """Return errors as text: an exception would keep TensorRT's objects past the CUDA context."""
    try:
        write_plan(job.target, build(trt, cuda, job, owner), job.metadata, job.record)
    except (EngineError, OSError) as error:
        return str(error)
    return ""


def _wrong_answer(target: building.Target, job: building.Job) -> str:
    """Some releases of TensorRT build a graph without an error, and then compute it wrongly."""
    print(building.BUILT, flush=True)
    backend = "onnx" if machine.installed("onnxruntime") else "auto"
    with (
        closing(open_engine(job.graph.path, backend, device="cpu", precision="fp32")) as cpu,
        closing(TensorRtEngine(target, job.target)) as engine,
    ):
        cause = disagreement(engine, cpu, job.shapes[1])
    if not cause:
        return ""
    finer = {"int8": "FP16, ", "fp16": "FP32, "}.get(job.precision, "")
    return (
        f"TensorRT {target.trt.__version__} built an engine from {job.graph.model} that answers "
        f"wrongly: {cause} than on the CPU. Try {finer}another release of TensorRT or --device "
        "cpu. To keep the engine all the same, set EDGETRACK_CHECK_ENGINES=0."
    )


def main() -> None:
    job: building.Job = pickle.load(sys.stdin.buffer)
    trt, cuda = import_tensorrt(), open_cuda(job.gpu)
    with cuda.current(), ExitStack() as owner:
        failure = _build_or_error(trt, cuda, job, owner)
    if not failure and os.environ.get("EDGETRACK_CHECK_ENGINES") != "0":
        failure = _wrong_answer(building.Target(trt, cuda, job.gpu), job)
    if failure:
        print(failure, file=sys.stderr)
        sys.exit(building.BUILD_FAILED_STATUS)
