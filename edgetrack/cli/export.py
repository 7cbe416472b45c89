"""Writing a model as a TensorRT engine, or as the ONNX graph that one is built from."""

import logging
import shutil
import threading
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from detectors.model.families import YOLO, find_family, named_family, stated_family
from detectors.model.family import Family, Letterbox, Preprocessing, input_size
from edgetrack.cli.options import prepare_output
from edgetrack.errors import InputError
from edgetrack.settings import Settings
from edgetrack.sources import Source, open_source
from engines.base import GPU_BATCH, TensorShape
from engines.cache import find_weights, replacing
from engines.errors import EngineError
from engines.selection import open_engine
from engines.tensorrt import find_target
from engines.tensorrt.building import Calibration, Graph, read_graph

log = logging.getLogger(__name__)

_MIN_ADVISED_FRAMES = 100
_LIVE_SAMPLING_FPS = 5


@dataclass(frozen=True)
class EngineOptions:
    precision: str | None  # None for the family's usual one
    source: str | None  # gives the input's shape, and the frames that INT8 is calibrated on
    frames: int
    dynamic: bool
    workspace_mb: int
    device: str


def write_onnx(model: str, output: Path) -> None:
    prepare_output(output)
    with replacing(output) as draft:
        shutil.copyfile(read_graph(find_weights(model)).path, draft)


def write_engine(settings: Settings, options: EngineOptions, output: Path) -> None:
    try:
        target = find_target(options.device)
    except EngineError as error:
        raise InputError(f"{error}\nTo build on another machine, use --format onnx.") from None
    prepare_output(output)
    with replacing(output) as draft:
        graph = read_graph(find_weights(settings.model))
        family = _family(graph, settings)
        precision = options.precision or ("fp32" if family.needs_fp32 else "fp16")
        if settings.model_family:  # so that the engine needs no flag
            graph = replace(graph, metadata=graph.metadata | {"model_family": family.name})
        target.check(graph, precision)
        if options.dynamic and min(graph.info.input_shape[2:]) > 0:
            raise InputError(f"{graph.path} has a fixed size. For --dynamic, give the .pt model.")
        # Focus needs batches of any size, so the engine takes them unless one size was asked for.
        any_size = options.dynamic or not isinstance(settings.imgsz, tuple)
        batched = any_size and graph.takes_batches and family.pixels.fit != "stretch"
        calibrated = precision == "int8" and graph.precision == "fp32"
        if calibrated and len(graph.inputs) > 1:
            raise InputError(
                f"{graph.path} has several inputs and cannot be calibrated. Leave --precision out, "
                "or give an ONNX model that is quantised already."
            )
        if calibrated and not options.source:
            raise InputError("INT8 is calibrated on your own frames. Give them with --source.")
        pixels, batches = family.pixels, draft.with_name("calibration")
        source = open_source(options.source, settings) if options.source else None
        with closing(source) if source else nullcontext():  # closed before the long build
            shape = _input_shape(graph, pixels, settings.imgsz, source)
            if source and calibrated:
                _write_calibration(source, options.frames, shape, pixels, batches)
        limits = graph.limits(shape, GPU_BATCH if batched else 1)
        target.build(
            graph,
            draft,
            shape,
            precision,
            limits=limits if options.dynamic or batched else None,
            calibration=Calibration(batches, pixels.values) if calibrated else None,
            workspace_mb=options.workspace_mb,
        )


def _family(graph: Graph, settings: Settings) -> Family:
    """Identify the model's family as tracking does, but with any trial run on the CPU.

    A model that is not a detector, such as one for --reid, can still be built.
    """
    name = settings.model_family
    try:
        if not name and (known := named_family(graph.info, None) or stated_family(graph.info)):
            return known
        with closing(open_engine(graph.path, device="cpu", precision="fp32")) as engine:
            return find_family(engine, name, settings.imgsz)
    except EngineError:
        if name:
            raise
        return YOLO


def _input_shape(
    graph: Graph, pixels: Preprocessing, imgsz: int | tuple[int, int] | None, source: Source | None
) -> TensorShape:
    """The graph's own shape if it has one; else `imgsz`, cut down to fit the source's frames."""
    canvas, stride = input_size(graph.info, imgsz)
    follows_source = stride and pixels.fit != "stretch" and not isinstance(imgsz, tuple)
    if follows_source and source and source.size:
        canvas = Letterbox.fit(source.size, canvas, stride).canvas
    return graph.info.shape_for(canvas)


def _write_calibration(
    source: Source, wanted: int, shape: TensorShape, pixels: Preprocessing, path: Path
) -> None:
    """Write frames sampled evenly from the source, letterboxed as they are when tracking."""
    log.info("Reading up to %d frames of %s to calibrate on ...", wanted, source.name)
    if source.live:
        step = max(1.0, source.frame_rate / _LIVE_SAMPLING_FPS)
    else:
        step = max(1.0, (source.frame_count or 0) / wanted)
    numbered = enumerate(source.frames_in_span(threading.Event()))
    chosen = (frame for index, frame in numbered if index % step < 1)
    canvas, count = np.empty((*shape[2:], shape[1]), np.uint8), 0
    with path.open("wb") as file:
        for frame in islice(chosen, wanted):
            box = Letterbox.fit(frame.picture.size, (shape[2], shape[3]), fit=pixels.fit)
            box.fill(frame.image, canvas, pixels)
            file.write(canvas.transpose(2, 0, 1).tobytes() * shape[0])
            count += 1
    if not count:
        raise InputError(f"{source.name} gave no frames to calibrate on. Give another --source.")
    if count < _MIN_ADVISED_FRAMES:
        log.warning("%d frames are few for INT8; accuracy may suffer. Use several hundred.", count)
