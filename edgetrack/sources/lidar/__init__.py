"""LiDAR scans in the frame loop: finding each frame's scan, and the depth stage."""
