"""A site seen from above: the live map, and the picture by which to check aligned cameras."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import cv2
import numpy as np
from numpy.typing import ArrayLike

from edgetrack.drawing.colours import INK, MUTED, WHITE, Colour, track_colour
from edgetrack.drawing.text import SUBPIXEL_BITS, put_text, to_pixels
from edgetrack.events import SiteState
from tracker.site.homography import apply_homography

if TYPE_CHECKING:
    from tracker.site.alignment import Aligned

_GRID: Colour = (50, 45, 42)
# The outlines of what other cameras see, of this one, and of those left out of the fusion.
_OTHERS: Colour = (130, 118, 110)
_OWN: Colour = (255, 169, 90)
_LEFT_OUT: Colour = (102, 112, 255)
_FAR_PX = 1e5
TRAIL_S = 8.0

_ALIGNMENT_SIDE_PX = 800
_EXCERPT_STEPS = 50  # the length of the excerpt in the alignment picture, in time steps


class _Map:
    """A square canvas with a grid; x runs to the right and y up."""

    def __init__(self, side_px: int, square_m: tuple[float, float, float]) -> None:
        self.picture = np.empty((side_px, side_px, 3), np.uint8)
        cv2.rectangle(self.picture, (0, 0), (side_px, side_px), INK, cv2.FILLED)
        self.scale = max(0.7, side_px / 640)  # of text and lines
        left, bottom, side_m = square_m
        self._corner, self._per_m = np.array([left, bottom + side_m]), side_px / side_m
        steps = (unit * 10**power for power in range(12) for unit in (1, 2, 5))
        step_m = next(step for step in steps if step >= side_m / 14)
        for k in range(int(side_m / step_m) + 2):
            x, y = self.pixels((np.floor(np.divide((left, bottom), step_m)) + k) * step_m).tolist()
            cv2.line(self.picture, (round(x), 0), (round(x), side_px), _GRID)
            cv2.line(self.picture, (0, round(y)), (side_px, round(y)), _GRID)
        self.text((8, side_px - 8), f"grid {step_m} m", MUTED)

    def pixels(self, positions_m: ArrayLike) -> np.ndarray:
        pixels = (np.asarray(positions_m, float) - self._corner) * (self._per_m, -self._per_m)
        return pixels.clip(-_FAR_PX, _FAR_PX)

    def line(self, positions_m: ArrayLike, colour: Colour, closed: bool = False) -> None:
        path = [to_pixels(self.pixels(positions_m), SUBPIXEL_BITS)]
        cv2.polylines(self.picture, path, closed, colour, 1, cv2.LINE_AA, SUBPIXEL_BITS)

    def marker(self, place_m: ArrayLike, colour: Colour, label: str) -> None:
        """A dot with a label. A position off the map is drawn at the edge, as a ring."""
        wanted, radius = self.pixels(place_m), 6 * self.scale
        shown = wanted.clip(radius, len(self.picture) - radius)
        centre = to_pixels(shown, SUBPIXEL_BITS).tolist()
        size = round(radius * 2**SUBPIXEL_BITS)
        width = cv2.FILLED if (shown == wanted).all() else 1
        cv2.circle(self.picture, centre, size, colour, width, cv2.LINE_AA, SUBPIXEL_BITS)
        x = min(shown[0] + 1.5 * radius, len(self.picture) - 2.2 * radius * len(label))
        self.text((x, max(shown[1] - radius, 3 * radius)), label, colour)

    def text(self, at_px: tuple[float, float], text: str, colour: Colour) -> None:
        put_text(self.picture, text, round(at_px[0]), round(at_px[1]), colour, self.scale)


def with_map(picture: np.ndarray, site: SiteState, source: str) -> np.ndarray:
    """The picture with the map to its right, if any source is placed on the ground."""
    if site.square_m is None:
        return picture
    view = _Map(len(picture), site.square_m)
    for name in sorted(site.outlines, key=lambda name: name == source):
        colour = _LEFT_OUT if name in site.left_out else _OWN if name == source else _OTHERS
        view.line(site.outlines[name], colour, closed=True)
    for visit in site.in_view():
        if visit.place:
            view.line(visit.recent_places(TRAIL_S), track_colour(visit.id))
            view.marker(visit.place, track_colour(visit.id), str(visit.id))
    totals = site.totals()
    caption = f"{totals['present']} here, {totals['visitors']} visitors"
    view.text((8, 20 * view.scale), caption, WHITE)
    return cv2.hconcat([picture, view.picture])


def draw_alignment(cameras: Mapping[str, "Aligned"]) -> np.ndarray:
    """Two maps with a colour for each camera: all paths, and the paths of a few typical seconds.

    Where cameras are well aligned, their paths coincide.
    """
    from tracker.site.walks import by_track

    placed = {
        name: (each.walks, apply_homography(each.homography, each.walks.feet))
        for name, each in cameras.items()
        if each.homography is not None
    }
    places = np.concatenate([np.zeros((0, 2)), *(places for _, places in placed.values())])
    places = places[np.isfinite(places[:, 0])]
    low, high = np.percentile(places if len(places) else np.zeros((1, 2)), (8, 92), axis=0)
    side_m = max(1.7 * float((high - low).max()), 5.0)
    left, bottom = ((low + high - side_m) / 2).tolist()
    instants = np.concatenate([[0], *(walks.instants for walks, _ in placed.values())])
    found, counts = np.unique(instants // _EXCERPT_STEPS, return_counts=True)
    typical = found[np.argsort(counts)[len(counts) // 2]]
    views = [_Map(_ALIGNMENT_SIDE_PX, (left, bottom, side_m)) for _ in range(2)]
    for number, (name, (walks, places)) in enumerate(placed.items()):
        colour: Colour = track_colour(number)
        for rows in by_track(walks.tracks):
            rows = rows[np.isfinite(places[rows, 0])]
            parts = rows, rows[walks.instants[rows] // _EXCERPT_STEPS == typical]
            for view, part in zip(views, parts, strict=True):
                if len(part) > 1:
                    view.line(places[part], colour)
        views[1].text((10, 26 * (number + 1)), name, colour)
    return cv2.hconcat([view.picture for view in views])
