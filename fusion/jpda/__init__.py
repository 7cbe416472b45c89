"""Soft association in clutter, for LiDAR positions and camera bearings."""

from fusion.jpda.association import marginals
from fusion.jpda.settings import JpdaSettings
from fusion.jpda.tracker import Association, JpdaTracker, PointTracks

__all__ = ["Association", "JpdaSettings", "JpdaTracker", "PointTracks", "marginals"]
