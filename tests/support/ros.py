"""Real ROS 2 for the tests, on loopback only. .ci/setup/ros.sh builds its venv."""

import math
import os
import signal
import subprocess
import time
from contextlib import contextmanager
from multiprocessing import Pipe
from pathlib import Path

from support.cli import PATIENCE_S, ROOT, environment
from support.needs import need

VENV = ROOT / ".cache" / "ros"
PYTHON = VENV / "bin" / "python"
NODE = [PYTHON, ROOT / "main.py", "ros"]
EPOCH_NS = 1_700_000_000 * 10**9


def ros_environment():
    need((VENV / "ready").exists(), "needs ROS 2: run .ci/setup/ros.sh")
    return environment(
        {
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
            "ROS_LOCALHOST_ONLY": "1",
            "ROS_STATIC_PEERS": "",
            "ROS_DOMAIN_ID": str(20 + os.getpid() % 80),
            "ROS_PYTHON_CHECK_FIELDS": "1",
            "ROS_LOG_DIR": str(VENV / "log"),
        }
    )


class Ros:
    """The other end of the node's topics."""

    def __init__(self, connection):
        self._connection = connection

    def _call(self, *request):
        self._connection.send(request)
        return self._connection.recv()

    def publish(self, topic, fields):
        self._call("publish", topic, fields)

    def deliver(self, topic, fields):
        """Publish reliably and wait for the node's receipt: topics keep no order between them."""
        assert self._call("deliver", topic, fields, PATIENCE_S)

    def receive(self, topic, timeout_s=PATIENCE_S):
        return self._call("receive", topic, timeout_s)

    def status(self, condition):
        """The values of the first diagnostics that meet the condition."""
        deadline = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline:
            (status,) = self.receive("/diagnostics").status
            if condition(values := {entry.key: float(entry.value) for entry in status.values}):
                return values
        raise AssertionError(values)

    @contextmanager
    def node(self, log, arguments, inputs, outputs, reliable=False, stop=signal.SIGINT, env=None):
        """The node as a process, connected to `inputs` and `outputs`: types by topic."""
        with log.open("w") as file:
            process = subprocess.Popen(
                [*NODE, *map(str, arguments)], env=ros_environment() | (env or {}), stderr=file
            )
        outputs = outputs | {"/diagnostics": "diagnostic_msgs/DiagnosticArray"}
        try:
            for topic, kind in inputs.items():
                self._call("advertise", topic, kind, reliable)
            for topic, kind in outputs.items():
                self._call("subscribe", topic, kind)
            deadline = time.monotonic() + PATIENCE_S
            for topic in [*inputs, *outputs]:
                while not self._call("matched", topic, 0.5):
                    assert process.poll() is None, log.read_text()
                    assert time.monotonic() < deadline, f"{topic} did not connect"
            # Our side has seen the node. A message from it shows that it has seen our side too.
            assert self.receive("/diagnostics"), log.read_text()
            time.sleep(0.3)
            yield process
            process.send_signal(stop)
            assert process.wait(PATIENCE_S) == 0, log.read_text()
            assert "Traceback" not in log.read_text()
        finally:
            process.kill()
            process.wait()
            self._call("forget")


@contextmanager
def ros_peer():
    ours, theirs = Pipe()
    command = [PYTHON, "-m", "support.ros_peer", str(theirs.fileno())]
    tests = Path(__file__).parents[1]
    with subprocess.Popen(command, env=ros_environment(), pass_fds=[theirs.fileno()], cwd=tests):
        theirs.close()
        with ours:
            yield Ros(ours)
            ours.send(None)


def header(time_s, frame_id="camera_optical"):
    sec, nanosec = divmod(EPOCH_NS + round(time_s * 1e9), 10**9)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame_id}


def seconds(message):
    return (message.header.stamp.sec * 10**9 + message.header.stamp.nanosec - EPOCH_NS) / 1e9


def hypothesis(name, score):
    fields = {"class_id": name, "score": float(score)}
    return {"_type": "vision_msgs/ObjectHypothesisWithPose", "hypothesis": fields}


def detection_2d(box, score=0.9, name="person", theta=0.0):
    x1, y1, x2, y2 = map(float, box)
    centre = {"position": {"x": (x1 + x2) / 2, "y": (y1 + y2) / 2}, "theta": theta}
    return {
        "_type": "vision_msgs/Detection2D",
        "bbox": {"center": centre, "size_x": x2 - x1, "size_y": y2 - y1},
        "results": [hypothesis(name, score)],
    }


def detection_3d(centre, size, yaw=0.0, score=0.9, name="car", rotation=None):
    def named(values):
        return dict(zip("xyzw", map(float, values), strict=False))

    rotation = rotation or (0, 0, math.sin(yaw / 2), math.cos(yaw / 2))
    pose = {"position": named(centre), "orientation": named(rotation)}
    return {
        "_type": "vision_msgs/Detection3D",
        "bbox": {"center": pose, "size": named(size)},
        "results": [hypothesis(name, score)],
    }


def xyz(value):
    return [value.x, value.y, value.z]


def xyzw(value):
    return [*xyz(value), value.w]


def corners(detection):
    box = detection.bbox
    x, y = box.center.position.x, box.center.position.y
    return [x - box.size_x / 2, y - box.size_y / 2, x + box.size_x / 2, y + box.size_y / 2]


def labels(message):
    """ID, class and score of each track."""
    return [
        (int(found.id), found.results[0].hypothesis.class_id, found.results[0].hypothesis.score)
        for found in message.detections
    ]
