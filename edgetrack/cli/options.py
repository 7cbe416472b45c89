"""The commands' shared flags and arguments, and the layout of --help."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from edgetrack.flags import FLAGS, GROUPS, Flag
from edgetrack.formats.writing import check_writable

if TYPE_CHECKING:
    from edgetrack.evaluation.benchmark import Benchmark
    from edgetrack.settings import Settings

_KEYWORD = Parameter.KEYWORD_ONLY


def option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def with_flags(*names: str, **own_flags: Flag) -> Callable[[Callable], Callable]:
    """Adds these flags, --config and --set. The first argument gets each one's value, or None."""
    flags = own_flags | {name: FLAGS[name] for name in (*names, "config", "set")}

    def decorate(command: Callable) -> Callable:
        @wraps(command)
        def extended(**given: Any) -> Any:
            return command({name: given.pop(name) for name in flags}, **given)

        _, *parameters = signature(command).parameters.values()
        for name, (kind, metavar, text) in flags.items():
            annotation: Any = Annotated[kind | None, option(metavar, text)]
            parameters.append(Parameter(name, _KEYWORD, default=None, annotation=annotation))
        return _with_signature(extended, parameters)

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
    return load_settings(given.pop("config", None), given.pop("set", None), given)


class GroupedHelp(TyperCommand):
    """A command whose --help lists its options under the titles of their groups."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        options = (each for each in self.get_params(ctx) if each.param_type_name == "option")
        rows = {each.name: each.get_help_record(ctx) for each in options}
        sections = {title: list(map(rows.pop, flags)) for title, flags in GROUPS.items()}
        sections["Other options"] += rows.values()
        for title, section in sections.items():
            with formatter.section(title):
                formatter.write_dl(section, col_max=22)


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
        from edgetrack.evaluation.kitti.benchmark import KittiBenchmark

        return KittiBenchmark(dataset)

    from edgetrack.evaluation.mot.benchmark import MotBenchmark

    return MotBenchmark(dataset)
