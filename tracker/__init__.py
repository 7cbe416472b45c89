"""Online multi-object tracking: arrays of detections in, arrays of tracks out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tracker.errors import TrackerError
from tracker.settings import PRESETS, TrackerSettings

if TYPE_CHECKING:
    from tracker.planar.tracker import Tracker
    from tracker.site.settings import SiteSettings
    from tracker.site.tracker import SiteTracker
    from tracker.site.views import Identified, View
    from tracker.spatial.settings import Tracker3DSettings
    from tracker.spatial.tracker import Tracker3D
    from tracker.spatial.tracks import Tracks3D
    from tracker.tracks import Tracks

__all__ = [
    "PRESETS",
    "Identified",
    "SiteSettings",
    "SiteTracker",
    "Tracker",
    "Tracker3D",
    "Tracker3DSettings",
    "TrackerError",
    "TrackerSettings",
    "Tracks",
    "Tracks3D",
    "View",
]

# numpy and numba load on first use, so that a command line can check settings at once.
_LAZY = {
    "Identified": "tracker.site.views",
    "SiteSettings": "tracker.site.settings",
    "SiteTracker": "tracker.site.tracker",
    "Tracker": "tracker.planar.tracker",
    "Tracker3D": "tracker.spatial.tracker",
    "Tracker3DSettings": "tracker.spatial.settings",
    "Tracks": "tracker.tracks",
    "Tracks3D": "tracker.spatial.tracks",
    "View": "tracker.site.views",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
