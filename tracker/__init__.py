"""Online multi-object tracking: arrays of detections in, arrays of tracks out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tracker.errors import TrackerError
from tracker.settings import PRESETS, SiteSettings, Tracker3DSettings, TrackerSettings

if TYPE_CHECKING:
    from tracker.planar.tracker import Tracker as Tracker
    from tracker.site.tracker import SiteTracker as SiteTracker
    from tracker.site.views import Identified as Identified
    from tracker.site.views import View as View
    from tracker.spatial.tracker import Tracker3D as Tracker3D
    from tracker.tracks import Tracks as Tracks
    from tracker.tracks import Tracks3D as Tracks3D

# numpy and numba load on first use, so that a command line can check settings at once.
_LAZY = {
    "Identified": "tracker.site.views",
    "SiteTracker": "tracker.site.tracker",
    "Tracker": "tracker.planar.tracker",
    "Tracker3D": "tracker.spatial.tracker",
    "Tracks": "tracker.tracks",
    "Tracks3D": "tracker.tracks",
    "View": "tracker.site.views",
}

__all__ = [
    "PRESETS",
    "SiteSettings",
    "Tracker3DSettings",
    "TrackerError",
    "TrackerSettings",
    *_LAZY,
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
