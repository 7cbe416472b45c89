"""Running a GStreamer pipeline through OpenCV."""

import re
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter

import cv2

from edgetrack.settings.live import StreamSettings
from edgetrack.settings.model import SourceSettings
from edgetrack.sources.base import DEFAULT_FPS, Frame, Source, same_file
from edgetrack.sources.live.capture import Capture
from edgetrack.sources.live.pipeline_guard import PipelineGuard

_LOCATION = re.compile(r"\b(?:location=|uri=(?=\W?file:))(\"[^\"]*\"|'[^']*'|\S+)")


def start_pipeline(pipeline: str, limits: StreamSettings) -> Capture:
    """Raises OSError if it gives no picture."""
    options = []
    if tuple(map(int, cv2.__version__.split(".")[:2])) >= (4, 8):  # 4.6 refuses them
        # Just after our own limits, so that a stall is not taken for the end.
        limit_ms = round(1000 * max(limits.open_timeout_s, limits.read_timeout_s)) + 500
        options = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, limit_ms]
        options += [cv2.CAP_PROP_READ_TIMEOUT_MSEC, limit_ms]
    start = partial(cv2.VideoCapture, pipeline, cv2.CAP_GSTREAMER, options)
    return Capture(start, limits, guard=PipelineGuard())


class FinitePipeline(Source):
    """One that has an end, and so is not started again: a file, a pipe or a test pattern."""

    name = "pipeline"

    def __init__(self, pipeline: str, settings: SourceSettings, live: bool) -> None:
        self.live = live
        places = (found.strip("\"'") for found in _LOCATION.findall(pipeline))
        self._files = [Path(place.removeprefix("file://")) for place in places]
        self._capture = start_pipeline(pipeline, settings.stream)
        self.size = self._capture.size
        self.frame_rate = self._capture.frame_rate or settings.fps or DEFAULT_FPS

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        started = None
        try:
            for number, picture in enumerate(self._capture.pictures(), 1):
                if stop.is_set():
                    return
                if self.live:
                    captured = perf_counter() - picture.decode_ms / 1000
                    started, stages = started or captured, {"capture": picture.decode_ms}
                    yield Frame(number, captured - started, picture.image(), captured, stages)
                else:
                    yield Frame(number, (number - 1) / self.frame_rate, picture.image())
        except OSError as error:
            raise OSError(f"The GStreamer pipeline stalled: {error}.") from None

    def reads(self, path: Path) -> bool:
        return any(same_file(path, file) for file in self._files)

    def close(self) -> None:
        self._capture.close()
