"""`export`: build a TensorRT engine, or write the ONNX graph that one is built from."""

import logging
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from edgetrack.cli import options as shared
from edgetrack.cli.options import option
from edgetrack.errors import InputError, suggestion

if TYPE_CHECKING:
    from edgetrack.settings import Settings
    from edgetrack.sources import Source
    from engines.base import Shape
    from engines.tensorrt.graph import Graph

log = logging.getLogger(__name__)

_FORMATS = {".engine": "engine", ".plan": "engine", ".trt": "engine", ".onnx": "onnx"}
_PRECISIONS = ("fp16", "fp32", "int8")
_FEW_FRAMES = 100
_LIVE_FRAMES_A_SECOND = 5


def command(
    model: Annotated[
        str | None, option("FILE", "A .pt or .onnx model. Default: yolov8n.pt.")
    ] = None,
    output: Annotated[
        Path | None, option("FILE", "Default: the model's name with .engine or .onnx, here.")
    ] = None,
    kind: Annotated[
        str | None, option("F", "engine, or onnx, which needs no GPU. Default: engine.", "--format")
    ] = None,
    precision: Annotated[str | None, option("P", "fp16, fp32 or int8. Default: fp16.")] = None,
    imgsz: shared.Imgsz = None,
    source: Annotated[
        str | None, option("S", "Fit the engine to this source's shape; for int8, calibrate on it.")
    ] = None,
    frames: Annotated[int, typer.Option(min=1, metavar="N", help="Frames to calibrate on.")] = 500,
    dynamic: Annotated[
        bool, typer.Option("--dynamic", help="Take any size up to --imgsz.")
    ] = False,
    workspace: Annotated[
        int, typer.Option(min=16, max=1 << 20, metavar="MB", help="The builder's scratch memory.")
    ] = 1024,
    device: Annotated[str | None, option("N", "The GPU's number. Default: 0.")] = None,
) -> None:
    """Build a TensorRT engine for this machine's GPU, or write ONNX to build one elsewhere."""
    from edgetrack.settings import load_settings
    from engines import find_weights
    from engines.tensorrt.graph import onnx_of

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    settings = load_settings(flags={"model": model, "imgsz": imgsz, "source": source})
    kind = _format(kind, output)
    if Path(settings.model).suffix.lower() not in (".pt", ".onnx"):
        raise InputError(f"{settings.model} cannot be exported. Give a .pt or .onnx model.")
    output = (output or Path(f"{Path(settings.model).stem}.{kind}")).expanduser()
    if kind == "onnx":
        if precision or imgsz or source:
            raise InputError(
                "The ONNX graph is FP32 and takes any size. Give --precision, --imgsz and --source "
                "when you build the engine from it."
            )
        if Path(settings.model).suffix.lower() == ".onnx":
            raise InputError(f"{settings.model} is ONNX already. Use --format engine.")
        with _draft_of(output) as draft:
            shutil.copyfile(onnx_of(find_weights(settings.model)), draft)
        log.info("Wrote %s. To build from it: edgetrack export --model %s", output, output.name)
        return
    precision = (precision or "fp16").lower()
    if precision not in _PRECISIONS:
        raise InputError(f"Unknown precision '{precision}'. {suggestion(precision, _PRECISIONS)}")
    _build(settings, source, output, precision, frames, dynamic, workspace, device or "auto")
    log.info("Wrote %s. To use it: edgetrack --engine %s --source ...", output, output)


def _format(kind: str | None, output: Path | None) -> str:
    by_name = _FORMATS.get(output.suffix.lower()) if output else None
    kind = (kind or by_name or "engine").lower()
    if kind not in _FORMATS.values():
        raise InputError(f"Unknown format '{kind}'. Use engine or onnx.")
    if output and by_name != kind:
        raise InputError(f"--output {output}: end the name in .{kind}.")
    return kind


@contextmanager
def _draft_of(output: Path) -> Iterator[Path]:
    """An earlier file stays until the new one is whole."""
    from edgetrack.outputs.opening import check_writable

    check_writable(output)
    output.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".export-", dir=output.parent) as scratch:
        draft = Path(scratch) / output.name
        yield draft
        draft.replace(output)


def _build(
    settings: "Settings",
    source_name: str | None,
    output: Path,
    precision: str,
    frames: int,
    dynamic: bool,
    workspace_mb: int,
    device: str,
) -> None:
    from edgetrack.sources import open_source
    from engines import EngineError, find_weights
    from engines.tensorrt import find_target
    from engines.tensorrt.building import any_size_within
    from engines.tensorrt.graph import onnx_of, read_graph

    try:
        target = find_target(device.lower())
    except EngineError as error:
        raise InputError(f"{error}\nTo build on another machine, use --format onnx.") from None
    with _draft_of(output) as draft:
        graph = read_graph(onnx_of(find_weights(settings.model)))
        target.check(graph, precision)
        calibrated = precision == "int8" and graph.precision == "fp32"
        if calibrated and not source_name:
            raise InputError("INT8 is calibrated on your own frames. Give them with --source.")
        if dynamic and min(graph.input_shape[2:]) > 0:
            raise InputError(f"{graph.path} has a fixed size. For --dynamic, give the .pt model.")
        calibration = draft.with_name("calibration") if calibrated else None
        with ExitStack() as opened:  # a camera is not held through the build
            source = open_source(source_name, settings) if source_name else None
            if source:
                opened.enter_context(closing(source))
            shape = _input_shape(graph, settings.imgsz, source.size if source else None)
            if source and calibration:
                _write_calibration(source, frames, shape, calibration)
        limits = any_size_within(shape) if dynamic else None
        target.build(
            graph,
            draft,
            shape,
            precision,
            limits=limits,
            calibration=calibration,
            workspace_mb=workspace_mb,
        )


def _input_shape(
    graph: "Graph", imgsz: int | tuple[int, int] | None, frame: tuple[int, int] | None
) -> "Shape":
    from detectors.yolo.letterbox import Letterbox

    batch, _, height, width = graph.input_shape
    if min(height, width) > 0:
        if imgsz not in (None, (height, width), max(height, width)):
            raise InputError(
                f"{graph.path} takes only {height}x{width} inputs, not --imgsz {imgsz}. Leave "
                "--imgsz out, or give the .pt model."
            )
    else:
        size, stride = imgsz or graph.info.imgsz, graph.info.stride
        sides = (size, size) if isinstance(size, int) else size
        height, width = (side + -side % stride for side in sides)
        if frame and isinstance(size, int):
            height, width = Letterbox.fit(frame, (height, width), stride).canvas
    return max(1, batch), 3, height, width


def _write_calibration(source: "Source", wanted: int, shape: "Shape", path: Path) -> None:
    """Frames spread over the source, letterboxed just as they will be when tracking."""
    import numpy as np

    from detectors.yolo.letterbox import Letterbox

    log.info("Reading up to %d frames of %s to calibrate on ...", wanted, source.name)
    if source.live:
        step = max(1.0, source.frame_rate / _LIVE_FRAMES_A_SECOND)
    else:
        step = max(1.0, (source.frame_count or 0) / wanted)
    numbered = enumerate(source.frames(threading.Event()))
    chosen = (frame for index, frame in numbered if index % step < 1)
    canvas, count = np.empty((*shape[2:], 3), np.uint8), 0
    with path.open("wb") as file:
        for frame in islice(chosen, wanted):
            Letterbox.fit(frame.image.shape[:2], (shape[2], shape[3])).fill(frame.image, canvas)
            file.write(canvas.transpose(2, 0, 1).tobytes() * shape[0])
            count += 1
    if not count:
        raise InputError(f"{source.name} gave no frames to calibrate on. Give another --source.")
    if count < _FEW_FRAMES:
        log.warning("%d frames are few for INT8; accuracy may suffer. Use several hundred.", count)
