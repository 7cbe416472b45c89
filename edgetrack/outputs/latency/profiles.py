"""Reading saved profiles."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edgetrack.errors import InputError
from edgetrack.formats.text import read_text
from edgetrack.outputs.latency.recorder import VERSION

_MAX_BYTES = 16 * 2**20
_FIX = "Give a folder that --profile wrote."


def read_profiles(paths: Sequence[Path]) -> dict[str, dict[str, Any]]:
    """Each folder's or file's summary, under the shortest name that tells it from the others."""
    files = list(map(_summary_file, paths))
    folders = [Path(os.path.abspath(f.parent if f.name == "latency.json" else f)) for f in files]
    depth = 1
    while len({folder.parts[-depth:] for folder in folders}) < len(set(folders)):
        depth += 1
    names = [str(Path(*folder.parts[-depth:])) for folder in folders]
    return {name: _read(file) for name, file in zip(names, files, strict=True)}


def _summary_file(path: Path) -> Path:
    file = path / "latency.json" if os.path.isdir(path) else path
    if not os.path.exists(file):
        if file.name == "latency.json" and os.path.exists(file.with_suffix(".csv")):
            raise InputError(
                f"{file} does not exist: its run is still going, or was killed or ran out of "
                "disk. latency.csv beside it has every frame; for a report, let a run end."
            )
        raise InputError(f"{file} does not exist. {_FIX}")
    if file.suffix.lower() in (".csv", ".html"):
        raise InputError(f"{file}: a report is made from latency.json. {_FIX}")
    return file


def _read(path: Path) -> dict[str, Any]:
    def not_a_profile(cause: str) -> InputError:
        return InputError(f"{path} is not a latency profile ({cause}). {_FIX}")

    text = read_text(path, _MAX_BYTES)
    try:
        summary = json.loads(text)
    except json.JSONDecodeError as error:
        raise not_a_profile(f"line {error.lineno}: {error.msg}") from None
    except (RecursionError, ValueError):
        raise not_a_profile("nested too deeply, or a number is too long") from None
    if not isinstance(summary, dict):
        raise not_a_profile("it holds no named figures")
    version = summary.get("version", VERSION)
    if _is_number(version) and version > VERSION:
        raise InputError(
            f"{path} is from a newer edgetrack (format {version}). Upgrade to read it."
        )
    if key := _bad_key(summary):
        raise not_a_profile(f"'{key}' is missing or wrong")
    return summary


def _bad_key(summary: dict[str, Any]) -> str | None:
    stages, bottleneck = summary.get("stages"), summary.get("bottleneck")
    valid = {
        "version": _is_number(summary.get("version", VERSION)),
        **{key: _is_number(summary.get(key)) for key in ("frames", "dropped", "fps")},
        "backend": _is_name(summary.get("backend")),
        "stages": isinstance(stages, dict)
        and all(_is_name(name) and _is_timing(figures) for name, figures in stages.items()),
        "end_to_end": _is_timing(summary.get("end_to_end")),
        "bottleneck": bottleneck is None
        or (isinstance(bottleneck, dict) and _is_name(bottleneck.get("stage"))),
    }
    return next((key for key, is_valid in valid.items() if not is_valid), None)


def _is_timing(figures: Any) -> bool:
    return isinstance(figures, dict) and all(_is_number(figures.get(p)) for p in ("p50", "p95"))


def _is_name(value: Any) -> bool:
    """Printable, since it goes to a terminal."""
    return isinstance(value, str) and value.isprintable()


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e18  # a bool is an int too
