"""A model's outputs other than boxes: keypoints, masks and oriented boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np


@dataclass(frozen=True, eq=False)
class Mask:
    """One object's mask, computed on first use.

    It holds the pixels in the box where the weighted sum of the model's prototypes is above 0.
    """

    prototypes: np.ndarray  # count, height, width; a frame's masks share them
    weights: np.ndarray
    box: np.ndarray  # x1, y1, x2, y2 in the frame
    covered: np.ndarray  # the box that the prototypes span, which may exceed the frame
    frame: tuple[int, int]  # height, width

    @cached_property
    def region(self) -> tuple[slice, slice]:
        """The frame's rows and columns that `patch` covers."""
        corners = np.clip(np.ceil(self.box), 0, self.frame[::-1] * 2)
        left, top, right, bottom = corners.astype(int).tolist()
        return slice(top, max(top, bottom)), slice(left, max(left, right))

    @cached_property
    def patch(self) -> np.ndarray:
        """Booleans for the pixels of `region`."""
        rows, columns = self.region
        start = np.array([columns.start, rows.start])
        size = np.array([columns.stop, rows.stop]) - start
        if not size.all():
            return np.zeros(size[::-1], bool)
        cells = np.array(self.prototypes.shape[:0:-1])
        scale = cells / (self.covered[2:] - self.covered[:2])
        first = (start + 0.5 - self.covered[:2]) * scale - 0.5  # the first pixel, in cells
        left, top = np.clip(np.floor(first), 0, cells - 1).astype(int)
        right, bottom = np.clip(np.ceil(first + size * scale) + 1, 1, cells).astype(int)
        logits = np.einsum("k,kyx->yx", self.weights, self.prototypes[:, top:bottom, left:right])
        to_cells = np.column_stack([np.diag(scale), first - (left, top)])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return (
            cv2.warpAffine(logits, to_cells, size.tolist(), None, flags, cv2.BORDER_REPLICATE) > 0
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Booleans for the whole frame."""
        whole = np.zeros(self.frame, dtype or bool)
        whole[self.region] = self.patch
        return whole

    def compact(self) -> "Mask":
        """The same mask, with its own pixels as its one prototype."""
        rows, columns = self.region
        covered = np.array([columns.start, rows.start, columns.stop, rows.stop], float)
        signs = np.where(self.patch, 1, -1).astype(np.int8)[None]
        return Mask(signs, np.ones(1, np.float32), self.box, covered, self.frame)

    def outlines(self) -> list[np.ndarray]:
        """A polygon of x, y around each separate part, through its outermost pixels."""
        if not self.patch.size:
            return []
        corner = self.region[1].start, self.region[0].start
        found, _ = cv2.findContours(
            self.patch.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE, offset=corner
        )
        return [polygon[:, 0] for polygon in found]

    def mapped(self, scale: np.ndarray, shift: np.ndarray, frame: tuple[int, int]) -> "Mask":
        box, covered = ((c.reshape(2, 2) * scale + shift).ravel() for c in (self.box, self.covered))
        return replace(self, box=box, covered=covered, frame=frame)


@dataclass(frozen=True)
class Shapes:
    """A row for each box. A model gives one of the three; NaN or None marks a row without it."""

    keypoints: np.ndarray | None = None  # rows, keypoints, and x, y, confidence
    masks: Sequence[Mask | None] | None = None
    # Centre x and y, width, height, and the angle in radians from x towards y (clockwise).
    oriented_boxes: np.ndarray | None = None

    def __len__(self) -> int:
        kinds = self.keypoints, self.masks, self.oriented_boxes
        return max((len(kind) for kind in kinds if kind is not None), default=0)

    def take(self, rows: Sequence[int] | np.ndarray) -> "Shapes":
        """These rows, in this order. -1 gives a row without a shape."""
        rows = np.asarray(rows, np.intp)

        def of(table: np.ndarray | None) -> np.ndarray | None:
            if table is None:
                return None
            return np.concatenate([table, np.full((1, *table.shape[1:]), math.nan)])[rows]

        masks = None if self.masks is None else [*self.masks, None]
        return Shapes(
            of(self.keypoints), masks and [masks[row] for row in rows], of(self.oriented_boxes)
        )

    def compact(self) -> "Shapes":
        """With masks that no longer need their frame's prototypes, which take megabytes."""
        masks = self.masks and [mask and mask.compact() for mask in self.masks]
        return Shapes(self.keypoints, masks, self.oriented_boxes)

    def followed_by(self, other: "Shapes") -> "Shapes":
        def join(one: np.ndarray | None, two: np.ndarray | None) -> np.ndarray | None:
            return None if one is None or two is None else np.concatenate([one, two])

        return Shapes(
            join(self.keypoints, other.keypoints),
            None if self.masks is None else [*self.masks, *(other.masks or ())],
            join(self.oriented_boxes, other.oriented_boxes),
        )

    def mapped(self, scale: np.ndarray, shifts: np.ndarray, frame: tuple[int, int]) -> "Shapes":
        """With each x, y multiplied by `scale` and moved by its row's shift, within `frame`."""
        keypoints = masks = oriented = None
        if self.keypoints is not None:
            keypoints = self.keypoints.copy()
            keypoints[..., :2] = (keypoints[..., :2] * scale + shifts[:, None]).clip(0, frame[::-1])
        if self.masks is not None:
            pairs = zip(self.masks, shifts, strict=True)
            masks = [mask and mask.mapped(scale, shift, frame) for mask, shift in pairs]
        if self.oriented_boxes is not None:
            oriented = self.oriented_boxes * (*scale, *scale, 1)
            oriented[:, :2] += shifts
        return Shapes(keypoints, masks, oriented)


class ShapedRows(np.ndarray):
    """Detection rows with their shapes attached. Slices and copies of it have no shapes."""

    shapes: Shapes | None = None

    @classmethod
    def of(cls, rows: np.ndarray, shapes: Shapes) -> "ShapedRows":
        shaped = rows.view(cls)
        shaped.shapes = shapes
        return shaped


def split_shapes(
    detections: np.ndarray, chosen: np.ndarray | None = None
) -> tuple[np.ndarray, Shapes | None]:
    """Split detections into a plain array and their shapes, keeping the `chosen` rows."""
    rows, shapes = np.asarray(detections), getattr(detections, "shapes", None)
    if chosen is None:
        return rows, shapes
    return rows[chosen], None if shapes is None else shapes.take(np.flatnonzero(chosen))


def corners(oriented_boxes: np.ndarray) -> np.ndarray:
    """The four corners (x, y) of each oriented box, clockwise in the picture."""
    x, y, width, height, angle = oriented_boxes.T[:, :, None]
    along, across = width * (-0.5, 0.5, 0.5, -0.5), height * (-0.5, -0.5, 0.5, 0.5)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([x + along * cos - across * sin, y + along * sin + across * cos], axis=2)
