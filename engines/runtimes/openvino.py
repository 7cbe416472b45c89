"""OpenVINO: the fastest engine on x86 processors."""

import json
import os
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from hashlib import sha256
from importlib import import_module
from io import BytesIO
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from engines import machine
from engines.base import Engine, Lane, ModelInfo, Tensor, TensorShape, last_line, picture_first
from engines.cache import cache_folder, cached, fingerprint
from engines.errors import EngineError, UnreadableModelError
from engines.progress import Heartbeat

if TYPE_CHECKING:
    from engines.runtimes.box_head import Branch
    from engines.runtimes.openvino_graph import Ranges

T = TypeVar("T")
_PASSES = "openvino_graph.py"
_DEVICE_FACTS = "FULL_DEVICE_NAME", "OPTIMIZATION_CAPABILITIES"


def _import_openvino() -> ModuleType:
    """Import the runtime without its converter, which is slow to load and sends usage data."""
    converter = "openvino.tools.ovc"
    hide = converter not in sys.modules
    if hide:
        sys.modules[converter] = None  # type: ignore[assignment]
    try:
        import openvino.frontend
    finally:
        if hide:
            del sys.modules[converter]

    def convert_model(*arguments: Any, **options: Any) -> Any:
        return import_module(converter).convert_model(*arguments, **options)

    vars(openvino).setdefault("convert_model", convert_model)  # for the program that uses us
    return openvino


ov: Any = _import_openvino()


class _Request(Lane):
    def __init__(self, compiled: Any, info: ModelInfo) -> None:
        self._request = compiled.create_infer_request()
        self._names = [output.name for output in info.outputs]
        picture, *others = info.inputs
        if others:
            self.input = self._request.get_tensor(picture.name).data
            self.other_inputs = {t.name: self._request.get_tensor(t.name).data for t in others}
        else:
            self.input = self._request.get_input_tensor().data

    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        return dict(zip(self._names, self._outputs(), strict=True))

    def _outputs(self) -> tuple[np.ndarray, ...]:
        try:
            return self._request.infer(share_outputs=True).to_tuple()
        except RuntimeError as error:
            raise EngineError(f"OpenVINO could not run the model ({last_line(error)}).") from error


class _HeadlessRequest(_Request):
    """Runs a YOLO graph whose box head was cut off, and then that head where it is needed."""

    def __init__(self, compiled: Any, info: ModelInfo, branches: "list[Branch]") -> None:
        super().__init__(compiled, info)
        self._branches = branches

    def run_above(self, floor: float) -> np.ndarray:
        from engines.runtimes.box_head import scoring_cells

        return scoring_cells(self._branches, self._outputs(), self.input.shape[1], floor)

    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        return {self._names[0]: self.run_above(floor)}


class OpenVinoEngine(Engine):
    """Compiles the graph for each input shape in use: fixed shapes run much faster."""

    backend = "openvino"

    def __init__(self, path: Path, device: str, precision: str, throughput: bool) -> None:
        super().__init__()
        self._core = ov.Core()
        self._path = path
        self._reader: Any = None
        self._device = self._find(device)
        self.on_cpu = self._device == "CPU"
        try:
            self._model = self._read(path)
        except Exception as error:  # the readers' errors share no narrower base class
            raise UnreadableModelError(path, last_line(error)) from error
        inputs = picture_first(_tensors(self._model.inputs, "input"), path)
        outputs = _tensors(self._model.outputs, "output")
        self.info = ModelInfo.from_metadata(inputs[0].shape, self._metadata(), inputs, outputs)

        self._config: dict[str, Any] = {}
        self._set_streams(throughput)
        # The device's own choice is a 16-bit type only where it computes in one natively.
        native = self._core.get_property(self._device, "INFERENCE_PRECISION_HINT")
        exact = precision == "fp32" or (self.on_cpu and _capped_below_bf16())
        kind = self._config["INFERENCE_PRECISION_HINT"] = "f32" if exact else native.get_type_name()
        self.precision = {"f32": "fp32", "f16": "fp16"}.get(kind, kind)
        self._compiled = lru_cache(maxsize=12)(self._compile)
        self._ranges: Ranges | None = None
        self._branches: list[Branch] = []

    def favour_throughput(self) -> None:
        self._set_streams(throughput=True)

    def use_fp32(self) -> None:
        self.precision, self._config["INFERENCE_PRECISION_HINT"] = "fp32", "f32"

    def use_int8(self) -> None:
        one_colour_input = len(self.info.inputs) == 1 and self.info.input_shape[1] == 3
        if not (self.on_cpu and machine.is_x86() and one_colour_input):
            return
        config = self._config | {"INFERENCE_PRECISION_HINT": "f32"}

        def calibrate() -> bytes:
            from engines.runtimes.openvino_graph import CALIBRATION_SHAPE, calibrate, cut_box_head

            model = self._graph()
            if model.is_dynamic():
                model.reshape(list(CALIBRATION_SHAPE))
            model, branches = cut_box_head(model, self.info)
            return json.dumps(calibrate(self._core, model, config) if branches else None).encode()

        with suppress(RuntimeError):  # a graph that OpenVINO cannot quantise runs as it is
            self._ranges = self._cached("int8.json", (), calibrate, json.loads)
        if self._ranges:
            self.precision, self._config = "int8", config

    def _set_streams(self, throughput: bool) -> None:
        streams = machine.cpu_lanes(throughput)
        # One lane more than runs at once, so that no core idles between two frames.
        self.lanes = streams + 1
        if self.on_cpu:  # Unpinned threads can move out of the way of decoding and drawing.
            self._config |= {"NUM_STREAMS": streams, "ENABLE_CPU_PINNING": False}

    def _read(self, path: Path) -> Any:
        if path.suffix.lower() != ".onnx":
            return self._core.read_model(path)
        # Named outright: on a bad file, `read_model` tries every other reader, noisily.
        if self._reader is None:  # Both must outlive the model.
            self._readers = ov.frontend.FrontEndManager()
            self._reader = self._readers.load_by_framework("onnx")
        return self._reader.convert(self._reader.load(str(path)))

    def _find(self, device: str) -> str:
        if device in {"auto", "cpu"}:
            return "CPU"
        name = device.removeprefix("intel:").upper()
        present = self._core.available_devices
        if not any(found.startswith(name) for found in present):
            raise EngineError(
                f"OpenVINO has no device '{device}' here; it has {', '.join(present)}. Use "
                "--device cpu or another --backend."
            )
        return name

    def _metadata(self) -> dict[str, Any]:
        sidecar = self._path.with_name("metadata.yaml")
        if self._path.suffix == ".xml" and sidecar.is_file():
            import yaml

            try:
                return dict(yaml.safe_load(sidecar.read_bytes()))
            except (yaml.YAMLError, TypeError, ValueError) as error:
                raise UnreadableModelError(sidecar, last_line(error)) from error
        if not self._model.has_rt_info(["framework"]):
            return {}
        entries = self._model.get_rt_info(["framework"]).astype(dict)
        return {key: value.astype(str) for key, value in entries.items()}

    def _compile(self, shape: TensorShape, pixels: bool) -> "tuple[Any, list[Branch]]":
        from engines.runtimes.openvino_graph import cut_box_head, quantised, with_byte_input

        def graph() -> "tuple[Any, list[Branch]]":
            model = self._graph()
            if model.is_dynamic():
                others = {t.name: list(t.for_batch(shape[0])) for t in self.info.inputs[1:]}
                whole = {self.info.inputs[0].name: list(shape), **others}
                model.reshape(whole if others else list(shape))
            return cut_box_head(model, self.info) if pixels and self.on_cpu else (model, [])

        @cache
        def compiled() -> Any:
            model, branches = graph()
            model = quantised(model, self._ranges) if branches and self._ranges else model
            model = with_byte_input(model, on_cpu=self.on_cpu) if pixels else model
            with Heartbeat(f"Compiling the model for the {self._device}"):
                return self._core.compile_model(model, self._device, self._config)

        def exported() -> bytes:
            compiled().export_model(stream := BytesIO())
            return stream.getvalue()

        def imported(blob: bytes) -> Any:
            return self._core.import_model(BytesIO(blob), self._device, self._config)

        try:
            # Every shape of one picture has the same box head.
            branches = (pixels and shape[0] == 1 and self._branches) or graph()[1]
            if branches:
                key = shape, self._config, bool(self._ranges)
                with suppress(RuntimeError):  # OpenVINO 2025.0 cannot import all that it exports
                    network = self._cached("blob", key, exported, imported)
                    self._branches, self._model = branches, None  # The cache has the weights.
                    return network, branches
            return compiled(), branches
        except RuntimeError as error:
            raise EngineError(
                f"OpenVINO cannot run {self._path} on inputs of {shape} ({last_line(error)}). "
                "Try --backend onnx."
            ) from error

    def _graph(self) -> Any:
        """A copy of the model to change."""
        return self._read(self._path) if self._model is None else self._model.clone()

    def _cached(
        self, suffix: str, key: object, make: Callable[[], bytes], load: Callable[[bytes], T]
    ) -> T:
        """`load(make())`, with the bytes kept in the cache if it can be written."""
        digest = sha256(repr((self._identity, key)).encode()).hexdigest()[:16]
        entry = cache_folder() / "openvino" / f"{digest}.{suffix}"
        with suppress(OSError, ValueError):
            data = entry.read_bytes()
            if sha256(data[32:]).digest() == data[:32]:  # a damaged blob could crash OpenVINO
                return load(data[32:])
        data = make()
        with suppress(OSError):
            entry.unlink(missing_ok=True)
            name = f"openvino/{entry.name}"
            cached(name, lambda path: path.write_bytes(sha256(data).digest() + data))
        return load(data)

    @cached_property
    def _identity(self) -> list[object]:
        """All that a compiled model depends on, besides its input shape and its settings."""
        files = self._path, self._path.with_suffix(".bin"), Path(__file__).with_name(_PASSES)
        facts = [self._core.get_property(self._device, name) for name in _DEVICE_FACTS]
        hashes = [fingerprint(file) for file in files if file.is_file()]
        return [*hashes, *facts, ov.__version__, _isa_cap()]

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        compiled, branches = self._compiled(shape, pixels and len(self.info.inputs) == 1)
        machine.release_memory()  # compiling leaves tens of megabytes
        if branches:
            return _HeadlessRequest(compiled, self.info, branches)
        return _Request(compiled, self.info)


def _isa_cap() -> str:
    return (os.environ.get("ONEDNN_MAX_CPU_ISA") or os.environ.get("DNNL_MAX_CPU_ISA", "")).upper()


def _capped_below_bf16() -> bool:
    """Whether oneDNN is told to do without BF16. OpenVINO may choose it all the same, and fail."""
    return bool(re.fullmatch(r"SSE41|AVX|AVX2(_VNNI)?|AVX512_CORE(_VNNI)?", _isa_cap()))


def _tensors(ports: list[Any], kind: str) -> list[Tensor]:
    tensors = []
    for index, port in enumerate(ports):
        # A tensor may have several names. The file's own is that of its node.
        own = port.node.friendly_name.removesuffix("/sink_port_0")
        name = own if own in port.names else min(port.names, default=f"{kind}{index}")
        sizes = port.partial_shape if port.partial_shape.rank.is_static else ()
        shape = tuple(size.get_length() if size.is_static else -1 for size in sizes)
        short = port.element_type.get_type_name()
        dtype = {"f": "float", "i": "int", "u": "uint"}.get(short[0], short[0]) + short[1:]
        tensors.append(Tensor(name, shape, dtype))
    return tensors
