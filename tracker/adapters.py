"""Other libraries' detections as the rows that `Tracker.update` takes.

Neither library is imported. Rows keep their order, so `tracks.detections` indexes the original.
"""

from typing import Any

import numpy as np

from tracker.common.rows import as_floats
from tracker.errors import TrackerError

__all__ = ["from_supervision", "from_ultralytics"]


def from_ultralytics(result: Any) -> np.ndarray:
    """Rows for one image's `Results`, or the list of one that calling a model returns.

    Oriented boxes become the upright boxes around them.
    """
    if isinstance(result, list | tuple):
        if len(result) != 1:
            raise TrackerError(f"expected the result of one image, not of {len(result)}")
        result = result[0]
    for boxes in (getattr(result, "boxes", None), getattr(result, "obb", None), result):
        if boxes is not None and hasattr(boxes, "xyxy") and hasattr(boxes, "conf"):
            return _rows(boxes.xyxy, boxes.conf, boxes.cls)
    raise TrackerError(f"this {type(result).__name__} has no boxes: use a model that detects")


def from_supervision(detections: Any) -> np.ndarray:
    """Rows for a `Detections`. A missing confidence counts as 1 and a missing class as 0."""
    if not hasattr(detections, "xyxy") or not hasattr(detections, "confidence"):
        raise TrackerError(f"expected Supervision's Detections, not {type(detections).__name__}")
    return _rows(detections.xyxy, detections.confidence, detections.class_id)


def _rows(boxes: Any, scores: Any, classes: Any) -> np.ndarray:
    rows = np.empty((len(boxes), 6))
    if len(rows):
        rows[:, :4] = as_floats(boxes, "boxes")
        rows[:, 4] = 1.0 if scores is None else as_floats(scores, "scores")
        rows[:, 5] = 0.0 if classes is None else as_floats(classes, "classes")
    return rows
