"""Where objects stood, over the source's picture, with its lines and zones."""

from base64 import b64encode
from html import escape

import cv2
import numpy as np

from edgetrack.outputs.history.reading.store import HeatMap

_WIDTH = 960
_ARROW = 34
_ENLARGED = 4
# From little time to much: blue, green, red and opacity.
_COLOURS = np.array(
    [(200, 90, 40, 0), (220, 160, 30, 130), (80, 220, 250, 180), (40, 40, 225, 215)], float
)


def heat_map(heat: HeatMap) -> str:
    scale = _WIDTH / heat.shapes["size"][0]
    height = round(heat.shapes["size"][1] * scale)
    layers = [f'<rect width="{_WIDTH}" height="{height}" fill="#30353f"/>']
    for kind, data in (("jpeg", heat.background), ("png", _overlay(heat.seconds))):
        if data:
            layers.append(
                f'<image width="{_WIDTH}" height="{height}" preserveAspectRatio="none" '
                f'href="data:image/{kind};base64,{b64encode(data).decode()}"/>'
            )
    for kind in ("zones", "lines"):
        for name, shape in heat.shapes[kind].items():
            layers.append(_outline(name, np.array(shape["points"], float) * scale, height))
    stops = ",".join(f"rgb({r:.0f} {g:.0f} {b:.0f})" for b, g, r, _ in _COLOURS[1:])
    return (
        f'<svg class="heat" viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="heat map">'
        f'{"".join(layers)}</svg><p class="legend">little time '
        f'<i class="scale" style="background:linear-gradient(90deg,{stops})"></i>much time</p>'
    )


def _overlay(seconds: np.ndarray) -> bytes | None:
    """By the root of the time, so that paths show beside the places where someone stood."""
    if not seconds.any():
        return None
    large = cv2.resize(seconds, None, fx=_ENLARGED, fy=_ENLARGED)
    smooth = cv2.GaussianBlur(large, (0, 0), _ENLARGED)
    level = np.sqrt(smooth.clip(0) / np.percentile(smooth[large > 0], 99))
    stops = np.linspace(0, 1, len(_COLOURS))
    picture = np.dstack([np.interp(level, stops, channel) for channel in _COLOURS.T])
    return cv2.imencode(".png", picture.astype(np.uint8))[1].tobytes()


def _outline(name: str, points: np.ndarray, height: int) -> str:
    """A line has an arrow towards `in`."""
    paths, middle = [points], points.mean(axis=0)
    if len(points) == 2:
        along = (points[1] - points[0]) / max(float(np.hypot(*(points[1] - points[0]))), 1e-6)
        inward = np.array([-along[1], along[0]])
        tip = middle + _ARROW * inward
        paths += [np.array([middle, tip, tip - 10 * inward + 7 * along, tip])]
        paths += [np.array([tip, tip - 10 * inward - 7 * along])]
    drawn = "".join("M" + " ".join(f"{x:.0f},{y:.0f}" for x, y in path) + "Z" for path in paths)
    x, y = (middle - (0, _ARROW + 8 if len(points) == 2 else 0)).clip(30, (_WIDTH - 30, height - 9))
    return f'<path d="{drawn}"/><text x="{x:.0f}" y="{y:.0f}">{escape(name)}</text>'
