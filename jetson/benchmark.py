#!/opt/edgetrack/venv/bin/python
"""Measure this board: the detector, the tracker and the whole loop, with load, power and heat.

jetson/benchmark.py --source csi://0 --engine yolov8n.engine > report.md
"""

import argparse
import json
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from detectors.base import Detector, Plan
from edgetrack.board import Tegrastats, description
from edgetrack.errors import InputError
from edgetrack.pipeline.detector import open_detector
from edgetrack.pipeline.run import Run
from edgetrack.settings import Settings, load_settings
from edgetrack.sources import Frame, open_sources
from tracker import Tracker

TRACK_COUNTS = (1, 10, 50, 100, 500)
# No outputs are among them: a service's own files must not be replaced.
KEPT_SETTINGS = {
    *("fps", "camera", "hardware_decode", "detect_every", "tracker"),
    *("model", "engine", "backend", "device", "precision", "imgsz", "classes", "conf"),
}


@contextmanager
def watched(report: dict[str, Any], phase: str) -> Iterator[None]:
    print(f"Measuring the {phase} ...", file=sys.stderr)
    sensors = Tegrastats.start(200)
    try:
        yield
    finally:
        if sensors:
            report["sensors"][phase] = sensors.close()


def times_ms(step: Callable[[], object], seconds: float) -> list[float]:
    times: list[float] = []
    end = perf_counter() + seconds
    while (started := perf_counter()) < end or not times:
        step()
        times.append(1000 * (perf_counter() - started))
    return times


def detector_rates(detector: Detector, frame: Frame, seconds: float) -> dict[str, float]:
    """Letterbox, inference and decoding of one frame, over and over."""

    def repeat(duration_s: float) -> list[float]:
        return times_ms(lambda: detector.detect([frame], [Plan(whole=True)]), duration_s)

    alone = repeat(seconds / 2)
    started = perf_counter()
    with ThreadPoolExecutor(detector.lanes) as pool:
        frames = sum(map(len, pool.map(repeat, [seconds / 2] * detector.lanes)))
    return {"median_ms": float(np.median(alone)), "fps": frames / (perf_counter() - started)}


def tracker_cost(settings: Settings, count: int) -> dict[str, float]:
    """Boxes that drift across a grid, with a pixel of noise."""
    rng = np.random.default_rng(0)
    corners = np.stack(np.divmod(np.arange(count), 25)[::-1], axis=1) * (60.0, 110.0)
    tracker, times = Tracker(settings.tracker.preset, frame_rate=30), []
    for frame in range(120):
        at = corners + 2 * frame + rng.normal(0, 1, corners.shape)
        rows = np.column_stack([at, np.add(at, (40, 90)), np.full(count, 0.9), np.zeros(count)])
        started = perf_counter()
        tracks = tracker.update(rows)
        times.append(1000 * (perf_counter() - started))
    return {"tracks": len(tracks), "median_ms": float(np.median(times[20:]))}


def whole_loop(settings: Settings, detector: Detector, seconds: float) -> dict[str, Any]:
    with Run(settings, detector=detector) as run:
        end = None
        for _ in run.results():
            end = end or perf_counter() + seconds
            if perf_counter() > end:
                run.stop()
    return run.recorder.summary()


def measure(settings: Settings, seconds: float) -> dict[str, Any]:
    report: dict[str, Any] = {"version": 1, "board": description(), "sensors": {}}
    with ExitStack() as resources:
        with closing(open_sources(settings)[0]) as source:
            frame = next(source.frames_in_span(threading.Event()))
            image = frame.image
            detector = open_detector(settings, [source], resources)
        detector.detect([frame], [Plan(whole=True)])  # compiles, and is not timed
        report["setup"] = {
            "model": Path(settings.engine or settings.model).name,
            "backend": detector.backend,
            "precision": getattr(getattr(detector, "engine", None), "precision", None),
            "source": f"{source.name}, {image.shape[1]}x{image.shape[0]}",
            "live": source.live,
        }
        with watched(report, "detector"):
            report["detector"] = detector_rates(detector, frame, seconds)
        report["tracker"] = [tracker_cost(settings, count) for count in TRACK_COUNTS]
        with watched(report, "pipeline"):
            report["pipeline"] = whole_loop(settings, detector, seconds)
    return report


def table(title: str, header: list[str], rows: list[list[Any]]) -> str:
    def text(cell: Any) -> str:
        if cell is None:
            return "unknown"
        return f"{cell:.2f}" if isinstance(cell, float) else str(cell)

    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(text, line))} |\n" for line in lines)


def markdown(report: dict[str, Any]) -> str:
    loop, sensors = report["pipeline"], report["sensors"]
    stages = loop["stages"] | {"end to end": loop["end_to_end"]}
    board = dict(report["board"])
    facts = {"board": board.pop("model")} | board | report["setup"]
    rates = [
        ["detector, ms a frame (median)", report["detector"]["median_ms"]],
        ["detector FPS", report["detector"]["fps"]],
        ["pipeline FPS" + " (at most the camera's)" * report["setup"]["live"], loop["fps"]],
        ["frames, dropped", f"{loop['frames']}, {loop['dropped']}"],
    ]
    parts = [
        table("Set-up", ["", ""], [[key.replace("_", " "), value] for key, value in facts.items()]),
        table("Speed", ["", ""], rates),
        table(
            "Stages, ms", ["", "p50", "p95"], [[n, t["p50"], t["p95"]] for n, t in stages.items()]
        ),
        table("Tracker", ["tracks", "ms a frame"], [[*row.values()] for row in report["tracker"]]),
    ]
    names = dict.fromkeys(name for readings in sensors.values() for name in readings)
    if not names:
        return "\n".join([*parts, "No load, memory, power or temperature: tegrastats gave none."])
    columns = [(phase, figure) for phase in sensors for figure in ("mean", "max")]
    rows = [[name, *(sensors[p].get(name, {}).get(f) for p, f in columns)] for name in names]
    return "\n".join([*parts, table("tegrastats", ["", *map(" ".join, columns)], rows)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--source", help="as for edgetrack; a video shows the top speed")
    parser.add_argument("--engine")
    parser.add_argument("--model")
    parser.add_argument("--imgsz")
    parser.add_argument("--config", type=Path)
    parser.add_argument("--seconds", type=float, default=30, help="for each of the two phases")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    flags = vars(parser.parse_args())
    config, seconds, json_file = (flags.pop(key) for key in ("config", "seconds", "json"))
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    # A CSI camera's driver prints to standard output, at any time up to the program's end.
    output = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        settings = load_settings(config, flags=flags)
        chosen = settings.model_dump(include=KEPT_SETTINGS) | {"source": settings.source[:1]}
        report = measure(Settings.model_validate(chosen), seconds)
        with open(output, "w") as file:
            print(markdown(report), file=file)
        if json_file:
            json_file.write_text(json.dumps(report, indent=2) + "\n")
    except (InputError, OSError) as error:
        parser.exit(2 if isinstance(error, InputError) else 1, f"Error: {error}\n")


if __name__ == "__main__":
    main()
