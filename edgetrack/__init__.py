"""Real-time multi-object tracking for edge hardware."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any


def _check_not_hidden(*packages: str) -> None:
    """Our other packages have common names, and Python finds a user's file of that name first."""
    for package in packages:
        spec = find_spec(package)
        file = Path(spec.origin).resolve() if spec and spec.has_location and spec.origin else None
        if file and file.parent != Path(__file__).resolve().parents[1] / package:
            theirs = file.parent if file.stem == "__init__" else file
            raise ImportError(
                f"{theirs} hides edgetrack's own package '{package}'. Rename it, for example to "
                f"my_{theirs.name}, or move it into a package of your own."
            )


_check_not_hidden("tracker")

from edgetrack.errors import InputError  # noqa: E402 - it comes from `tracker`

__version__ = "0.1.0"
__all__ = [
    "EndedTrack",
    "Event",
    "InputError",
    "Options",
    "Output",
    "Pipeline",
    "Result",
    "__version__",
    "track",
]

if TYPE_CHECKING:
    from edgetrack.api import Pipeline, track
    from edgetrack.options import Event, Options
    from edgetrack.outputs.base import Output
    from edgetrack.result import EndedTrack, Result
else:

    def __getattr__(name: str) -> Any:
        """Load the frame loop on first use, so that `--help` and the subcommands start at once."""
        if name not in __all__:
            raise AttributeError(f"module 'edgetrack' has no attribute '{name}'")
        _check_not_hidden("detectors", "engines")
        return getattr(import_module("edgetrack.api"), name)


def __dir__() -> list[str]:
    return __all__
