"""Running a graph's stages in turn: its convolutions on NCNN, and the rest on ONNX Runtime."""

import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from engines import machine
from engines.base import Engine, Lane, ModelInfo, TensorShape, last_line
from engines.cache import cache_error_message, cached, fingerprint
from engines.errors import EngineError
from engines.runtimes.onnx import OnnxEngine, cannot_run, open_session
from engines.trial import disagreement

log = logging.getLogger(__name__)

_FORMAT = 1  # part of the cache's key: raise it when the conversion changes
_TRIAL_CELLS = 4  # strides along each side, if the model leaves its size open

Stage = Callable[[list[np.ndarray]], Sequence[np.ndarray]]


def _import_ncnn() -> Any:
    """By default its idle threads spin for milliseconds, on cores that decoding needs."""
    by_user = os.environ.keys() & {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"}
    if not by_user:
        os.environ["GOMP_SPINCOUNT"] = "1000"  # read once, as its own copy of OpenMP loads
    try:
        import ncnn
    finally:
        if not by_user:
            del os.environ["GOMP_SPINCOUNT"]
    return ncnn


ncnn = _import_ncnn()


def open_ncnn(path: Path, device: str, precision: str, throughput: bool) -> Engine:
    """ONNX Runtime takes over if the graph cannot be converted, or then gives other answers."""
    if device not in ("auto", "cpu"):
        raise EngineError(f"NCNN runs on the processor, not on '{device}'. Leave --device out.")
    whole = OnnxEngine(path, "cpu", precision, throughput)
    try:
        engine = NcnnEngine(_converted(path, whole.info), whole.info, precision, throughput)
        height, width = whole.info.input_shape[2:]
        size = (
            (height, width) if min(height, width) > 0 else (_TRIAL_CELLS * whole.info.stride,) * 2
        )
        if not (cause := disagreement(engine, whole, whole.info.shape_for(size))):
            return engine
    except OSError as error:
        cause = cache_error_message("converted model", error)
    except Exception as error:  # the errors of onnx and ONNX Runtime share no narrower base class
        cause = last_line(error)
    log.warning("NCNN cannot run %s (%s). Using ONNX Runtime.", path.name, cause.rstrip("."))
    return whole


def _converted(path: Path, info: ModelInfo) -> Path:
    if len(info.inputs) > 1 or info.inputs[0].dtype != "float32" or len(info.input_shape) != 4:
        raise EngineError("it does not take one float32 picture")

    def convert(target: Path) -> None:
        from engines.ncnn.conversion import write_stages

        write_stages(path, target)

    name = f"{path.stem[:40]}-{fingerprint(path, _FORMAT)}.ncnn"
    entry = cached(name, convert)
    with suppress(BadZipFile), ZipFile(entry) as archive:
        if archive.testzip() is None:
            return entry
    log.warning("The cached model %s is damaged and is made again.", entry)
    entry.unlink()
    return cached(name, convert)


class NcnnEngine(Engine):
    backend = "ncnn"
    on_cpu = True

    def __init__(self, converted: Path, info: ModelInfo, precision: str, throughput: bool) -> None:
        super().__init__()
        self.info, self._converted, self.lanes = info, converted, machine.cpu_lanes(throughput)
        has_halves = ncnn.cpu_support_arm_asimdhp()
        self.precision = "fp16" if has_halves and precision != "fp32" else "fp32"
        self._load()

    def use_fp32(self) -> None:
        self.precision = "fp32"
        self._load()

    def favour_throughput(self) -> None:
        self.lanes = machine.cpu_lanes(throughput=True)
        self._load()

    def _load(self) -> None:
        """NCNN arranges the weights for the precision and the number of threads as it loads."""
        cores = min(machine.cores(), ncnn.get_physical_big_cpu_count())
        threads, half = max(1, cores // self.lanes), self.precision == "fp16"
        self._stages: list[tuple[Stage, list[str], list[str]]] = []
        with ZipFile(self._converted) as archive:
            for number, (inputs, outputs) in enumerate(json.loads(archive.read("stages.json"))):
                if f"{number}.onnx" in archive.namelist():
                    session = open_session(archive.read(f"{number}.onnx"), threads=1)
                    stage = partial(_run_session, session, inputs)
                else:
                    layers, weights = archive.read(f"{number}.param"), archive.read(f"{number}.bin")
                    network = _network(layers, weights, threads, half)
                    stage = partial(_run_network, network, len(outputs))
                self._stages.append((stage, inputs, outputs))

    def outputs_for(self, pictures: np.ndarray) -> Mapping[str, np.ndarray]:
        tensors = {self.info.inputs[0].name: pictures}
        try:
            for stage, inputs, outputs in self._stages:
                tensors.update(zip(outputs, stage([tensors[name] for name in inputs]), strict=True))
        except Exception as error:  # ONNX Runtime's errors share no narrower base class
            raise cannot_run(self.info, pictures.shape, error) from error
        return {output.name: tensors[output.name] for output in self.info.outputs}

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        return _Pass(self, shape)


class _Pass(Lane):
    def __init__(self, engine: NcnnEngine, shape: TensorShape) -> None:
        self._engine, self.input = engine, np.zeros(shape, np.float32)

    def run(self) -> np.ndarray:
        return next(iter(self.run_named(0.0).values()))

    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        return self._engine.outputs_for(self.input)


def _network(layers: bytes, weights: bytes, threads: int, half: bool) -> Any:
    network = ncnn.Net()
    options = network.opt
    options.num_threads = threads
    options.use_fp16_packed = options.use_fp16_storage = options.use_fp16_arithmetic = half
    options.use_bf16_storage = options.use_vulkan_compute = False
    if network.load_param_mem(layers.decode()):
        raise EngineError("it refuses the converted layers")
    network.load_model_mem(weights)
    return network


def _run_network(network: Any, count: int, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """NCNN takes one picture at a time."""
    by_picture = []
    for maps in zip(*inputs, strict=True):
        with network.create_extractor() as extractor:
            for number, values in enumerate(map(np.ascontiguousarray, maps)):
                # A copy that NCNN owns, because its layers may work in place.
                extractor.input(f"in{number}", ncnn.Mat(values).clone())
            results = [extractor.extract(f"out{number}") for number in range(count)]
            if any(status for status, _ in results):
                raise EngineError("a layer failed")
            by_picture.append([np.asarray(result) for _, result in results])
    return [np.stack(each) for each in zip(*by_picture, strict=True)]


def _run_session(session: Any, names: list[str], inputs: list[np.ndarray]) -> list[np.ndarray]:
    return session.run(None, dict(zip(names, inputs, strict=True)))
