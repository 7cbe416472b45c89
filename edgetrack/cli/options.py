"""Options that several commands share. None means that the flag was not given."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Model = Annotated[
    str | None, option("FILE", "A .pt, .onnx or OpenVINO model. Default: yolov8n.pt.")
]
EngineFile = Annotated[str | None, option("FILE", "A TensorRT engine.")]
Backend = Annotated[str | None, option("B", "auto, torch, openvino, onnx or tensorrt.")]
Device = Annotated[str | None, option("D", "cpu, cuda, a GPU's number, mps or intel:gpu.")]
DetectorName = Annotated[str | None, option("NAME", "yolo, or motion, which needs no weights.")]
Classes = Annotated[str | None, option("A,B", "Track only these classes, by name or number.")]
Conf = Annotated[float | None, option("X", "The lowest detection score. Default: 0.1.")]
Imgsz = Annotated[str | None, option("N", "The network's long side, or H,W. Default: 640.")]
DetectEvery = Annotated[int | None, option("N", "Detect on every Nth frame; predict between.")]

Preset = Annotated[str | None, option("NAME", "A tracker preset, such as sort or bytetrack.")]
Cost = Annotated[str | None, option("NAME", "iou, euclidean or combined.")]
MaxAge = Annotated[int | None, option("N", "Missed frames after which a track ends.")]
MinHits = Annotated[int | None, option("N", "Matches that confirm a track.")]
IouThreshold = Annotated[float | None, option("X", "The least overlap of a match.")]

MaxFrames = Annotated[int | None, option("N", "Stop after this many frames.")]
Config = Annotated[Path | None, option("FILE", "A YAML settings file. Flags win over it.")]
Assignments = Annotated[
    list[str] | None, option("KEY=VALUE", "Any setting, such as tracker.max_age=10.", "--set")
]
