"""Running a graph's stages in turn: its convolutions on NCNN, and the rest on ONNX Runtime."""

import json
import logging
import os
from collections.abc import Mapping
from functools import partial
from io import BytesIO
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import numpy as np

from engines import machine
from engines.base import Engine, Lane, ModelInfo, TensorShape, last_line
from engines.cache import cached, fingerprint
from engines.errors import EngineError
from engines.runtimes.box_head import Branch, Layer, scoring_cells
from engines.runtimes.onnx import OnnxEngine, SessionLane, open_session
from engines.trial import disagreement

# Otherwise OpenMP's idle threads spin for milliseconds, on cores that decoding needs.
os.environ.setdefault("GOMP_SPINCOUNT", "1000")
import ncnn

log = logging.getLogger(__name__)

_FORMAT = 3  # part of the cache's key: raise it when the conversion changes
_TRIAL_CELLS = 4  # strides along each side, if the model leaves its size open


def open_ncnn(path: Path, device: str, precision: str, throughput: bool) -> Engine:
    """ONNX Runtime takes over if the graph cannot be converted, or then gives other answers."""
    if device not in ("auto", "cpu"):
        raise EngineError(f"NCNN runs on the processor, not on '{device}'. Leave --device out.")
    whole = OnnxEngine(path, "cpu", precision, throughput)
    info = whole.info
    try:
        engine = NcnnEngine(path, info, precision, throughput)
        height, width = (n if n > 0 else _TRIAL_CELLS * info.stride for n in info.input_shape[2:])
        if not (cause := disagreement(engine, whole, info.shape_for((height, width)))):
            return engine
    except Exception as error:  # the errors of onnx and ONNX Runtime share no narrower base class
        cause = last_line(error)
    log.warning("NCNN cannot run %s (%s). Using ONNX Runtime.", path.name, cause)
    return whole


class NcnnEngine(Engine):
    backend = "ncnn"
    on_cpu = True

    def __init__(self, path: Path, info: ModelInfo, precision: str, throughput: bool) -> None:
        super().__init__()
        if len(info.inputs) > 1 or info.inputs[0].dtype != "float32":
            raise EngineError("it does not take one float32 picture")
        self.info, self.lanes = info, machine.cpu_lanes(throughput)
        name = f"{path.stem[:40]}-{fingerprint(path, _FORMAT)}.ncnn"
        self._converted = partial(cached, name, partial(_convert, path, info))
        half = precision != "fp32" and bool(ncnn.cpu_support_arm_asimdhp())
        try:
            self._load(half)
        except (BadZipFile, KeyError):  # one that is cut short may end with the zip of its head
            log.warning("The cached model %s is damaged and is made again.", self._converted())
            self._converted().unlink()
            self._load(half)

    def use_fp32(self) -> None:
        self._load(half=False)

    def _load(self, half: bool) -> None:
        self.precision, self._stages = "fp16" if half else "fp32", []
        threads = max(1, min(machine.cores(), ncnn.get_physical_big_cpu_count()) // self.lanes)
        with ZipFile(self._converted()) as archive:
            for number, (inputs, outputs) in enumerate(json.loads(archive.read("stages.json"))):
                if f"{number}.onnx" in archive.namelist():
                    stage = open_session(archive.read(f"{number}.onnx"), threads=1)
                else:
                    layers, weights = archive.read(f"{number}.param"), archive.read(f"{number}.bin")
                    stage = _Network(layers.decode(), weights, outputs, threads, half)
                self._stages.append((stage, inputs, outputs))
            maps, *arrays = np.load(BytesIO(archive.read("head.npz"))).values()
        head = list(map(Layer, arrays[::2], arrays[1::2]))
        self.head_maps = maps.tolist()
        self.branches = list(map(Branch, head[::3], head[1::3], head[2::3]))

    def run(self, names: list[str], given: dict[str, np.ndarray]) -> list[np.ndarray]:
        """As a session of ONNX Runtime runs. Only what leads to these tensors is computed."""
        tensors, needed, steps = dict(given), set(names), []
        for stage, inputs, outputs in reversed(self._stages):
            if wanted := [name for name in outputs if name in needed]:
                needed.update(inputs)
                steps.append((stage, inputs, wanted))
        for stage, inputs, outputs in reversed(steps):
            results = stage.run(outputs, {name: tensors[name] for name in inputs})
            tensors.update(zip(outputs, results, strict=True))
        return [tensors[name] for name in names]

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        kind = _HeadlessLane if pixels and self.branches and shape[0] == 1 else SessionLane
        return kind(self, shape, self.info)


class _HeadlessLane(SessionLane):
    """Stops before YOLO's box head, and then runs that only for the cells that score."""

    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        engine = self._runtime
        maps = engine.run(engine.head_maps, self._inputs)
        maps = [np.ascontiguousarray(each.transpose(0, 2, 3, 1)) for each in maps]
        return {self._names[0]: scoring_cells(engine.branches, maps, self.input.shape[2], floor)}


def _convert(source: Path, info: ModelInfo, target: Path) -> None:
    from engines.ncnn.conversion import write_stages  # imports onnx, which is slow

    write_stages(source, target, info)


class _Network:
    def __init__(
        self, layers: str, weights: bytes, outputs: list[str], threads: int, half: bool
    ) -> None:
        self._net, self._blobs = ncnn.Net(), {name: f"out{n}" for n, name in enumerate(outputs)}
        options = self._net.opt
        options.use_fp16_packed = options.use_fp16_storage = options.use_fp16_arithmetic = half
        options.num_threads = threads
        if self._net.load_param_mem(layers):
            raise EngineError("it refuses the converted layers")
        self._net.load_model_mem(weights)

    def run(self, names: list[str], given: dict[str, np.ndarray]) -> list[np.ndarray]:
        """NCNN takes one picture at a time, and knows the tensors by their places."""
        by_picture = []
        for maps in zip(*given.values(), strict=True):
            with self._net.create_extractor() as extractor:
                for number, values in enumerate(map(np.ascontiguousarray, maps)):
                    # A copy that NCNN owns, because its layers may work in place.
                    extractor.input(f"in{number}", ncnn.Mat(values).clone())
                results = [extractor.extract(self._blobs[name]) for name in names]
            if any(status for status, _ in results):
                raise EngineError("a layer failed")
            by_picture.append([np.asarray(result) for _, result in results])
        return [np.stack(each) for each in zip(*by_picture, strict=True)]
