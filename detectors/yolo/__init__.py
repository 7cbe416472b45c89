"""YOLO's pre- and post-processing, over any engine."""

from detectors.yolo.detector import YoloDetector

__all__ = ["YoloDetector"]
