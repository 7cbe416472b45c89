"""A picture by which to check aligned cameras."""

from collections.abc import Mapping

import cv2
import numpy as np

from edgetrack.drawing.colours import Colour, track_colour
from edgetrack.drawing.maps.site_map import Plan
from tracker.site.alignment.cameras import Aligned
from tracker.site.alignment.walks import by_track
from tracker.site.homography import mapped

_SIDE_PX = 800
_MOMENT = 50  # instants


def draw_alignment(cameras: Mapping[str, Aligned]) -> np.ndarray:
    """Every walk in its camera's colour, and beside that a few busy seconds alone.

    Where cameras are well aligned, their lines lie on one another.
    """
    placed = {
        name: (each.walks, mapped(each.homography, each.walks.feet))
        for name, each in cameras.items()
        if each.homography is not None
    }
    places = np.concatenate([np.zeros((0, 2)), *(places for _, places in placed.values())])
    places = places[np.isfinite(places[:, 0])]
    low, high = np.percentile(places if len(places) else np.zeros((1, 2)), (8, 92), axis=0)
    side_m = max(1.7 * float((high - low).max()), 5.0)
    left, bottom = ((low + high - side_m) / 2).tolist()
    moments = np.concatenate([[0], *(walks.instants // _MOMENT for walks, _ in placed.values())])
    found, counts = np.unique(moments, return_counts=True)
    busy = found[np.argsort(counts)[len(counts) // 2]]
    plans = [Plan(_SIDE_PX, (left, bottom, side_m)) for _ in range(2)]
    for number, (name, (walks, places)) in enumerate(placed.items()):
        colour: Colour = track_colour(number)
        for rows in by_track(walks.tracks):
            rows = rows[np.isfinite(places[rows, 0])]
            parts = rows, rows[walks.instants[rows] // _MOMENT == busy]
            for plan, part in zip(plans, parts, strict=True):
                if len(part) > 1:
                    plan.line(places[part], colour)
        plans[1].text((10, 26 * (number + 1)), name, colour)
    return cv2.hconcat([plan.picture for plan in plans])
