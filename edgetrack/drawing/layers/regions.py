"""Where focus had the network look."""

import cv2
import numpy as np

_OUTLINE = (255, 255, 255)


def draw_regions(picture: np.ndarray, regions: np.ndarray | None) -> None:
    """Outlines them. None stands for the whole picture."""
    height, width = picture.shape[:2]
    thickness = max(1, round(max(height, width) / 800))
    whole = [[0, 0, width, height]]
    for x1, y1, x2, y2 in whole if regions is None else regions.astype(int).tolist():
        cv2.rectangle(picture, (x1, y1), (x2 - 1, y2 - 1), (0, 0, 0), thickness + 2)
        cv2.rectangle(picture, (x1, y1), (x2 - 1, y2 - 1), _OUTLINE, thickness)
