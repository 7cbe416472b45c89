"""The bar with the frame rate and each stage's time."""

from collections.abc import Mapping

import numpy as np

from edgetrack.drawing.colours import MUTED, WHITE
from edgetrack.drawing.text import darken, put_text, text_size, unit

_SHORT_NAMES = {"preprocess": "pre", "postprocess": "post", "camera_motion": "motion"}


def bar_height(picture: np.ndarray) -> int:
    return round(27 * unit(picture))


def draw_status(picture: np.ndarray, tracks: int, fps: float, stages: Mapping[str, float]) -> None:
    scale = unit(picture)
    pad, bar = round(9 * scale), bar_height(picture)
    darken(picture, 0, 0, picture.shape[1], bar)
    rate = f"{fps:.0f} FPS   " if fps else ""
    headline = f"{rate}{tracks} track{'' if tracks == 1 else 's'}"
    put_text(picture, headline, pad, bar - pad, WHITE, 1.15 * scale)
    if not stages:
        return
    times = "   ".join(f"{_SHORT_NAMES.get(name, name)} {ms:.1f}" for name, ms in stages.items())
    times += " ms"
    left = round(185 * scale)
    room = picture.shape[1] - left - pad
    size = scale * min(0.95, room / text_size(times, scale)[0])
    if size > 0.4:
        put_text(picture, times, left, bar - pad, MUTED, size)
