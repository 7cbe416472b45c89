"""What the node says about itself: /diagnostics, and warnings at a limited rate."""

import threading
from collections import Counter
from time import monotonic
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType

from edgetrack.outputs.latency.statistics import in_stage_order

_PUBLISH_EVERY_S = 1.0
_WARN_EVERY_S = 5.0
_SILENT_AFTER_S = 5.0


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
