"""Arguments and helpers shared by the commands that read data sets and write result files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgetrack.cli.options import option
from edgetrack.formats.writing import check_writable

if TYPE_CHECKING:
    from edgetrack.evaluation.benchmark import Benchmark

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
    """Check that the file can be written before slow work starts, and create its folder."""
    check_writable(path)
    path.parent.mkdir(parents=True, exist_ok=True)


def open_benchmark(dataset: Path) -> "Benchmark":
    from edgetrack.evaluation.benchmark import is_kitti

    if is_kitti(dataset):
        from edgetrack.evaluation.kitti import KittiBenchmark

        return KittiBenchmark(dataset)

    from edgetrack.evaluation.mot.benchmark import MotBenchmark

    return MotBenchmark(dataset)
