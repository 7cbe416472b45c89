"""The `capacity` command: how many cameras like this one the machine can track."""

import logging
import math
import threading
from contextlib import closing
from time import perf_counter, process_time
from typing import Annotated, Any, NamedTuple

import typer

from edgetrack.cli.options import option, settings_from, with_flags
from edgetrack.errors import InputError
from edgetrack.flags import DETECTOR
from edgetrack.settings.model import OutputSettings, Settings
from engines.machine import cores

log = logging.getLogger(__name__)

# The share of the machine that is planned with. The rest is for busy moments and for outputs.
_USABLE = 0.75
_WARM_UP_FRAMES, _MIN_FRAMES = 10, 10
_DECODING_S = 3.0
_SMALLER_PX = 416


class Cost(NamedTuple):
    """Of one frame, in milliseconds."""

    processor_ms: float  # summed over the cores
    machine_ms: float  # for which it occupies the whole machine
    limit: str  # the part of the machine that is full first


@with_flags(*DETECTOR, "focus", "tracker", "reid", "rotate")
def command(
    flags: dict[str, Any],
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A camera, or a busy recording from one.")
    ],
    seconds: Annotated[float, option("S", "How much of it to track. Default: 30.")] = 30.0,
) -> None:
    """Measure how many cameras like SOURCE this machine can track at their full rate."""
    import cv2

    if not 1 <= seconds <= 3600:
        raise InputError(f"--seconds must be from 1 to 3600, not {seconds:g}.")
    cv2.setNumThreads(1)
    settings = settings_from(flags | {"source": [source]})
    no_outputs = dict(OutputSettings(show=False, counting=settings.counting))
    settings = settings.model_copy(update=no_outputs | {"refine": False})
    fps, size, live, decoding_ms = _decoding(settings, min(seconds, _DECODING_S))
    # Copies of a recording fill the machine. A camera may refuse a second connection.
    copies = 1 if live else min(cores() + 1, 8)
    settings = settings.model_copy(update={"source": [source] * copies})
    cost = _tracking(settings, seconds, fps)

    def cameras(machine_ms: float) -> str:
        count = 1000 * _USABLE / (machine_ms * fps)
        return f"{math.floor(count)} camera{'s' * (not 1 <= count < 2)}"

    share = min(decoding_ms / cost.processor_ms, 1.0)
    print(f"This machine holds {cameras(cost.machine_ms)} of {size[1]}x{size[0]} at {fps:g} FPS.")
    if cost.machine_ms * fps > 1000 * _USABLE:
        print(f"It tracks about {min(1000 / cost.machine_ms, fps):.1f} frames a second of one.")
    print(
        f"The limit is {cost.limit}. A frame takes {cost.processor_ms:.1f} ms of processor time: "
        f"{share:.0%} for decoding, and {1 - share:.0%} for detection and tracking."
    )
    saved_ms = 0.75 * decoding_ms / cores() * (cost.limit == "the processor")
    halved = cameras(max(cost.machine_ms - saved_ms, cost.machine_ms / 4))
    print(f"A stream of half the width and height: about {halved}, estimated from the decoding.")
    if settings.detector == "yolo" and not (settings.imgsz or settings.engine):
        try:
            smaller = _tracking(settings.model_copy(update={"imgsz": _SMALLER_PX}), seconds, fps)
        except InputError:  # a model of one fixed size
            return
        print(
            f"With --imgsz {_SMALLER_PX}, for larger objects only: {cameras(smaller.machine_ms)}."
        )


def _decoding(settings: Settings, seconds: float) -> tuple[float, tuple[int, int], bool, float]:
    """The source's frame rate and size, whether it is live, and the processor time of a frame."""
    from edgetrack.sources import open_sources

    source, *others = open_sources(settings)
    for other in others:
        other.close()
    with closing(source):
        if others:
            raise InputError(f"{settings.source[0]} names {len(others) + 1} sources. Give one.")
        stop, marks = threading.Event(), []
        timer = threading.Timer(seconds + settings.stream.open_timeout_s, stop.set)
        timer.daemon = True
        timer.start()
        for frame in source.frames_in_span(stop):
            frame.picture.grey()
            marks.append((frame.number, frame.time, process_time()))
            if frame.time - marks[0][1] >= seconds and len(marks) > _MIN_FRAMES:
                break
        timer.cancel()
        if len(marks) <= _MIN_FRAMES:
            raise InputError(f"{source.name} gave {len(marks)} frames, too few to measure by.")
        frames, time_s, processor_s = (b - a for a, b in zip(marks[0], marks[-1], strict=True))
        size = frame.picture.size
        return round(frames / time_s, 1), size, source.live, 1000 * processor_s / frames


def _tracking(settings: Settings, seconds: float, fps: float) -> Cost:
    from edgetrack.pipeline.run import Run

    log.info("Tracking %g s of the source.", seconds)
    marks = []
    max_frames = _WARM_UP_FRAMES + round(seconds * fps)
    with Run(settings.model_copy(update={"max_frames": max_frames})) as run:
        for result in run.results():
            if result.frame > _WARM_UP_FRAMES:
                marks.append((perf_counter(), process_time()))
        threads_ms = run.recorder.summary()["bottleneck"]["threads_ms"]
        on_gpu = run.detector.backend == "tensorrt" or run.detector.batch_size > 1
        live = run.sources[0].live
    if len(marks) < _MIN_FRAMES:
        raise InputError(f"{run.sources[0].name} is too short to measure by.")
    wall_ms, processor_ms = (
        1000 * (b - a) / (len(marks) - 1) for a, b in zip(marks[0], marks[-1], strict=True)
    )
    limits = {
        "the processor": processor_ms / cores(),
        "the GPU": threads_ms["detection"] * on_gpu,
        "the tracking thread": threads_ms["tracking"] * live,  # which waits for cores otherwise
    }
    limit = max(limits, key=limits.__getitem__)
    return Cost(processor_ms, max(limits[limit], 0 if live else wall_ms), limit)
