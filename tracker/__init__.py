"""Online multi-object tracking: arrays of detections in, arrays of tracks out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tracker.errors import TrackerError
from tracker.presets import PRESETS
from tracker.settings import TrackerSettings

if TYPE_CHECKING:
    from tracker.planar.tracker import Tracker
    from tracker.spatial.settings import Tracker3DSettings
    from tracker.spatial.tracker import Tracker3D
    from tracker.spatial.tracks import Tracks3D
    from tracker.tracks import Tracks

__all__ = [
    "PRESETS",
    "Tracker",
    "Tracker3D",
    "Tracker3DSettings",
    "TrackerError",
    "TrackerSettings",
    "Tracks",
    "Tracks3D",
]

# numpy and numba load on first use, so that a command line can check settings at once.
_LAZY = {
    "Tracker": "tracker.planar.tracker",
    "Tracker3D": "tracker.spatial.tracker",
    "Tracker3DSettings": "tracker.spatial.settings",
    "Tracks": "tracker.tracks",
    "Tracks3D": "tracker.spatial.tracks",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
