"""Scoring results against ground truth."""

from edgetrack.evaluation.scoring.scorer import WHOLE, Part, Scorer

__all__ = ["WHOLE", "Part", "Scorer"]
