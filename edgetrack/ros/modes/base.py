"""What every mode does with a message: place it in time, track, publish and account for it."""

import json
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from time import monotonic, perf_counter
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.qos import QoSProfile, ReliabilityPolicy
from std_msgs.msg import String
from visualization_msgs.msg import MarkerArray

from detectors.base import Detector
from edgetrack.counting.shapes import for_source
from edgetrack.errors import InputError
from edgetrack.outputs.latency.statistics import in_stage_order
from edgetrack.outputs.opening import UserOutputs
from edgetrack.pipeline.group import CameraGroup
from edgetrack.pipeline.trackers import CameraTracker
from edgetrack.ros.messages import Axes, BadMessageError, StampClock, nanoseconds
from edgetrack.ros.messages.markers import Markers, MarkerShape
from edgetrack.ros.parameters import Parameters
from edgetrack.settings import Settings
from edgetrack.settings.model import OutputSettings
from edgetrack.sources.base import NO_IMAGE, Frame, PushedSource

_PUBLISH_EVERY_S = 1.0
_WARN_EVERY_S = 5.0
_SILENT_AFTER_S = 5.0

_OUTPUT_QUEUE, _EVENTS_QUEUE = 10, 1000
# The node has every output of a single run but these.
_UNUSED = {"show", "serve", "output", "tracks", "track_summary", "movements", "paths", "profile"}


class Diagnostics:
    """Any thread may call `add`, `count` and `warn`."""

    def __init__(self, node: Any, topic: str) -> None:
        self._node, self._topic = node, topic
        self._lock = threading.Lock()
        self._times_ms: dict[str, list[float]] = {}
        self._counts = Counter(messages=0, dropped=0, skipped=0, bad_boxes=0, restarts=0)
        self._warned: dict[str, float] = {}
        self._trouble = ""
        self._tracks = 0
        self._heard = self._published = monotonic()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        # A steady clock, because simulated time stands still while no bag plays.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        node.create_timer(_PUBLISH_EVERY_S, self._publish, clock=steady)

    def add(self, times_ms: dict[str, float], tracks: int) -> None:
        with self._lock:
            for name, ms in times_ms.items():
                self._times_ms.setdefault(name, []).append(ms)
            self._counts["messages"] += 1
            self._tracks, self._heard = tracks, monotonic()

    def count(self, name: str, more: int = 1) -> None:
        with self._lock:
            self._counts[name] += more

    def warn(self, kind: str, text: str) -> None:
        """Each kind has its own limit, so a frequent fault does not hide a rare one."""
        with self._lock:
            self._trouble = text
            if monotonic() - self._warned.get(kind, -_WARN_EVERY_S) < _WARN_EVERY_S:
                return
            self._warned[kind] = monotonic()
        self._node.get_logger().warning(text)

    def _publish(self) -> None:
        with self._lock:
            times_ms, self._times_ms = self._times_ms, {}
            trouble, self._trouble = self._trouble, ""
            values: dict[str, Any] = {"tracks": self._tracks, **self._counts}
            now = monotonic()
            period_s, self._published = now - self._published, now
            if not trouble and now - self._heard > _SILENT_AFTER_S:
                trouble = f"No messages on {self._topic}"
        values["rate_hz"] = f"{len(times_ms.get('total', ())) / max(period_s, 1e-3):.1f}"
        for name in in_stage_order(times_ms):
            times = times_ms[name]
            values[f"{name}_ms"] = f"{times[-1]:.3f}"
            values[f"{name}_mean_ms"] = f"{sum(times) / len(times):.3f}"
            values[f"{name}_max_ms"] = f"{max(times):.3f}"
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if trouble else DiagnosticStatus.OK,
            name=f"{self._node.get_fully_qualified_name().lstrip('/')}: tracking",
            message=trouble or "OK",
            hardware_id=self._topic,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)


class Mode(ABC):
    """Subscribes last, in `start`, so that a visible subscription means a node that is ready."""

    def __init__(self, node: Any, parameters: Parameters, topic: str, output: type) -> None:
        self._node, self._parameters = node, parameters
        self._topic, self._output = topic, output
        self.input_topic: str = node.resolve_topic_name(topic)
        self._diagnostics = Diagnostics(node, self.input_topic)
        self._clock, self._markers = StampClock(), Markers()
        self._axes = Axes(optical=True)  # of the latest message
        if any(parameters.settings.rotate):
            raise InputError("The ROS node does not turn pictures. Use image_rotate before it.")
        name = parameters.source_name or self.input_topic
        self._source = PushedSource(name, parameters.settings.fps, has_pictures=False)
        self._settings = self._with_own_outputs(parameters.settings)
        self._stages: dict[str, float] = {}
        self._tracks_out = node.create_publisher(output, "tracks", _OUTPUT_QUEUE)
        self._markers_out = node.create_publisher(MarkerArray, "track_markers", _OUTPUT_QUEUE)

    @abstractmethod
    def start(self) -> None: ...

    def check(self) -> None:  # noqa: B027 - only for modes with a thread
        """Raise the error that ended this mode's own thread, if any."""

    def close(self) -> None:
        self._group.close()

    @abstractmethod
    def _track(self, message: Any) -> list[Any]:
        """The detections for /tracks. Calls `_frame` once the message is known to be usable."""

    def _restart(self) -> None:
        self._camera.restart()

    @abstractmethod
    def _shapes(self) -> Iterable[MarkerShape]:
        """The latest tracks, for RViz."""

    def _show(self, header: Any) -> None:
        """Whatever is only for people to look at: after /tracks, and only if someone looks."""
        if self._markers_out.get_subscription_count():
            with self._timer("markers"):
                self._markers_out.publish(self._markers.message(header, self._shapes(), self._axes))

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
            self._markers = Markers()
            self._diagnostics.count("restarts")
            self._diagnostics.warn("restart", "Time jumped back, so tracking starts afresh.")
        frame = self._source.frame(image, time_s)
        frame.stages = self._stages
        return frame

    def _open(
        self, settings: Settings, tracker_type: type[CameraTracker], detector: Detector | None
    ) -> None:
        """The node counts if its settings ask for that, and then publishes the events too."""
        user = UserOutputs()
        if settings.reports:
            events = self._node.create_publisher(String, "track_events", _EVENTS_QUEUE)
            user = UserOutputs(
                on_event=lambda event: events.publish(String(data=json.dumps(event)))
            )
        self._group = CameraGroup(
            settings,
            [self._source],
            detector,
            tracker_type=tracker_type,
            user=user,
            writes=settings.reports,
        )
        self._camera = self._group.cameras[self._source.name]

    def _with_own_outputs(self, settings: Settings) -> Settings:
        """A settings file may also serve other runs, so it can hold more than the node uses."""
        defaults = dict(OutputSettings())
        counting, name, log = settings.counting, self._source.name, self._node.get_logger()
        if self._parameters.mode == "3d":
            if settings.reports:
                log.warning("Mode 3d counts nothing, and has no events or history.")
            return settings.model_copy(update=defaults)
        kinds = {kind: getattr(counting, kind) for kind in ("lines", "zones", "ground")}
        for other in {each.source for shapes in kinds.values() for each in shapes} - {None, name}:
            log.warning(f"Shapes of '{other}' are not counted: source_name is '{name}'.")
        own = counting.model_copy(update={kind: for_source(kinds[kind], name) for kind in kinds})
        changes = {key: defaults[key] for key in _UNUSED} | {"counting": own}
        changes["alerts"] = settings.rules_for([name])
        if settings.counts and not (own.lines or own.zones or settings.history):
            log.warning(f"{settings.counts} is not written, because there is no line or zone.")
            changes["counts"] = None
        return settings.model_copy(update=changes)

    def _warn(self, consequence: str, error: BadMessageError) -> None:
        # The first words tell the kinds of error apart, and never quote the input.
        kind = "".join(filter(str.isalpha, str(error)))[:10]
        self._diagnostics.warn(kind, f"{consequence}: {error}.")

    def _subscribe(
        self, kind: type, topic: str, receive: Callable[[Any], None], depth: int
    ) -> None:
        """A best-effort subscription gets every publisher, a reliable one only reliable ones."""
        reliable = self._parameters.reliable
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        profile = QoSProfile(depth=depth, reliability=policy)
        self._node.create_subscription(kind, topic, receive, profile)

    @contextmanager
    def _timer(self, stage: str) -> Iterator[None]:
        started = perf_counter()
        yield
        self._stages[stage] = self._stages.get(stage, 0.0) + 1000 * (perf_counter() - started)
