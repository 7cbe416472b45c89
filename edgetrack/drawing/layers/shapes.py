"""Masks, skeletons and oriented boxes."""

import cv2
import numpy as np

from detectors.shapes import Mask
from edgetrack.drawing.colours import WHITE, Colour, track_colour
from edgetrack.drawing.text import unit
from edgetrack.result import Result

_MASK_OPACITY = 0.4
_SEEN = 0.5  # the confidence from which a keypoint is drawn
_SUBPIXEL_BITS = 3
_COCO_KEYPOINTS = 17
# Chains through COCO's keypoints: ear to ear over the face, wrist to wrist, each side, the hips.
_COCO_SKELETON = ((3, 1, 0, 2, 4), (9, 7, 5, 6, 8, 10), (5, 11, 13, 15), (6, 12, 14, 16), (11, 12))
_COCO_BONES = np.array([c[i : i + 2] for c in _COCO_SKELETON for i in range(len(c) - 1)])


def draw_shapes(picture: np.ndarray, result: Result) -> None:
    """Masks and keypoints. An oriented box is drawn in the place of its track's upright one."""
    if result.shapes is None:
        return
    colours = [track_colour(track_id) for track_id in result.tracks.ids.tolist()]
    thick = max(1, round(1.5 * unit(picture)))
    if result.masks is not None:
        for mask, colour in zip(result.masks, colours, strict=True):
            if mask and mask.patch.any():
                _draw_mask(picture, mask, colour, thick)
    if result.keypoints is not None:
        for keypoints, colour in zip(result.keypoints, colours, strict=True):
            _draw_skeleton(picture, keypoints, colour, thick)


def _draw_mask(picture: np.ndarray, mask: Mask, colour: Colour, thick: int) -> None:
    under = picture[mask.region]
    tinted = cv2.transform(
        under,
        np.column_stack([np.eye(3) * (1 - _MASK_OPACITY), np.multiply(colour, _MASK_OPACITY)]),
    )
    cv2.copyTo(tinted, mask.patch.view(np.uint8), under)
    cv2.polylines(picture, mask.outlines(), True, colour, max(1, thick // 2), cv2.LINE_AA)


def _draw_skeleton(picture: np.ndarray, keypoints: np.ndarray, colour: Colour, thick: int) -> None:
    """Only COCO's 17 points have bones that we know."""
    seen = (keypoints[:, 2] >= _SEEN) & np.isfinite(keypoints).all(axis=1)
    points = np.rint(np.nan_to_num(keypoints[:, :2]) * (1 << _SUBPIXEL_BITS)).astype(np.int32)
    if len(points) == _COCO_KEYPOINTS:
        bones = points[_COCO_BONES[seen[_COCO_BONES].all(axis=1)]]
        cv2.polylines(picture, list(bones), False, colour, thick, cv2.LINE_AA, _SUBPIXEL_BITS)
    radius = (thick + 1) << _SUBPIXEL_BITS
    for point in points[seen].tolist():
        for size, fill in ((radius, colour), (radius // 2, WHITE)):
            cv2.circle(picture, point, size, fill, cv2.FILLED, cv2.LINE_AA, _SUBPIXEL_BITS)
