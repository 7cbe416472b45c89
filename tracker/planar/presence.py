"""Whether a missed object is still there: it may be stationary, or have left the image."""

import math

from tracker.common.boxes import Box, corners, interpolate, intersection, iou, size, store
from tracker.common.compiled import helper
from tracker.planar.constants import Settings
from tracker.planar.records import Scene, Track

_TOUCH_SIDES = 0.1  # a box this near to the edge touches it
_LEAVING_S = 1.5  # An object is leaving if its speed would take all of it out of view in this time.
_GONE_S = 0.15  # A leaving object has left once it has been missed for this long.

# An object is stationary once its box has stayed within this IoU for this long.
_MIN_STATIONARY_S, _STATIONARY_IOU = 2.0, 0.7
_AWAY_S = 0.5  # After this long away from its resting box, it is no longer stationary.
_INSIDE_SHARE, _SAME_SIDE_SHARE, RETURN_IOU = 0.8, 0.75, 0.5


@helper
def infer_image_edges(before: Box, after: Box, scene: Scene) -> None:
    """Infer the image's right and bottom edges from boxes that they clip as the object moves."""
    frame, extent, tolerance = scene.frame, scene.extent, 1e-3 * (after.y2 - after.y1)
    if extent.x2 > frame.x2 + tolerance:
        frame.x2 = math.inf
    if extent.y2 > frame.y2 + tolerance:
        frame.y2 = math.inf
    if min(before.x2, after.x2) >= extent.x2 - tolerance and after.x1 > before.x1 + tolerance:
        frame.x2 = extent.x2
    if min(before.y2, after.y2) >= extent.y2 - tolerance and after.y1 > before.y1 + tolerance:
        frame.y2 = extent.y2


@helper
def _crossed(track: Track, gap: float, inside: float, speed: float) -> bool:
    """Whether a track has crossed one edge of the image, moving towards it at `speed`.

    `gap` is the predicted box's distance to it, and `inside` that of the last detection's far side.
    """
    if gap > _TOUCH_SIDES * math.sqrt(track.state.area.value):
        return False
    if not 0.0 < inside < speed * _LEAVING_S:
        return False
    # The centre of a box that the edge cuts moves at half the object's speed.
    return track.since_box_s > _GONE_S or 2.0 * speed * track.since_box_s > inside


@helper
def has_left(track: Track, scene: Scene) -> bool:
    """Whether a missed track was on its way out of the picture, and has had time to go."""
    frame, box, last_box = scene.frame, track.box, track.last_box
    across, down = track.state.x.rate, track.state.y.rate
    return (
        _crossed(track, box.x1 - frame.x1, last_box.x2 - frame.x1, -across)
        or _crossed(track, frame.x2 - box.x2, frame.x2 - last_box.x1, across)
        or _crossed(track, box.y1 - frame.y1, last_box.y2 - frame.y1, -down)
        or _crossed(track, frame.y2 - box.y2, frame.y2 - last_box.y1, down)
    )


@helper
def is_at_rest(track: Track) -> bool:
    return track.at_rest_s > _MIN_STATIONARY_S


@helper
def extra_age_s(track: Track, settings: Settings) -> float:
    """How much longer than usual a missed track is kept."""
    if not is_at_rest(track):
        return 0.0
    return min(track.at_rest_s, settings.still_memory_s)


@helper
def _part_of(box: Box, rest_box: Box) -> bool:
    """Whether `box` could be the visible part of a partly occluded `rest_box`."""
    (width, height), (full_width, full_height) = size(box), size(rest_box)
    inside = intersection(corners(box), corners(rest_box)) > _INSIDE_SHARE * width * height
    return inside and max(width / full_width, height / full_height) > _SAME_SIDE_SHARE


@helper
def return_gain(track: Track, box: Box) -> float:
    """Positive if `box` shows the object at its resting box again, whole or in part."""
    overlap = iou(corners(track.rest_box), corners(box))
    return overlap if overlap > RETURN_IOU or _part_of(box, track.rest_box) else 0.0


@helper
def reset_rest_box(track: Track, box: Box) -> None:
    store(track.rest_box, corners(box))
    track.at_rest_s = track.away_s = 0.0


@helper
def update_rest_box(track: Track, box: Box) -> None:
    """Update from a detection how long the object has been stationary, and where."""
    elapsed_s = track.since_search_s
    if iou(corners(track.rest_box), corners(box)) > _STATIONARY_IOU:
        track.at_rest_s, track.away_s = track.at_rest_s + elapsed_s, 0.0
        weight = elapsed_s / (track.at_rest_s + elapsed_s)
        store(track.rest_box, interpolate(corners(track.rest_box), corners(box), weight))
        return
    track.away_s += 0.1 * elapsed_s if _part_of(box, track.rest_box) else elapsed_s
    if track.away_s > _AWAY_S or not is_at_rest(track):
        reset_rest_box(track, box)


@helper
def pin_to_rest_box(track: Track) -> None:
    """Pin a missed track to its resting box: gradual occlusion gives it a false velocity."""
    if is_at_rest(track) and (track.away_s == 0.0 or track.since_box_s > _AWAY_S):
        state, rest_box, (width, height) = track.state, track.rest_box, size(track.rest_box)
        state.x.value, state.y.value = rest_box.x1 + 0.5 * width, rest_box.y1 + 0.5 * height
        state.area.value, state.ratio.value = width * height, width / height
        state.x.rate = state.y.rate = 0.0
        track.mean_height, track.mean_foot = height, rest_box.y2
        store(track.box, corners(rest_box))
