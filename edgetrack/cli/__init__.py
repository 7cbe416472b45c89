"""The command line. Each command is a module with a `command` function, loaded when it is named."""

import logging
import os
import sys
from importlib import import_module
from io import TextIOWrapper
from typing import NoReturn

from edgetrack import __version__
from edgetrack.cli.compiling import compile_notice
from edgetrack.cli.messages import make_stderr_safe, runnable
from edgetrack.errors import InputError, redact, suggestion
from engines.machine import share_heaps

# Each command's module and its summary for --help.
COMMANDS = {
    "history": ("history", "counts over time, as a table, a CSV or a report"),
    "count": ("count", "count saved tracks with new lines and zones"),
    "teach": ("teach", "fit a detector to a few labelled frames"),
    "replay": ("replay", "track the recorded detections of a MOT or KITTI folder"),
    "align": ("align", "find where cameras look on the ground, from people walking"),
    "eval": ("evaluate", "score results: HOTA, MOTA, IDF1"),
    "compare": ("compare", "set presets side by side"),
    "tune": ("tune", "search for the best settings on your data"),
    "export": ("export", "build a TensorRT engine, or write ONNX"),
    "capacity": ("capacity", "measure how many cameras this machine holds"),
    "doctor": ("doctor", "say what this machine can run, and what is missing"),
    "calibrate": ("calibrate", "check and refine a camera-LiDAR calibration"),
    "report": ("report", "set latency profiles side by side"),
    "batch": ("batch", "track a folder of videos, here or on a Ray cluster"),
    "simulate": ("simulate", "run the simulated JPDA and CTRV studies"),
    "ros": ("ros", "run the ROS 2 node"),
}
# These run no numba kernel in their own process, so they need not import numba.
_WITHOUT_KERNELS = {"batch", "doctor", "evaluate", "export", "history", "report"}


class _StderrHandler(logging.Handler):
    """Looks up sys.stderr for each record, because a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + redact(self.format(record)), file=sys.stderr, flush=True)


def main(arguments: list[str] | None = None) -> NoReturn:
    # Libraries' own messages would bury ours, and idle BLAS threads take time to start.
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    share_heaps()
    make_stderr_safe()
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # its encoding may lack a name's letters
    _set_log_level(logging.INFO)
    try:
        status = _dispatch(_with_serve_address(sys.argv[1:] if arguments is None else arguments))
    except InputError as error:
        _fail(str(error), 2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        _fail(f"{where}{error.strerror or error}", 1)
    except ImportError as error:
        from edgetrack.cli.commands.doctor import desktop_library_fix

        if not (fix := desktop_library_fix(error)):
            raise
        _fail(f"OpenCV cannot be loaded ({error}). To mend it: {fix}", 1)
    except KeyboardInterrupt:
        _fail("interrupted.", 1)
    sys.exit(status)


def _set_log_level(level: int) -> None:
    handler = _StderrHandler()
    for package in ("edgetrack", "engines", "detectors", "fusion", "tracker"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(level)


def _with_serve_address(arguments: list[str]) -> list[str]:
    """Give a bare `--serve` its default address, since typer has no optional values."""
    return [
        "--serve=127.0.0.1" if word == "--serve" and following.startswith("-") else word
        for word, following in zip(arguments, [*arguments[1:], "-"], strict=False)
    ]


def _dispatch(arguments: list[str]) -> int:
    import typer

    from edgetrack.cli.options import GroupedHelp, with_quiet

    if arguments == ["--version"]:
        print(f"edgetrack {__version__}")
        return 0
    module, program = "track", "edgetrack"
    epilog = "Other commands, each with its own --help:\n\n\b\n" + "\n".join(
        f"{name:10} {job}" for name, (_, job) in COMMANDS.items()
    )
    if (name := _find_command(arguments)) is not None:
        arguments.remove(name)
    if name in COMMANDS:
        module, program, epilog = COMMANDS[name][0], f"edgetrack {name}", ""

    loaded = import_module(f"edgetrack.cli.commands.{module}")
    context = {"help_option_names": ["-h", "--help"], **getattr(loaded, "CONTEXT_SETTINGS", {})}
    arguments = getattr(loaded, "reorder_arguments", list)(arguments)
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    command = loaded.command if module in _WITHOUT_KERNELS else compile_notice()(loaded.command)
    command = with_quiet(command, lambda: _set_log_level(logging.WARNING))
    cls = GroupedHelp if module == "track" else None
    app.command(cls=cls, epilog=epilog, context_settings=context)(command)
    try:
        status = typer.main.get_command(app).main(arguments, program, standalone_mode=False)
    except typer.Abort:
        raise KeyboardInterrupt from None
    except Exception as error:
        # Usage errors are duck-typed, because not every typer release exports their class.
        if hasattr(error, "format_message"):
            raise InputError(f"{error.format_message()} See: {program} --help") from None
        raise
    if status == 130:  # how typer reports Ctrl-C
        raise KeyboardInterrupt
    return status or 0


def _find_command(arguments: list[str]) -> str | None:
    """The subcommand, if any. Another first word is a source, unless it looks like a typo."""
    word = next((word for word in arguments if word not in ("--quiet", "-q")), "")
    if word in COMMANDS:
        return word
    if not word.isalpha() or word == "demo" or os.path.exists(word):
        return None
    if word != "track":
        hint = suggestion(word, ["track", *COMMANDS])
        raise InputError(f"Unknown command '{word}', and no file has that name. {hint}")
    return word


def _fail(message: str, status: int) -> NoReturn:
    print(f"Error: {runnable(redact(message))}", file=sys.stderr)
    sys.exit(status)
