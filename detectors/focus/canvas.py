"""Packing regions of a frame on one canvas, and reading the canvas's boxes back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detectors.picture import ImageSize, Picture
from engines.compiled import kernel

_GREY = 114
_GAP_PX = 4
_ZOOMS = (1.25, 1.12, 1.0, 0.93, 0.86)  # regions grow into spare room, or shrink a little to fit
_CUT_OFF_PX = 1.5  # on the canvas
_SAME_IOU = 0.55


class Region(NamedTuple):
    """A rectangle of the frame, and the scale at which the network should see it."""

    x1: int
    y1: int
    x2: int
    y2: int
    scale: float

    @property
    def cost(self) -> float:
        """Its area on the canvas, in pixels."""
        width, height = (self.x2 - self.x1) * self.scale, (self.y2 - self.y1) * self.scale
        return (width + _GAP_PX) * (height + _GAP_PX)


class Layout(NamedTuple):
    shape: ImageSize
    regions: np.ndarray  # x1, y1, x2, y2 in the frame
    places: np.ndarray  # the same on the canvas

    def draw(self, picture: Picture) -> np.ndarray:
        canvas = np.full((*self.shape, 3), _GREY, np.uint8)
        for region, (left, top, right, bottom) in zip(
            self.regions.tolist(), self.places.tolist(), strict=True
        ):
            canvas[top:bottom, left:right] = picture.region(region, (bottom - top, right - left))
        return canvas

    def filled(self, frame: ImageSize) -> "Layout":
        """Each region grown into the canvas's spare room. The network does better with context."""
        places, regions = self.places.tolist(), self.regions.tolist()
        for axis, across in ((0, 1), (1, 0)):
            for place, region in zip(places, regions, strict=True):
                beyond = [
                    other[axis] - _GAP_PX
                    for other in places
                    if other[axis] > place[axis]
                    and other[across] < place[across + 2] + _GAP_PX
                    and place[across] < other[across + 2] + _GAP_PX
                ]
                room = min(beyond, default=self.shape[across]) - place[axis]
                scale = (place[axis + 2] - place[axis]) / (region[axis + 2] - region[axis])
                side = min(int(room / scale), frame[across])
                if side > region[axis + 2] - region[axis]:
                    start = (region[axis] + region[axis + 2] - side) // 2
                    region[axis] = min(max(start, 0), frame[across] - side)
                    region[axis + 2] = region[axis] + side
                    place[axis + 2] = place[axis] + round(side * scale)
        return Layout(self.shape, np.array(regions), np.array(places))

    def read(
        self, rows: np.ndarray, frame: tuple[int, ...], others: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The whole boxes in the frame's pixels, and those that a region's edge cuts off.

        `others`, from the whole frame, are added where no region gave that object.
        """
        centres = (rows[:, None, :2] + rows[:, None, 2:4]) / 2
        inside = ((centres >= self.places[:, :2]) & (centres < self.places[:, 2:])).all(axis=2)
        rows, owners = rows[inside.any(axis=1)], inside.argmax(axis=1)[inside.any(axis=1)]
        places, regions = self.places[owners], self.regions[owners]
        room = (rows[:, :4] - places) * (1, 1, -1, -1)
        at_frame_edge = regions == (0, 0, frame[1], frame[0])
        cut_off = ((room < _CUT_OFF_PX) & ~at_frame_edge).any(axis=1)
        corner, origin = np.tile(places[:, :2], 2), np.tile(regions[:, :2], 2)
        steps = np.tile((regions[:, 2:] - regions[:, :2]) / (places[:, 2:] - places[:, :2]), 2)
        rows[:, :4] = (
            rows[:, :4].clip(corner, np.tile(places[:, 2:], 2)) - corner
        ) * steps + origin
        whole = rows[~cut_off]
        whole = whole[_without_duplicates(whole, owners[~cut_off])]
        if others is not None:
            new = overlaps(others, whole)[0].max(axis=1, initial=0) < _SAME_IOU
            whole = np.concatenate([whole, others[new]])
        return whole, rows[cut_off]


def overlaps(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of boxes: their IoU, and the share of `a`'s box that lies in `b`'s."""
    return _overlaps(np.array(a, float, order="C"), np.array(b, float, order="C"))


@kernel
def _overlaps(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ious, shares = np.zeros((len(a), len(b))), np.zeros((len(a), len(b)))
    for i in range(len(a)):
        area = (a[i, 2] - a[i, 0]) * (a[i, 3] - a[i, 1]) + 1e-9
        for j in range(len(b)):
            width = min(a[i, 2], b[j, 2]) - max(a[i, 0], b[j, 0])
            height = min(a[i, 3], b[j, 3]) - max(a[i, 1], b[j, 1])
            if width > 0 and height > 0:
                shared, other = width * height, (b[j, 2] - b[j, 0]) * (b[j, 3] - b[j, 1])
                ious[i, j], shares[i, j] = shared / (area + other - shared), shared / area
    return ious, shares


def _without_duplicates(rows: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Regions overlap, so an object may be found in several. Keep its best box."""
    same_class = (owners[:, None] != owners) & (rows[:, None, 5] == rows[:, 5])
    same = same_class & (overlaps(rows, rows)[0] > _SAME_IOU)
    kept = np.ones(len(rows), bool)
    for row in np.argsort(-rows[:, 4], kind="stable").tolist():
        if kept[row]:
            kept &= ~same[row]
    return kept


def merged(regions: Sequence[Region]) -> list[Region]:
    """Neighbours become one region where that costs no more pixels."""
    done: list[Region] = []
    for region in regions:
        index = 0
        while index < len(done):
            if both := _union(region, done[index]):
                region = both
                del done[index]
                index = 0
            else:
                index += 1
        done.append(region)
    return done


def _union(a: Region, b: Region) -> Region | None:
    if a.x1 > b.x2 or b.x1 > a.x2 or a.y1 > b.y2 or b.y1 > a.y2:
        return None
    corners = min(a.x1, b.x1), min(a.y1, b.y1), max(a.x2, b.x2), max(a.y2, b.y2)
    both = Region(*corners, max(a.scale, b.scale))
    return both if both.cost <= a.cost + b.cost else None


def pack(regions: Sequence[Region], shapes: Sequence[ImageSize]) -> Layout | None:
    """A layout on the first canvas size of `shapes` that holds every region."""
    regions = sorted(regions, key=lambda region: (region.y1 - region.y2) * region.scale)
    cost = sum(region.cost for region in regions)
    for shape in shapes:
        for zoom in _ZOOMS:
            if cost * zoom**2 < shape[0] * shape[1] and (places := _places(regions, zoom, shape)):
                return Layout(shape, np.array([r[:4] for r in regions]), np.array(places))
    return None


def _places(regions: Sequence[Region], zoom: float, shape: ImageSize) -> list | None:
    """Guillotine packing: each region takes, and splits, the smallest free rectangle it fits."""
    free, places = [(0, 0, shape[1] + _GAP_PX, shape[0] + _GAP_PX)], []
    for x1, y1, x2, y2, scale in regions:
        width, height = (
            max(1, round(side * scale * zoom)) + _GAP_PX for side in (x2 - x1, y2 - y1)
        )
        fitting = [space for space in free if space[2] >= width and space[3] >= height]
        if not fitting:
            return None
        x, y, across, down = space = min(fitting, key=lambda space: space[2] * space[3])
        free.remove(space)
        free += [(x + width, y, across - width, height), (x, y + height, across, down - height)]
        places.append((x, y, x + width - _GAP_PX, y + height - _GAP_PX))
    return places
