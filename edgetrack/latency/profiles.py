"""Reading saved profiles."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edgetrack.errors import InputError
from edgetrack.formats.text import read_text
from edgetrack.latency.recorder import VERSION


def read_profiles(paths: Sequence[Path]) -> dict[str, dict[str, Any]]:
    """Each folder's or file's summary, under the shortest name that tells it from the others."""
    files = [path / "latency.json" if path.is_dir() else path for path in paths]
    places = [Path(os.path.abspath(f.parent if f.name == "latency.json" else f)) for f in files]
    depth = 1
    while len({place.parts[-depth:] for place in places}) < len(set(places)):
        depth += 1
    names = [str(Path(*place.parts[-depth:])) for place in places]
    return {name: _read(file) for name, file in zip(names, files, strict=True)}


def _read(path: Path) -> dict[str, Any]:
    wrong = f"{path} is not a latency profile ({{}}). Give a folder that --profile wrote."
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a folder that --profile wrote.")
    try:
        summary = json.loads(read_text(path, 16 * 2**20))
    except json.JSONDecodeError as error:
        raise InputError(wrong.replace("{}", f"line {error.lineno}: {error.msg}")) from None
    except RecursionError:
        raise InputError(wrong.replace("{}", "nested too deeply")) from None
    if isinstance(summary, dict) and _is_number(v := summary.get("version", 1)) and v > VERSION:
        raise InputError(f"{path} is from a newer edgetrack (format {v}). Upgrade to read it.")
    if key := _bad_key(summary if isinstance(summary, dict) else {}):
        raise InputError(wrong.replace("{}", f"'{key}' is missing or wrong"))
    return summary


def _bad_key(summary: dict[str, Any]) -> str | None:
    stages = summary.get("stages")
    sound = {
        **{key: _is_number(summary.get(key)) for key in ("frames", "dropped", "fps")},
        "backend": isinstance(summary.get("backend"), str),
        "stages": isinstance(stages, dict) and all(map(_is_timing, stages.values())),
        "end_to_end": _is_timing(summary.get("end_to_end")),
        "bottleneck": isinstance(summary.get("bottleneck"), dict | None),
    }
    return next((key for key, holds in sound.items() if not holds), None)


def _is_timing(figures: Any) -> bool:
    return isinstance(figures, dict) and all(_is_number(figures.get(p)) for p in ("p50", "p95"))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and 0 <= value < 1e18
