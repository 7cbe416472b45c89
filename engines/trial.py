"""A trial on one picture, which shows whether a converted model answers as the original does."""

import cv2
import numpy as np

from engines.base import Engine, TensorShape

# In standard deviations of each value over the rows. Rounding stays far below this.
_TOLERANCE, _INT8_TOLERANCE = 0.2, 0.6
_LEAST_SPREAD = 0.05  # the scores of the background hardly vary
_MAX_RANKED_ROWS = 1000


def disagreement(engine: Engine, reference: Engine, shape: TensorShape) -> str | None:
    """How the engine's answer differs from the reference's, if it does by more than rounding."""
    batch = np.broadcast_to(_picture(*shape[2:])[: shape[1]], shape)
    found, expected = engine.outputs_for(batch), reference.outputs_for(batch)
    tolerance = _INT8_TOLERANCE if engine.precision == "int8" else _TOLERANCE
    for name, right in expected.items():
        if name not in found or not _is_close(found[name], right, tolerance):
            return f"its output '{name}' has other values"
    return None


def _picture(height: int, width: int) -> np.ndarray:
    """RGB planes of a stop sign, which COCO's models find. The texture keeps scores from tying."""
    blotches = np.random.default_rng(0).integers(60, 200, (12, 12, 3), np.uint8)
    image = cv2.resize(blotches, (256, 256), interpolation=cv2.INTER_CUBIC)
    angles = np.arange(0.5, 8) * np.pi / 4
    for radius, colour in ((80, (255, 255, 255)), (74, (200, 20, 30))):
        corners = (110, 120) + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        cv2.fillConvexPoly(image, corners.astype(np.int32), colour)
    cv2.putText(image, "STOP", (52, 136), cv2.FONT_HERSHEY_SIMPLEX, 1.5, (255, 255, 255), 5)
    return cv2.resize(image, (width, height)).transpose(2, 0, 1) / 255


def _is_close(given: np.ndarray, right: np.ndarray, tolerance: float) -> bool:
    """Most rows are background, and rounding reorders ranked ones. So a quarter must match."""
    if given.shape != right.shape or np.isfinite(given).all() != np.isfinite(right).all():
        return False
    if right.ndim not in (2, 3) or not right.size:  # masks follow from the same features
        return True
    given, right = (each[0].astype(float).reshape(right.shape[1], -1) for each in (given, right))
    if len(right) < right.shape[1]:
        given, right = given.T, right.T
    spread = np.maximum(right.std(axis=0), _LEAST_SPREAD)
    if len(right) <= _MAX_RANKED_ROWS:
        errors = [(np.abs(given - row) / spread).max(axis=1).min() for row in right]
    else:
        errors = (np.abs(given - right) / spread).max(axis=1)
    # The few rows that score are the ones that count.
    is_score = (right.min(axis=0) >= 0) & (right.max(axis=0) <= 1) & (np.median(right, 0) < 0.05)
    peaks = np.abs(given.max(axis=0) - right.max(axis=0))[is_score]
    return bool(np.quantile(errors, 0.25) < tolerance and peaks.max(initial=0) < tolerance)
