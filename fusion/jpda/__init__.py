"""Soft association in clutter, for LiDAR positions and camera bearings."""

from fusion.jpda.association import marginals
from fusion.jpda.settings import JpdaSettings
from fusion.jpda.tracker import JpdaTracker
from fusion.jpda.tracks import Association, PointTracks

__all__ = ["Association", "JpdaSettings", "JpdaTracker", "PointTracks", "marginals"]
