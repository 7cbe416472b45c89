"""The annotated picture."""

from collections.abc import Mapping

import numpy as np

from edgetrack.drawing.controls import Controls
from edgetrack.drawing.counting import draw_counts
from edgetrack.drawing.depth import draw_points, with_birds_eye
from edgetrack.drawing.status import draw_status
from edgetrack.drawing.tracks import draw_boxes, draw_traces
from edgetrack.result import Result

__all__ = ["draw"]


def draw(
    result: Result,
    speed: tuple[float, Mapping[str, float]] | None = None,
    controls: Controls | None = None,
) -> np.ndarray:
    """A copy of the frame with its tracks, and with `speed`: the FPS and the stages' times."""
    controls = controls or Controls()
    picture = result.image.copy()
    if controls.points:
        draw_points(picture, result)
    if controls.traces:
        draw_traces(picture, result)
    draw_boxes(picture, result)
    draw_counts(picture, result)
    if speed:
        draw_status(picture, len(result.tracks), *speed)
    if result.motion:
        from edgetrack.drawing.motion import with_motion

        return with_motion(picture, result, result.motion, controls.points)
    return with_birds_eye(picture, result, controls.points)
