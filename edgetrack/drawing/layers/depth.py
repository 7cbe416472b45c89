"""The scan's points on the picture, and the tracks seen from above."""

import math
from functools import cache

import cv2
import numpy as np

from edgetrack.drawing.colours import track_colour
from edgetrack.drawing.maps.birds_eye import BirdsEye
from edgetrack.drawing.text import unit
from edgetrack.result import Result

_NEAR_M, _FAR_M = 3.0, 80.0
_WARNING_S = 5.0  # a longer time to contact is not shown
_PATH_M = 1.5  # nor is that of an object farther than this from the camera's axis
_SMALLEST_PANEL_PX = 80


@cache
def _palette() -> np.ndarray:
    """From red for near to blue for far, without the darkest of either."""
    levels = np.linspace(235, 20, 256).astype(np.uint8)
    return cv2.applyColorMap(levels[:, None], cv2.COLORMAP_TURBO)[:, 0]


def _colours(depths_m: np.ndarray) -> np.ndarray:
    shares = np.log(depths_m.clip(_NEAR_M, _FAR_M) / _NEAR_M) / math.log(_FAR_M / _NEAR_M)
    return _palette().take((255 * shares).astype(np.intp), axis=0)


def distances(result: Result) -> list[str]:
    """What each track's label says after its class."""
    if result.ranges is None:
        return [""] * len(result.tracks)
    return [f" {metres:.1f} m" if metres > 0 else "" for metres in result.ranges.depths.tolist()]


def draw_points(picture: np.ndarray, result: Result) -> None:
    """Points on the ground are single pixels, so that what stands on it stands out."""
    if (scan := result.scan) is None:
        return
    (height, width), size = picture.shape[:2], max(1, round(1.3 * unit(picture)))
    x, y = scan.pixels.astype(np.intp).T
    places = y.clip(max=height - size) * width + x.clip(max=width - size)
    # As one value of three bytes, a pixel is set several times faster.
    pixels, colours = picture.view("V3").reshape(-1), _colours(scan.depths).view("V3")[:, 0]
    for down in range(size):
        for across in range(size):
            part = slice(scan.standing if max(down, across) >= max(1, size // 2) else None)
            pixels.put(places[part] + (down * width + across), colours[part], mode="clip")


def with_birds_eye(picture: np.ndarray, result: Result, points: bool) -> np.ndarray:
    """The picture with the panel on its right, where it hides nothing."""
    height = picture.shape[0]
    if result.ranges is None or not result.birds_eye_m or height < _SMALLEST_PANEL_PX:
        return picture
    width = 2 * round(min(0.4 * height, 0.25 * picture.shape[1]))
    panel = BirdsEye(width, height, result.birds_eye_m, behind_m=0.04 * result.birds_eye_m)
    if calibration := result.calibration:
        edges = [
            (0, calibration.projection[1, 2]),
            (picture.shape[1], calibration.projection[1, 2]),
        ]
        for edge in calibration.unproject(edges, [result.birds_eye_m] * 2):
            panel.line([(0, 0), edge[::2]], (110, 102, 96))
        if points and (scan := result.scan):
            every = slice(0, scan.standing, 1 + scan.standing // 8000)
            places = calibration.unproject(scan.pixels[every], scan.depths[every])[:, ::2]
            panel.points(places, (150, 144, 140))
    ids, ranges = result.tracks.ids.tolist(), result.ranges
    for track_id, (x, _, z), contact_s in zip(
        ids, ranges.positions, ranges.times_to_contact, strict=True
    ):
        if math.isfinite(z):
            warning = f"  {contact_s:.1f} s" if contact_s < _WARNING_S and abs(x) < _PATH_M else ""
            panel.marker((x, z), track_colour(track_id), f"{track_id}{warning}")
    return cv2.hconcat([picture, panel.picture])
