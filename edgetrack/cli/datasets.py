"""What the commands that work on a data set share."""

from pathlib import Path
from typing import Annotated

import typer

from edgetrack.cli.options import option
from edgetrack.formats.writing import check_writable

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


def prepare_output(path: Path) -> None:
    """Find out before the slow work whether the file can be written."""
    check_writable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
