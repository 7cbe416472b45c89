"""Replaying the recorded detections of a KITTI tracking folder."""

from edgetrack.evaluation.kitti.benchmark import KittiBenchmark

__all__ = ["KittiBenchmark"]
