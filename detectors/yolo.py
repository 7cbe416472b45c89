"""The model detector, under the name of its first family."""

from detectors.model import ModelDetector as YoloDetector

__all__ = ["YoloDetector"]
