"""Reading the class names out of `.pt` weights without torch, and without running their code."""

import pickle
import zipfile
from pathlib import Path
from typing import Any


class _Inert(dict):  # type: ignore[type-arg]
    """Stands in for every class and function that a checkpoint names."""

    state: Any = None

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Peeker(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return _Inert

    def persistent_load(self, reference: Any) -> None:
        return None


def peek_names(weights: Path) -> dict[int, str] | None:
    """The names, or None if only a real load can tell."""
    try:
        with zipfile.ZipFile(weights) as archive:
            member = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
            with archive.open(member) as file:
                checkpoint = _Peeker(file).load()
        model = checkpoint["model"] if checkpoint.get("ema") is None else checkpoint["ema"]
        names = model.state["names"]
        return {int(number): str(name) for number, name in names.items()}
    except Exception:  # whatever is wrong, the real load reports it
        return None
