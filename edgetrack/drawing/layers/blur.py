"""The frame without the detail of the classes that `--blur` names."""

import cv2
import numpy as np

from edgetrack.result import Result

_CELLS = 6  # along a region's longer side; a face that fills it cannot be told from another


def clean_picture(result: Result) -> np.ndarray:
    """A copy of the frame with the blurred classes hidden, and nothing else drawn."""
    picture = result.image.copy()
    if result.blurred is None:
        return picture
    boxes = result.blurred[np.isfinite(result.blurred).all(axis=1)]
    corners = np.hstack([np.floor(boxes[:, :2]), np.ceil(boxes[:, 2:])])
    corners = corners.clip(0, np.tile(picture.shape[1::-1], 2)).astype(int)
    for left, top, right, bottom in corners.tolist():
        if right > left and bottom > top:
            _hide(picture[top:bottom, left:right])
    return picture


def _hide(patch: np.ndarray) -> None:
    """Only the mean colours of a few cells are kept, so the detail cannot be computed back."""
    height, width = patch.shape[:2]
    cell = max(max(height, width) / _CELLS, 4)
    columns, rows = max(1, round(width / cell)), max(1, round(height / cell))
    # A whole number of pixels to a cell takes OpenCV's fast path.
    whole = patch[: height - height % rows, : width - width % columns]
    means = cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)
    patch[:] = cv2.resize(means, (width, height), interpolation=cv2.INTER_LINEAR)
