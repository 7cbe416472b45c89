"""Soft association in clutter, for LiDAR positions and camera bearings."""
