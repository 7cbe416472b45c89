"""What every mode does with a message: place it in time, track, publish and account for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from rclpy.qos import QoSProfile, ReliabilityPolicy
from visualization_msgs.msg import MarkerArray

from edgetrack.ros.diagnostics import Diagnostics
from edgetrack.ros.messages import BadMessageError
from edgetrack.ros.messages.axes import Axes
from edgetrack.ros.messages.markers import Markers, Shape
from edgetrack.ros.parameters import Parameters
from edgetrack.ros.timeline import Timeline, nanoseconds
from tracker.errors import TrackerError

if TYPE_CHECKING:
    from tracker import Tracker
    from tracker.spatial.tracker import Tracker3D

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
        self._timeline, self._markers = Timeline(), Markers()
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
        """The detections for /tracks. Calls `_time` once the message is known to be usable."""

    @abstractmethod
    def _restart(self) -> None: ...

    @abstractmethod
    def _shapes(self, header: Any) -> tuple[Iterable[Shape], Axes]:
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

    def _time(self, header: Any) -> float:
        """The tracker's time. While the stamp stands still, each message is one nominal frame."""
        time_s, jumped = self._timeline.advance(nanoseconds(header.stamp))
        if jumped:
            self._restart()
            self._markers.restart()
            self._diagnostics.count("restarts")
            self._diagnostics.warn("restart", "Time jumped back, so tracking starts afresh.")
        return time_s

    def _update(self, tracker: "Tracker | Tracker3D", rows: np.ndarray, header: Any) -> Any:
        """Tracks a message's detections. Tracks age through a break, or they would claim others."""
        with self._timer("track"):
            time_s = self._time(header)
            for missed_s in self._timeline.missed_s:
                if tracker.alive_ids:
                    tracker.update([], time=missed_s)
            dropped = tracker.dropped
            try:
                tracks = tracker.update(rows, time=time_s)
            except TrackerError as error:  # too many detections
                raise BadMessageError(str(error).rstrip(".")) from None
        if bad := tracker.dropped - dropped:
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
