"""The areas of one source's picture in which detections are dropped."""

from collections.abc import Mapping, Sequence

import cv2
import numpy as np

from edgetrack.counting.crossings import Size
from edgetrack.counting.shapes import classes_of, for_source, scaled, usable_classes
from edgetrack.settings.live import IgnoredArea, ShapesInForce

_UNKNOWN_SIZE = (10**7, 10**7)  # of boxes that come without a picture


class IgnoredAreas:
    """Sizes are width and height. An area without one refers to the first size that is given."""

    def __init__(self, given: Sequence[IgnoredArea], source: str, names: Mapping[int, str]) -> None:
        self._source, self._names = source, names
        self._areas = [(area, classes_of(area, names)) for area in for_source(given, source)]
        self._counting = ShapesInForce()
        self._first_size: Size | None = None

    def follow(self, counting: ShapesInForce) -> None:
        """Take the anchor of these settings, and their areas, which the page may have changed."""
        if counting is not self._counting:
            areas = for_source(counting.ignore, self._source)
            self._areas = [(area, usable_classes(area, self._names)) for area in areas]
        self._counting = counting

    def outlines(self, size: Size | None) -> list[tuple[np.ndarray, list[int] | None]]:
        """Each area's corners in a picture of this size, and its classes."""
        self._first_size = self._first_size or size
        first = self._first_size or _UNKNOWN_SIZE
        return [
            (np.array(scaled(a.points, a.size or first, size) if size else a.points, "f4"), classes)
            for a, classes in self._areas
        ]

    def outside(self, rows: np.ndarray, size: Size | None) -> np.ndarray:
        """Which detections are kept."""
        kept = np.ones(len(rows), bool)
        for corners, classes in self.outlines(size):
            x1, y1, x2, y2 = np.asarray(rows)[:, :4].T
            y = y2 if self._counting.anchor == "bottom" else (y1 + y2) / 2
            anchors = np.column_stack(((x1 + x2) / 2, y)).clip(0, size or _UNKNOWN_SIZE).tolist()
            outside = np.array([cv2.pointPolygonTest(corners, at, False) for at in anchors]) < 0
            kept &= outside | ~np.isin(rows[:, 5], classes) if classes else outside
        return kept

    def mask(self, size: Size, scale: np.ndarray) -> np.ndarray:
        """A copy of the picture at this scale in x and y: 255 where every class is ignored."""
        mask = np.zeros(np.rint(size * scale).astype(int)[::-1], np.uint8)
        for corners, classes in self.outlines(size):
            if not classes:
                cv2.fillPoly(mask, [np.rint(corners * scale).astype(np.int32)], 255)
        return mask
