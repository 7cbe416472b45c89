"""Online multi-object tracking: arrays of detections in, arrays of tracks out."""

from typing import TYPE_CHECKING, Any

from tracker.errors import TrackerError
from tracker.presets import PRESETS
from tracker.settings import TrackerSettings

if TYPE_CHECKING:
    from tracker.planar.tracker import Tracker
    from tracker.tracks import Tracks

__all__ = ["PRESETS", "Tracker", "TrackerError", "TrackerSettings", "Tracks"]


def __getattr__(name: str) -> Any:
    # numpy and numba load on first use, so that a command line can check settings at once.
    if name == "Tracker":
        from tracker.planar.tracker import Tracker

        return Tracker
    if name == "Tracks":
        from tracker.tracks import Tracks

        return Tracks
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
