"""Soft association in clutter, for LiDAR positions and camera bearings."""

from fusion.jpda.association import marginals
from fusion.jpda.tracker import Association, JpdaTracker, PointTracks
from fusion.settings import JpdaSettings

__all__ = ["Association", "JpdaSettings", "JpdaTracker", "PointTracks", "marginals"]
