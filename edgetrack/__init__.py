"""Real-time multi-object tracking for edge hardware."""

from typing import TYPE_CHECKING, Any

from edgetrack.errors import InputError

if TYPE_CHECKING:
    from edgetrack.api import Pipeline, track
    from edgetrack.result import Result

__version__ = "0.1.0"
__all__ = ["InputError", "Pipeline", "Result", "__version__", "track"]


def __getattr__(name: str) -> Any:
    """Load the frame loop on first use, so that `--help` and the subcommands start at once."""
    if name in {"track", "Pipeline", "Result"}:
        from edgetrack import api

        return getattr(api, name)
    raise AttributeError(f"module 'edgetrack' has no attribute '{name}'")
