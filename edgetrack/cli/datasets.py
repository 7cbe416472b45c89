"""What the commands that work on a data set share."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgetrack.cli.options import option

if TYPE_CHECKING:
    from edgetrack.settings import Settings

Dataset = Annotated[
    Path, typer.Argument(metavar="DATASET", help="A MOTChallenge or KITTI tracking folder.")
]
Sequences = Annotated[
    list[str] | None, option("NAME", "Only this sequence. May repeat.", "--sequence")
]
Rules = Annotated[
    str | None,
    option("NAME", "Score by the rules of mot17 or mot20. Default: by the folder's name."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
Reid = Annotated[
    str | None, option("FILE", "A re-identification model, or histogram. Needs the pictures.")
]

_FLAGS = ("tracker", "cost", "max_age", "min_hits", "iou_threshold", "detect_every", "reid")


def settings_from(arguments: Mapping[str, Any]) -> "Settings":
    """The settings that a command's arguments give, with the tracking command's precedence."""
    from edgetrack.settings import load_settings

    flags = {name: arguments.get(name) for name in _FLAGS}
    return load_settings(arguments["config"], arguments["assignments"], flags)


def prepare_output(path: Path) -> None:
    """Find out before the slow work whether the file can be written."""
    from edgetrack.formats.writing import check_writable

    check_writable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
