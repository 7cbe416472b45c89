"""Ultralytics' `.pt` checkpoints, read without torch and without running any of their code."""

from pathlib import Path

from engines.checkpoint.archive import Checkpoint, class_names, read_checkpoint
from engines.checkpoint.unpickling import UnknownModelError
from engines.errors import EngineError

__all__ = ["Checkpoint", "UnknownModelError", "peek_names", "read_checkpoint"]


def peek_names(weights: Path) -> dict[int, str] | None:
    """The class names, or None if only opening the model can tell."""
    try:
        return class_names(read_checkpoint(weights).model) or None
    except (EngineError, UnknownModelError, OSError):
        return None
