"""The ros command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from edgetrack.cli.options import with_flags
from edgetrack.errors import InputError
from edgetrack.flags import ROS_FLAGS

CONTEXT_SETTINGS = {"allow_extra_args": True, "ignore_unknown_options": True}


def reorder_arguments(arguments: list[str]) -> list[str]:
    """Put our flags before ROS's arguments, which run from each --ros-args to the next `--`."""
    ours: list[str] = []
    ros_arguments: list[str] = []
    section = ours
    for word in arguments:
        if word == "--":
            section = ours
        else:
            section = ros_arguments if word == "--ros-args" else section
            section.append(word)
    return [*ours, "--", *ros_arguments] if ros_arguments else ours


@with_flags(**ROS_FLAGS)
def command(
    flags: dict[str, Any],
    context: typer.Context,
    share: Annotated[
        bool, typer.Option("--share", help="Print the folder of the launch and RViz files.")
    ] = False,
) -> None:
    """Run the ROS 2 node. Each flag is also a parameter, and --ros-args works as in any node."""
    if share:
        print(Path(__file__).resolve().parents[2] / "ros" / "share")
        return
    if context.args and context.args[0] != "--ros-args":
        raise InputError(
            f"Unknown argument '{context.args[0]}'. ROS's own go after --ros-args. "
            "See: edgetrack ros --help"
        )

    from edgetrack.ros.node import run_node

    assignments = flags.pop("set")
    given = {k: str(v) if isinstance(v, Path) else v for k, v in flags.items() if v is not None}
    run_node(context.args, given, assignments)
