"""Runs in the ROS venv: publishes and receives real messages for a test that has no rclpy.

Messages cross the socket as plain data. A dict sets a message's fields, and an entry of a list of
messages names its type under "_type".
"""

import array
import sys
import time
from collections import deque
from importlib import import_module
from multiprocessing.connection import Connection
from types import SimpleNamespace

import rclpy
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, ReliabilityPolicy


def message_type(name):
    package, kind = name.split("/")
    return getattr(import_module(f"{package}.msg"), kind)


def filled(message, fields):
    for name, value in fields.items():
        if isinstance(value, dict):
            filled(getattr(message, name), value)
        elif isinstance(value, bytes):
            setattr(message, name, array.array("B", value))
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            setattr(message, name, [filled(message_type(v["_type"])(), v) for v in value])
        elif name != "_type":
            setattr(message, name, value)
    return message


def plain(value):
    if hasattr(value, "get_fields_and_field_types"):
        names = value.get_fields_and_field_types()
        return SimpleNamespace(**{name: plain(getattr(value, name)) for name in names})
    return [plain(entry) for entry in value] if isinstance(value, list) else value


class Peer:
    def __init__(self):
        self.node = rclpy.create_node("peer")
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.publishers, self.subscriptions, self.inboxes = {}, {}, {}

    def until(self, condition, timeout_s):
        deadline = time.monotonic() + timeout_s
        while not condition() and time.monotonic() < deadline:
            self.executor.spin_once(0.02)
        return bool(condition())

    def advertise(self, topic, kind, reliable):
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        profile = QoSProfile(depth=10, reliability=policy)
        self.publishers[topic] = self.node.create_publisher(message_type(kind), topic, profile)

    def subscribe(self, topic, kind):
        inbox = self.inboxes[topic] = deque()
        self.subscriptions[topic] = self.node.create_subscription(
            message_type(kind), topic, lambda message: inbox.append(message), 100
        )

    def matched(self, topic, timeout_s):
        if topic in self.publishers:
            return self.until(self.publishers[topic].get_subscription_count, timeout_s)
        return self.until(self.subscriptions[topic].get_publisher_count, timeout_s)

    def publish(self, topic, fields):
        self.publishers[topic].publish(filled(self.publishers[topic].msg_type(), fields))

    def deliver(self, topic, fields, timeout_s):
        self.publish(topic, fields)
        return self.publishers[topic].wait_for_all_acked(Duration(seconds=timeout_s))

    def receive(self, topic, timeout_s):
        inbox = self.inboxes[topic]
        return plain(inbox.popleft()) if self.until(lambda: inbox, timeout_s) else None

    def forget(self):
        for publisher in self.publishers.values():
            self.node.destroy_publisher(publisher)
        for subscription in self.subscriptions.values():
            self.node.destroy_subscription(subscription)
        self.publishers, self.subscriptions, self.inboxes = {}, {}, {}


if __name__ == "__main__":
    rclpy.init(args=[])
    peer, test = Peer(), Connection(int(sys.argv[1]))
    while request := test.recv():
        test.send(getattr(peer, request[0])(*request[1:]))
    rclpy.shutdown()
