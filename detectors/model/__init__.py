"""Detection by a neural network of any family that we know, over any engine."""

from detectors.model.detector import ModelDetector

__all__ = ["ModelDetector"]
