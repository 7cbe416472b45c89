"""Building an engine file from an ONNX graph."""

import logging
import os
import pickle
import re
import signal
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from engines.base import TensorShape, last_line
from engines.cache import cache_folder
from engines.errors import EngineError
from engines.progress import log_progress
from engines.tensorrt.cuda import Cuda, GpuError
from engines.tensorrt.graph import Graph
from engines.tensorrt.library import version
from engines.tensorrt.plan import write_plan

log = logging.getLogger(__name__)

PROGRESS_PREFIX = "progress: "
BUILD_FAILED_STATUS = 3
# TensorRT's own limit is all of the GPU's memory, which on a Jetson is all of the system's.
_WORKSPACE_MB = 1024
_REPORT_EVERY_S = 10.0
_SMALLEST_SIDE = 32


class Calibration(NamedTuple):
    batches: Path  # a raw file of bytes, in the engine's optimal input shape
    values: np.ndarray  # for each channel, the number that each byte stands for


@dataclass(frozen=True)
class Job:
    graph: Graph
    target: Path
    precision: str
    least: TensorShape
    usual: TensorShape
    most: TensorShape
    calibration: Calibration | None
    workspace_bytes: int
    timing_cache: Path
    gpu: int


@dataclass(frozen=True)
class Target:
    """The TensorRT and the GPU that an engine is built for."""

    trt: Any
    cuda: Cuda
    gpu: int

    @property
    def record(self) -> dict[str, str]:
        trt, cuda = self.trt, self.cuda
        return {"tensorrt": trt.__version__, "device": cuda.name, "compute": cuda.compute}

    def check(self, graph: Graph, precision: str) -> None:
        if precision == "int8" and graph.precision != "int8" and version(self.trt) >= (11,):
            raise EngineError(
                f"TensorRT {self.trt.__version__} cannot calibrate. Use --precision fp16, or give "
                "an ONNX model that is quantised already (with Q/DQ nodes)."
            )

    def build(
        self,
        graph: Graph,
        output: Path,
        shape: TensorShape,
        precision: str,
        *,
        limits: tuple[TensorShape, TensorShape] | None = None,
        calibration: Calibration | None = None,
        workspace_mb: int = _WORKSPACE_MB,
    ) -> None:
        """Build the engine for inputs of `shape`. `output` is incomplete until this returns.

        With `limits`, it is tuned for `shape` and takes any shape between the two.
        """
        self.check(graph, precision)
        precision = precision if graph.precision == "fp32" else graph.precision
        least, most = limits or (shape, shape)
        machine = re.sub(r"[^\w.]+", "-", "-".join(self.record.values()))
        timings = cache_folder() / f"tensorrt-{machine}.timings"
        sizes, workspace = (least, shape, most), workspace_mb << 20
        size = f"{'up to ' if limits else ''}{most[2]}x{most[3]}"
        with log_progress(
            f"Building a TensorRT engine ({precision}, {size}) for {self.cuda.name}; the first "
            "build can take many minutes"
        ):
            _run_builder(
                Job(graph, output, precision, *sizes, calibration, workspace, timings, self.gpu)
            )
        stated = graph.metadata.get("args")
        arguments = (stated if isinstance(stated, dict) else {}) | {"dynamic": bool(limits)}
        metadata = graph.metadata | {"imgsz": shape[2:], "batch": shape[0], "args": arguments}
        record = self.record | {"precision": precision, "model": str(graph.model or graph.path)}
        write_plan(output, output.read_bytes(), metadata, record)


def dynamic_shape_limits(shape: TensorShape) -> tuple[TensorShape, TensorShape]:
    """The limits of an engine that takes pictures of any aspect, up to the long side of `shape`."""
    side = max(shape[2:])
    return (*shape[:2], _SMALLEST_SIDE, _SMALLEST_SIDE), (*shape[:2], side, side)


def _run_builder(job: Job) -> None:
    project = str(Path(__file__).parents[2])
    program = (
        f"import sys; sys.path[0] = {project!r}; from engines.tensorrt.builder import main; main()"
    )
    with TemporaryFile() as request, TemporaryFile("w+", errors="replace") as errors:
        pickle.dump(job, request)
        request.seek(0)
        with subprocess.Popen(
            [sys.executable, "-c", program],
            stdin=request,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            errors="replace",
        ) as child:
            try:
                _show_progress(child.stdout or ())
                child.wait()
            finally:
                child.kill()
        errors.seek(0)
        stderr = errors.read().strip()
    if child.returncode == BUILD_FAILED_STATUS:
        raise EngineError(stderr.splitlines()[-1])
    if os.name == "posix" and child.returncode == -signal.SIGKILL:
        raise GpuError(
            "The build was killed, most likely for lack of memory. Close other programs, add "
            "swap, or lower --workspace or --imgsz."
        )
    if child.returncode:
        cause = last_line(stderr) if stderr else f"status {child.returncode}"
        raise GpuError(f"TensorRT's builder failed ({cause}).")


def _show_progress(lines: Iterable[str]) -> None:
    shown = -_REPORT_EVERY_S
    for line in lines:
        if line.startswith(PROGRESS_PREFIX) and monotonic() - shown >= _REPORT_EVERY_S:
            shown = monotonic()
            log.info("  %s", line.removeprefix(PROGRESS_PREFIX).strip())
