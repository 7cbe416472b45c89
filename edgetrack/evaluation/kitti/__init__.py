"""Replaying the recorded detections of a KITTI tracking folder."""
