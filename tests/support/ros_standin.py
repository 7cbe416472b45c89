"""Starts the node on a stand-in for ROS, and prints its name, parameters and topics as JSON.

Usage: python -m support.ros_standin ARGUMENTS_OF_EDGETRACK_ROS
"""

import json
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from unittest.mock import MagicMock

_PACKAGES = {"rclpy", "rcl_interfaces", "builtin_interfaces", "tf2_ros"}


class _Module(ModuleType):
    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        setattr(self, name, MagicMock(full_name=f"{self.__name__.split('.')[0]}/{name}"))
        return getattr(self, name)


class _Importer:
    def find_spec(self, name, *_):
        package = name.split(".")[0]
        if package in _PACKAGES or package.endswith("_msgs"):
            return ModuleSpec(name, self, is_package=True)
        return None

    def create_module(self, spec):
        return _Module(spec.name)

    def exec_module(self, module):
        pass


def _topics(method):
    return {call.args[1]: call.args[0].full_name for call in method.call_args_list}


def main():
    sys.meta_path.insert(0, _Importer())
    import rclpy.executors

    from edgetrack.cli import main as command_line

    node = rclpy.create_node.return_value
    node.get_parameters_by_prefix.return_value = {}
    node.resolve_topic_name = lambda topic: topic
    rclpy.executors.SingleThreadedExecutor.return_value.spin_once.side_effect = KeyboardInterrupt
    try:
        command_line(["ros", *sys.argv[1:]])
    except SystemExit as end:
        if end.code:
            raise
    found = {
        "name": rclpy.create_node.call_args.args[0],
        "parameters": [call.args[0] for call in node.declare_parameter.call_args_list],
        "topics": {
            "subscribes": _topics(node.create_subscription),
            "publishes": _topics(node.create_publisher),
        },
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
