"""Trackers that join a LiDAR's 3D boxes with a camera's image boxes."""
