"""From publishing detections to receiving tracks, beside a node that only echoes them.

python -m benchmarks.ros    (after .ci/setup/ros.sh, or with a ROS 2 sourced)
"""

import argparse
import math
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter, sleep
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
TOPICS = {"2d": "detections_2d", "3d": "bevfusion/detections"}
WARMUP = 20
ATTEMPTS = 10
LOST_AFTER_S = 1.0
PAUSE_S = 0.004  # so that no node is still busy with the last message


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, nargs="+", default=[5, 30, 100])
    parser.add_argument("--messages", type=int, default=200)
    parser.add_argument("--echo", choices=TOPICS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    os.environ.update(
        ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST",
        ROS_LOCALHOST_ONLY="1",
        ROS_STATIC_PEERS="",
        ROS_PYTHON_CHECK_FIELDS="0",
    )
    if not find_spec("rclpy"):
        if not (ROOT / ".cache/ros/ready").exists():
            sys.exit("This needs ROS 2: run .ci/setup/ros.sh")
        python = str(ROOT / ".cache/ros/bin/python")
        os.execv(python, [python, "-m", "benchmarks.ros", *sys.argv[1:]])
    if options.echo:
        return echo(options.echo)
    os.environ["ROS_DOMAIN_ID"] = str(20 + os.getpid() % 80)

    import rclpy

    rclpy.init(args=[])
    print(
        "| Mode | Objects | Echo p50, ms | edgetrack p50, ms | Ratio | Echo p95 | edgetrack p95 |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for mode in TOPICS:
        compare(mode, options.objects, options.messages)
    return rclpy.shutdown()


def compare(mode: str, crowds: list[int], messages: int) -> None:
    commands = {
        "echo": f"-m benchmarks.ros --echo {mode}",
        "ours": f"main.py ros --mode {mode} --ros-args -r __ns:=/ours{mode}",
    }
    with ExitStack() as running:
        for command in commands.values():
            process = subprocess.Popen([sys.executable, *command.split()], cwd=ROOT)
            running.enter_context(process)
            running.callback(process.terminate)
        links = [Link(name, mode) for name in commands]
        for objects in crowds:
            (base, ours), (base_95, ours_95) = measure(links, mode, objects, messages)
            cells = " | ".join(f"{x:.2f}" for x in (base, ours, ours / base, base_95, ours_95))
            print(f"| {mode} | {objects} | {cells} |", flush=True)


def measure(links: list["Link"], mode: str, objects: int, messages: int) -> np.ndarray:
    """Medians and 95th percentiles. The nodes take turns, so both meet the same machine."""
    times_ms = []
    for number in range(WARMUP + messages):  # time starts again, and with it the tracker
        message, row = scene(mode, objects, number), []
        for link in links:
            sleep(PAUSE_S)
            reply, ms = link.exchange(message)
            if number >= WARMUP and len(reply.detections) != objects:
                raise RuntimeError(
                    f"{len(reply.detections)} tracks came back for {objects} objects"
                )
            row.append(ms)
        times_ms.append(row)
    return np.percentile(times_ms[WARMUP:], (50, 95), axis=0)


def array_type(mode: str) -> Any:
    from vision_msgs import msg

    return msg.Detection2DArray if mode == "2d" else msg.Detection3DArray


def scene(mode: str, objects: int, number: int) -> Any:
    """Objects on a grid, each going round its own circle, at 30 messages a second."""
    from vision_msgs import msg

    message = array_type(mode)()
    stamp = message.header.stamp
    stamp.sec, stamp.nanosec = divmod(10**9 + number * 10**9 // 30, 10**9)
    for index in range(objects):
        angle = index + number / 40
        x, y = 10 * (index % 10) + 3 * math.cos(angle), 10 * (index // 10) + 3 * math.sin(angle)
        result = msg.ObjectHypothesisWithPose()
        result.hypothesis.class_id, result.hypothesis.score = "car", 0.9
        found = (msg.Detection2D if mode == "2d" else msg.Detection3D)(results=[result])
        box, centre = found.bbox, found.bbox.center
        if mode == "2d":
            centre.position.x, centre.position.y = 15 * x + 100, 15 * y + 100
            box.size_x, box.size_y = 70.0, 50.0
        else:
            centre.position.x, centre.position.y = x, y
            centre.orientation.z, centre.orientation.w = math.sin(angle / 2), math.cos(angle / 2)
            box.size.x, box.size.y, box.size.z = 4.0, 1.8, 1.5
        message.detections.append(found)
    return message


class Link:
    def __init__(self, name: str, mode: str) -> None:
        import rclpy
        from rclpy.executors import SingleThreadedExecutor

        node = rclpy.create_node("timer", namespace=name + mode)
        self._executor, self._replies = SingleThreadedExecutor(), []
        self._executor.add_node(node)
        self._publisher = node.create_publisher(array_type(mode), TOPICS[mode], 5)
        subscription = node.create_subscription(array_type(mode), "tracks", self._receive, 5)
        deadline = perf_counter() + 120
        while not (self._publisher.get_subscription_count() and subscription.get_publisher_count()):
            if perf_counter() > deadline:
                raise TimeoutError(f"the node '{name}' did not start")
            sleep(0.05)
        sleep(0.5)

    def _receive(self, reply: Any) -> None:
        self._replies.append((reply, perf_counter()))

    def exchange(self, message: Any) -> tuple[Any, float]:
        """The inputs are best-effort, so a message may be lost. It is sent again, and reported."""
        topic = self._publisher.topic_name
        for _ in range(ATTEMPTS):
            started = perf_counter()
            self._publisher.publish(message)
            while perf_counter() - started < LOST_AFTER_S:
                self._executor.spin_once(LOST_AFTER_S)
                if self._replies:
                    reply, received = self._replies.pop()
                    if reply.header == message.header:
                        return reply, 1000 * (received - started)
            print(f"No reply on {topic} at {message.header.stamp}", file=sys.stderr)
        raise TimeoutError(f"the node on {topic} does not answer")


def echo(mode: str) -> None:
    import gc

    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.qos import qos_profile_sensor_data

    # rclpy's own handler can miss a signal that comes between two waits.
    rclpy.init(args=[], signal_handler_options=rclpy.SignalHandlerOptions.NO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    node, kind = rclpy.create_node("echo", namespace=f"echo{mode}"), array_type(mode)
    publisher = node.create_publisher(kind, "tracks", 10)
    node.create_subscription(kind, TOPICS[mode], publisher.publish, qos_profile_sensor_data)
    gc.freeze()  # as our node does
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    with suppress(KeyboardInterrupt):
        while True:
            executor.spin_once(0.2)


if __name__ == "__main__":
    main()
