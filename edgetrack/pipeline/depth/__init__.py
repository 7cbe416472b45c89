"""Depth from a LiDAR, as a stage of the step."""
