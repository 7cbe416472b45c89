"""The ros command."""

from pathlib import Path
from typing import Annotated

import typer

from edgetrack.cli import options as shared
from edgetrack.cli.options import option
from edgetrack.errors import InputError

CONTEXT_SETTINGS = {"allow_extra_args": True, "ignore_unknown_options": True}


def arranged(arguments: list[str]) -> list[str]:
    """Our flags first, then ROS's sections, which run from each --ros-args to the next `--`."""
    ours: list[str] = []
    theirs: list[str] = []
    section = ours
    for word in arguments:
        if word == "--":
            section = ours
        else:
            section = theirs if word == "--ros-args" else section
            section.append(word)
    return [*ours, "--", *theirs] if theirs else ours


def command(
    context: typer.Context,
    mode: Annotated[str | None, option("M", "2d, 3d or camera. Default: 2d.", "--mode")] = None,
    tracker: shared.Preset = None,
    max_age: shared.MaxAge = None,
    min_hits: shared.MinHits = None,
    iou_threshold: shared.IouThreshold = None,
    max_dist_3d: Annotated[float | None, option("X", "The farthest 3D match, in metres.")] = None,
    classes: shared.Classes = None,
    conf: shared.Conf = None,
    model: shared.Model = None,
    engine: shared.EngineFile = None,
    backend: shared.Backend = None,
    device: shared.Device = None,
    detector: shared.DetectorName = None,
    imgsz: shared.Imgsz = None,
    detect_every: shared.DetectEvery = None,
    calib: Annotated[Path | None, option("FILE", "The LiDAR's pose, in place of tf2.")] = None,
    config: shared.Config = None,
    assignments: shared.Assignments = None,
    share: Annotated[
        bool, typer.Option("--share", help="Print the folder of the launch and RViz files.")
    ] = False,
) -> None:
    """Run the ROS 2 node. Each flag is also a parameter, and --ros-args works as in any node."""
    flags = {
        name: str(value) if isinstance(value, Path) else value
        for name, value in locals().items()
        if value is not None and name not in {"context", "assignments", "share"}
    }
    if share:
        print(Path(__file__).resolve().parents[2] / "ros" / "share")
        return
    if context.args and context.args[0] != "--ros-args":
        raise InputError(
            f"Unknown argument '{context.args[0]}'. ROS's own go after --ros-args. "
            "See: edgetrack ros --help"
        )

    from edgetrack.ros.node import run_node

    run_node(context.args, flags, assignments)
