"""Detection by a neural network of any family that we know, over any engine."""

from detectors.model.detector import ModelDetector
from detectors.model.families import find_family

__all__ = ["ModelDetector", "find_family"]
