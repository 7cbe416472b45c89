"""The annotated picture."""

from collections.abc import Mapping

import numpy as np

from edgetrack.drawing.layers import (
    bar_height,
    clean_picture,
    draw_boxes,
    draw_counts,
    draw_forecasts,
    draw_regions,
    draw_shapes,
    draw_status,
    draw_traces,
    label_tracks,
)
from edgetrack.drawing.lidar import draw_points, with_birds_eye
from edgetrack.drawing.site_map import with_map
from edgetrack.drawing.text import Labels
from edgetrack.errors import InputError, suggestion
from edgetrack.result import Result
from edgetrack.settings.model import DrawSettings

__all__ = ["clean_picture", "draw"]

_LAYERS = DrawSettings().model_dump()


def draw(
    result: Result,
    speed: tuple[float, Mapping[str, float]] | None = None,
    layers: Mapping[str, bool] | None = None,
) -> np.ndarray:
    """A copy of the frame with its tracks, and with `speed`: the FPS and the stages' times.

    `layers` switches layers on or off, over the result's own `draw` settings.
    """
    shown = {**_LAYERS, **result.layers, **(layers or {})}
    for name in shown.keys() - _LAYERS.keys():
        raise InputError(f"The picture has no layer '{name}'. {suggestion(name, _LAYERS)}")
    picture, status = clean_picture(result), speed if shown["status"] else None
    labels = Labels(picture, top=bar_height(picture) if status else 0)
    if shown["regions"]:
        draw_regions(picture, result.regions)
    if shown["points"]:
        draw_points(picture, result)
    if shown["shapes"]:
        draw_shapes(picture, result)
    if shown["traces"]:
        draw_traces(picture, result)
    if shown["forecasts"]:
        draw_forecasts(picture, result)
    if shown["boxes"]:
        draw_boxes(picture, result)
    if shown["counts"] and result.counts:
        draw_counts(picture, result.counts, labels)
    if shown["labels"]:
        label_tracks(picture, result, labels)
    labels.draw()
    if status:
        draw_status(picture, len(result.tracks), *status)
    if result.motion:
        from edgetrack.drawing.lidar import with_motion

        return with_motion(picture, result, result.motion, shown["points"])
    picture = with_birds_eye(picture, result, shown["points"])
    return (
        with_map(picture, result.site, result.source) if result.site and shown["map"] else picture
    )
