"""Shared flags and the layout of --help. Each flag is a setting, and None if it was not given."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from engines.runtimes import BACKEND_CHOICES

if TYPE_CHECKING:
    from edgetrack.settings import Settings


_KEYWORD = Parameter.KEYWORD_ONLY


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


_FLAGS = {
    "model": Annotated[
        str | None, option("FILE", "A .pt, .onnx or OpenVINO model. Default: yolov8n.pt.")
    ],
    "model_family": Annotated[
        str | None,
        option("NAME", "yolo, yolox, rt-detr, d-fine or rf-detr, if the file does not show it."),
    ],
    "engine": Annotated[str | None, option("FILE", "A TensorRT engine.")],
    "backend": Annotated[str | None, option("B", f"{BACKEND_CHOICES}.")],
    "device": Annotated[str | None, option("D", "cpu, cuda, a GPU's number, mps or intel:gpu.")],
    "detector": Annotated[str | None, option("NAME", "yolo, or motion, which needs no weights.")],
    "classes": Annotated[str | None, option("A,B", "Track only these classes, by name or number.")],
    "blur": Annotated[str | None, option("A,B", "Hide these classes in every picture.")],
    "conf": Annotated[float | None, option("X", "The lowest detection score. Default: 0.1.")],
    "imgsz": Annotated[str | None, option("N", "The network's long side, or H,W. Default: 640.")],
    "detect_every": Annotated[
        int | None, option("N", "Detect on every Nth frame; predict between.")
    ],
    "focus": Annotated[
        str | None, option("auto|on|off", "Run the network only where and when it is needed.")
    ],
    "tracker": Annotated[
        str | None, option("NAME", "A tracker preset, such as sort or bytetrack.")
    ],
    "cost": Annotated[str | None, option("NAME", "iou, euclidean or combined.")],
    "max_age": Annotated[int | None, option("N", "Missed frames after which a track ends.")],
    "min_hits": Annotated[int | None, option("N", "Matches that confirm a track.")],
    "iou_threshold": Annotated[float | None, option("X", "The least overlap of a match.")],
    "max_frames": Annotated[int | None, option("N", "Stop after this many frames.")],
    "config": Annotated[Path | None, option("FILE", "A YAML settings file. Flags win over it.")],
    "assignments": Annotated[
        list[str] | None, option("KEY=VALUE", "Any setting, such as tracker.max_age=10.", "--set")
    ],
    "identities": Annotated[
        bool | None,
        typer.Option(help="One ID for an object across sources and absences.", show_default=False),
    ],
    "reid": Annotated[
        str | None, option("FILE", "Match by appearance: a model, or 'histogram' for colours.")
    ],
}
DETECTOR = (
    *("model", "model_family", "engine", "backend", "device"),
    *("detector", "classes", "conf", "imgsz"),
)
TRACKER = ("cost", "max_age", "min_hits", "iou_threshold", "detect_every")


def with_flags(*names: str) -> Callable[[Callable], Callable]:
    """Adds these flags, --config and --set to a command, whose first argument gets their values."""
    names = (*names, "config", "assignments")

    def decorate(command: Callable) -> Callable:
        @wraps(command)
        def extended(**given: Any) -> Any:
            return command({name: given.pop(name) for name in names}, **given)

        _, *own = signature(command).parameters.values()
        added = (Parameter(n, _KEYWORD, default=None, annotation=_FLAGS[n]) for n in names)
        return _with_signature(extended, [*own, *added])

    return decorate


def with_quiet(command: Callable, silence: Callable[[], None]) -> Callable:
    @wraps(command)
    def extended(quiet: bool, **given: Any) -> Any:
        if quiet:
            silence()
        return command(**given)

    flag = typer.Option("--quiet", "-q", help="Log only warnings and errors.")
    added = Parameter("quiet", _KEYWORD, default=False, annotation=Annotated[bool, flag])
    return _with_signature(extended, [*signature(command).parameters.values(), added])


def _with_signature(command: Callable, parameters: list[Parameter]) -> Callable:
    """Set the signature from which typer builds the command's options."""
    command.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def settings_from(flags: dict[str, Any]) -> "Settings":
    from edgetrack.settings import load_settings

    given = {name: value for name, value in flags.items() if value != []}
    return load_settings(given.pop("config", None), given.pop("assignments", None), given)


def grouped_help(groups: Mapping[str, str]) -> type[TyperCommand]:
    """A command class whose --help lists its options under titles.

    `groups` maps each title to its flags, separated by spaces. The rest go under "Other options".
    """

    class Grouped(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            options = (each for each in self.get_params(ctx) if each.param_type_name == "option")
            rows = {max(each.opts, key=len): each.get_help_record(ctx) for each in options}
            sections = {
                title: list(map(rows.pop, flags.split())) for title, flags in groups.items()
            }
            for title, section in (sections | {"Other options": list(rows.values())}).items():
                with formatter.section(title):
                    formatter.write_dl(section, col_max=22)

    return Grouped
