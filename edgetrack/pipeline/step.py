"""What happens to a frame. The threaded run, `Pipeline`, ROS, `replay` and `batch` all call it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from detectors.base import Detector
from detectors.focus import Focus
from detectors.shapes import Shapes, split_shapes
from edgetrack.counting.counter import Counter
from edgetrack.events import Event
from edgetrack.pipeline.blur import Blur
from edgetrack.pipeline.focus import FocusStage, with_colours
from edgetrack.pipeline.shapes import TrackShapes
from edgetrack.pipeline.trackers import Channel, channel_type
from edgetrack.result import Counts, Result
from edgetrack.settings.live import CountingSettings
from edgetrack.settings.model import StepSettings
from edgetrack.sources import Frame, Source

_MAX_MISSES = 10_000


class Step:
    """One source's detector, tracker and counter. `kind` replaces the settings' kind of tracker."""

    def __init__(
        self,
        source: Source,
        detector: Detector,
        settings: StepSettings,
        kind: type[Channel] | None = None,
        counting: CountingSettings | None = None,
    ) -> None:
        self.source, self.detector, self._detect_every = source, detector, settings.detect_every
        self._counter = counting and Counter(counting, source.name, detector.names, source.origin)
        if isinstance(detector, Focus):
            settings = with_colours(settings)
        self.channel = (kind or channel_type(settings))(source, detector.names, settings)
        self.focus = FocusStage(detector, self.channel) if isinstance(detector, Focus) else None
        self._blur = (
            Blur(settings, detector.names) if settings.blur and source.has_pictures else None
        )
        self._shapes = TrackShapes()
        self._layers, self._predicted = settings.draw.model_dump(), frozenset[int]()
        self._time_s, self._breaks, self._after_break = 0.0, 0, False

    def process(self, frame: Frame) -> Result:
        return self.track(frame, self.detect(frame, frame.number - 1))

    def detect(self, frame: Frame, taken_before: int) -> np.ndarray | None:
        """The first half: without focus, for several frames at once. None for a skipped frame."""
        self.channel.begin(frame)
        if self.focus:
            return self.focus.detect(frame)
        if taken_before % self._detect_every:
            return None
        return self.detector.detect(frame.image, frame.number, frame.timer)

    def track(self, frame: Frame, detections: np.ndarray | None) -> Result:
        """The second half, which takes the frames in order."""
        return self.count(frame, self.follow(frame, detections))

    def follow(self, frame: Frame, detections: np.ndarray | None) -> Result:
        """`track` without the counting, before which a site may put in its own IDs."""
        self._after_break = frame.breaks != self._breaks
        if self._after_break:  # or an old track could claim whoever is there now
            self._age(frame.time)
        self._time_s, self._breaks = frame.time, frame.breaks
        rows, shapes = self._tracked(detections)
        result = self.channel.track(frame, rows)
        result.shapes = self._shapes.follow(result, shapes)
        if frame.image.size:
            self._prepare_picture(result, detections)
        return result

    def count(self, frame: Frame, result: Result, news: Sequence[Event] = ()) -> Result:
        """`news` are the site's events, which are numbered among this source's."""
        if self._counter:
            with frame.timer("count"):
                alive_ids = self.channel.tracker.alive_ids
                result.counts = self._counter.update(result, alive_ids, self._after_break, news)
        return result

    def count_with(self, counting: CountingSettings) -> None:
        """From the next frame on."""
        if self._counter:
            self._counter.settings = counting

    def wait(self, until_s: float, news: Sequence[Event] = ()) -> Counts | None:
        """The camera has given no frame up to this time. Its tracks age and end without it."""
        self._age(until_s)
        alive_ids = self.channel.tracker.alive_ids
        return self._counter.expire(until_s, alive_ids, news) if self._counter else None

    def _tracked(self, detections: np.ndarray | None) -> tuple[np.ndarray | None, Shapes | None]:
        """The rows and their shapes, without those that were found only to be hidden."""
        if detections is None:
            return None, None
        return split_shapes(detections, self._blur.tracked(detections) if self._blur else None)

    def _prepare_picture(self, result: Result, detections: np.ndarray | None) -> None:
        if detections is not None:  # a skipped frame keeps the last styles, so that none blinks
            self._predicted = frozenset(result.tracks.ids[result.tracks.detections < 0].tolist())
        result.predicted, result.layers = self._predicted, self._layers
        if self._blur:
            result.blurred = self._blur.update(detections, result, self.channel.tracker.alive_ids)

    def _age(self, until_s: float) -> None:
        """Count a miss for each frame that should have come before `until_s`."""
        misses = min(int((until_s - self._time_s) / self.source.period_s) - 1, _MAX_MISSES)
        for time_s in np.linspace(self._time_s, until_s, max(0, misses) + 2)[1:-1].tolist():
            if not self.channel.tracker.alive_ids:
                break
            self.channel.tracker.update([], time=time_s)
            self._time_s = time_s

    def summary(self) -> dict[str, Any]:
        """Sections for the latency report."""
        return self.channel.summary() | (self.focus.summary() if self.focus else {})

    def close(self) -> None:
        self.channel.close()
