"""Starting the node, spinning it and stopping it."""

import gc
import signal
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from importlib import import_module
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any

from edgetrack.errors import InputError

_MESSAGES = ("vision_msgs", "visualization_msgs", "diagnostic_msgs", "sensor_msgs")
_WAKE_EVERY_S = 0.2  # Python runs a signal's handler only between waits


def run_node(
    arguments: Sequence[str], flags: Mapping[str, Any], assignments: Sequence[str] | None
) -> None:
    """Runs until Ctrl-C or SIGTERM. `arguments` begin with --ros-args."""
    _require_ros()

    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    from edgetrack.ros.parameters import MODES, declare

    # rclpy's own handlers would end the context while the camera's thread still publishes.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as resources:
        try:
            rclpy.init(args=list(arguments), signal_handler_options=SignalHandlerOptions.NO)
            resources.callback(rclpy.try_shutdown)
            node = rclpy.create_node(
                "edgetrack", automatically_declare_parameters_from_overrides=True
            )
        except RuntimeError as error:
            cause = " ".join(str(error).split(", at ")[0].split())
            raise InputError(f"ROS cannot start: {cause}. Check the --ros-args.") from None
        resources.callback(node.destroy_node)
        parameters = declare(node, flags, assignments)
        mode_type = resolve_name(f"edgetrack.ros.modes.{MODES[parameters.mode]}")
        mode = resources.enter_context(closing(mode_type(node, parameters)))
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        gc.freeze()  # a full collection of all that is loaded would stall a message for 50 ms

        stopping: list[int] = []  # from here on, stop between messages
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda received, _: stopping.append(received))
        mode.start()
        node.get_logger().info(f"Tracking {mode.input_topic} in mode {parameters.mode}.")
        while not stopping:
            executor.spin_once(_WAKE_EVERY_S)
            mode.check()


def _require_ros() -> None:
    try:
        import_module("rclpy.node")
    except ImportError as error:
        raise InputError(
            f"ROS 2 cannot be imported ({str(error).splitlines()[0]}). Install Humble or Jazzy, "
            "run 'source /opt/ros/DISTRO/setup.bash', and use that ROS's version of Python."
        ) from None
    if missing := [name for name in _MESSAGES if not find_spec(name)]:
        packages = " ".join(f"ros-$ROS_DISTRO-{name.replace('_', '-')}" for name in missing)
        raise InputError(f"ROS 2 lacks {', '.join(missing)}. Run: sudo apt install {packages}")
    if not hasattr(import_module("vision_msgs.msg"), "Point2D"):
        raise InputError("This vision_msgs is older than version 4. Use ROS 2 Humble or Jazzy.")
