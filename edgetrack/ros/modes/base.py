"""What every mode does with a message: place it in time, track, publish and account for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np
from rclpy.qos import QoSProfile, ReliabilityPolicy
from visualization_msgs.msg import MarkerArray

from detectors.recorded import RecordedDetector
from edgetrack.pipeline.step import Step
from edgetrack.pipeline.trackers import Channel
from edgetrack.ros.diagnostics import Diagnostics
from edgetrack.ros.messages import Axes, BadMessageError, StampClock, nanoseconds
from edgetrack.ros.messages.markers import Markers, MarkerShape
from edgetrack.ros.parameters import Parameters
from edgetrack.settings.model import StepSettings
from edgetrack.sources.base import NO_IMAGE, Frame
from edgetrack.sources.pushed import PushedSource
from tracker.errors import TrackerError

# Tracking a message of detections takes about a millisecond, so these few are no backlog, and
# they carry the node through a burst.
DETECTIONS_QUEUE = 5
_OUTPUT_QUEUE = 10


class Mode(ABC):
    """Subscribes last, in `start`, so that a visible subscription means a node that is ready."""

    def __init__(self, node: Any, parameters: Parameters, topic: str, output: type) -> None:
        self._node, self._parameters = node, parameters
        self._topic, self._output = topic, output
        self.input_topic: str = node.resolve_topic_name(topic)
        self._diagnostics = Diagnostics(node, self.input_topic)
        self._clock, self._markers = StampClock(), Markers()
        self._source = PushedSource(self.input_topic, parameters.settings.fps, has_pictures=False)
        self._step: Step
        self._stages: dict[str, float] = {}
        self._tracks_out = node.create_publisher(output, "tracks", _OUTPUT_QUEUE)
        self._markers_out = node.create_publisher(MarkerArray, "track_markers", _OUTPUT_QUEUE)

    @abstractmethod
    def start(self) -> None: ...

    def check(self) -> None:  # noqa: B027 - only for modes with a thread
        """Raise the error that ended this mode's own thread, if any."""

    def close(self) -> None:  # noqa: B027 - not every mode holds something
        """Stop threads and release the model."""

    @abstractmethod
    def _track(self, message: Any) -> list[Any]:
        """The detections for /tracks. Calls `_frame` once the message is known to be usable."""

    @abstractmethod
    def _restart(self) -> None:
        """Make a new `_step`."""

    @abstractmethod
    def _shapes(self, header: Any) -> tuple[Iterable[MarkerShape], Axes]:
        """The latest tracks, for RViz."""

    def _show(self, header: Any) -> None:
        """Whatever is only for people to look at: after /tracks, and only if someone looks."""
        if self._markers_out.get_subscription_count():
            with self._timer("markers"):
                shapes, axes = self._shapes(header)
                self._markers_out.publish(self._markers.message(header, list(shapes), axes))

    def _handle(self, message: Any) -> None:
        started, self._stages = perf_counter(), {}
        try:
            detections = self._track(message)
        except BadMessageError as error:
            self._diagnostics.count("skipped")
            self._warn(f"Skipped a message on {self.input_topic}", error)
            return
        with self._timer("output"):
            self._tracks_out.publish(self._output(header=message.header, detections=detections))
        self._stages["total"] = 1000 * (perf_counter() - started)
        if stamp_ns := nanoseconds(message.header.stamp):
            self._stages["age"] = (self._node.get_clock().now().nanoseconds - stamp_ns) / 1e6
        self._show(message.header)
        self._diagnostics.add(self._stages, len(detections))

    def _frame(self, header: Any, image: np.ndarray = NO_IMAGE) -> Frame:
        """While the stamp stands still, the tracker takes each message as one nominal frame."""
        time_s, jumped = self._clock.advance(nanoseconds(header.stamp))
        if jumped:
            self._restart()
            self._markers.restart()
            self._diagnostics.count("restarts")
            self._diagnostics.warn("restart", "Time jumped back, so tracking starts afresh.")
        frame = self._source.frame(image, time_s)
        frame.stages = self._stages
        return frame

    def _step_for_boxes(
        self, names: Mapping[int, str], settings: StepSettings, kind: type[Channel]
    ) -> Step:
        """The messages bring the detections, so only its second half is called."""
        return Step(self._source, RecordedDetector({}, names), settings, kind)

    def _update(self, rows: np.ndarray, header: Any) -> Any:
        """Tracks a message's detections."""
        frame, started = self._frame(header), perf_counter()
        dropped = self._step.channel.dropped
        try:
            tracks = self._step.track(frame, rows).tracks
        except TrackerError as error:  # too many detections
            raise BadMessageError(str(error).rstrip(".")) from None
        self._stages["track"] = 1000 * (perf_counter() - started)
        if bad := self._step.channel.dropped - dropped:
            self._diagnostics.count("bad_boxes", bad)
            text = f"Skipped {bad} detection(s) on {self.input_topic} with NaN or no size."
            self._diagnostics.warn("boxes", text)
        return tracks

    def _warn(self, consequence: str, error: BadMessageError) -> None:
        kind = "".join(filter(str.isalpha, str(error)))[:10]  # the opening words hold no input
        self._diagnostics.warn(kind, f"{consequence}: {error}.")

    def _subscribe(
        self, kind: type, topic: str, receive: Callable[[Any], None], depth: int
    ) -> None:
        """Best-effort hears every publisher; reliable hears only the reliable ones."""
        reliable = self._parameters.reliable
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        profile = QoSProfile(depth=depth, reliability=policy)
        self._node.create_subscription(kind, topic, receive, profile)

    @contextmanager
    def _timer(self, stage: str) -> Iterator[None]:
        started = perf_counter()
        yield
        self._stages[stage] = 1000 * (perf_counter() - started)
