"""`export`: build a TensorRT engine, or write the ONNX graph that one is built from."""

import logging
import signal
from pathlib import Path
from typing import Annotated

import typer

from edgetrack.cli.options import option
from edgetrack.errors import InputError, suggestion

log = logging.getLogger(__name__)

_FORMATS = {".engine": "engine", ".plan": "engine", ".trt": "engine", ".onnx": "onnx"}
_PRECISIONS = ("fp16", "fp32", "int8")


def command(
    model: Annotated[
        str | None, option("FILE", "A .pt or .onnx model. Default: yolov8n.pt.")
    ] = None,
    model_family: Annotated[
        str | None, option("NAME", "The model's family, if its file does not show it.")
    ] = None,
    output: Annotated[
        Path | None, option("FILE", "Default: the model's name with .engine or .onnx, here.")
    ] = None,
    kind: Annotated[
        str | None, option("F", "engine, or onnx, which needs no GPU. Default: engine.", "--format")
    ] = None,
    precision: Annotated[
        str | None, option("P", "fp16, fp32 or int8. Default: fp16, but fp32 for a DETR.")
    ] = None,
    imgsz: Annotated[
        str | None, option("N", "The network's long side, or H,W. Default: 640.")
    ] = None,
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
    from edgetrack.cli.export import EngineOptions, write_engine, write_onnx
    from edgetrack.settings import load_settings

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are removed
    flags = {"model": model, "model_family": model_family, "imgsz": imgsz, "source": source}
    settings = load_settings(flags=flags)
    kind, given = _format(kind, output), Path(settings.model)
    if given.suffix.lower() not in (".pt", ".onnx"):
        raise InputError(f"{given} cannot be exported. Give a .pt or .onnx model.")
    output = (output or Path(f"{given.stem}.{kind}")).expanduser()
    if kind == "engine":
        precision, device = precision and precision.lower(), (device or "auto").lower()
        if precision and precision not in _PRECISIONS:
            hint = suggestion(precision, _PRECISIONS)
            raise InputError(f"Unknown precision '{precision}'. {hint}")
        options = EngineOptions(precision, source, frames, dynamic, workspace, device)
        write_engine(settings, options, output)
        log.info("Wrote %s. To use it: edgetrack --engine %s --source ...", output, output)
        return
    if precision or imgsz or source:
        raise InputError(
            "The ONNX graph is FP32 and takes any size. Give --precision, --imgsz and --source "
            "when you build the engine from it."
        )
    if given.suffix.lower() == ".onnx":
        raise InputError(f"{given} is ONNX already. Use --format engine.")
    write_onnx(settings.model, output)
    log.info("Wrote %s. To build from it: edgetrack export --model %s", output, output.name)


def _format(kind: str | None, output: Path | None) -> str:
    by_name = _FORMATS.get(output.suffix.lower()) if output else None
    kind = (kind or by_name or "engine").lower()
    if kind not in _FORMATS.values():
        raise InputError(f"Unknown format '{kind}'. Use engine or onnx.")
    if output and by_name != kind:
        raise InputError(f"--output {output}: end the name in .{kind}.")
    return kind
