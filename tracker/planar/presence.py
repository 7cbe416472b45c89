"""Whether an unseen object is still there: it may stand still, or have left at the image's edge."""

import math

from tracker.common.boxes import Box, corners, intersection, iou, store
from tracker.common.compiled import helper
from tracker.planar.records import Scene, Settings, Track, between, size

TOUCH_SIDES = 0.1  # a box this near to the edge touches it
LEAVING_S = 1.5  # An object is leaving if its speed would take all of it out within this long,
GONE_S = 0.15  # and is gone when it has then been missed for this long.

LEAST_STOOD_S, HOME_IOU = 2.0, 0.7  # An object stands once its box has kept its place this long.
AWAY_S = 0.5  # away from its place for this long, an object has left it
INSIDE_SHARE, SAME_SIDE_SHARE, RETURN_IOU = 0.8, 0.75, 0.5


@helper
def learn_frame(before: Box, after: Box, scene: Scene) -> None:
    """Without the frame's size, an edge shows where a box moves on but its outer side does not."""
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
    """For one edge: the predicted box's `gap` to it, and how far `inside` the last seen reached."""
    if gap > TOUCH_SIDES * math.sqrt(track.state.area.value):
        return False
    if not 0.0 < inside < speed * LEAVING_S:
        return False
    # The centre of a box that the edge cuts moves at half the object's speed.
    return track.unplaced_s > GONE_S or 2.0 * speed * track.unplaced_s > inside


@helper
def has_left(track: Track, scene: Scene) -> bool:
    """Whether a missed track was on its way out of the picture, and has had time to go."""
    frame, box, seen = scene.frame, track.box, track.seen
    across, down = track.state.x.rate, track.state.y.rate
    return (
        _crossed(track, box.x1 - frame.x1, seen.x2 - frame.x1, -across)
        or _crossed(track, frame.x2 - box.x2, frame.x2 - seen.x1, across)
        or _crossed(track, box.y1 - frame.y1, seen.y2 - frame.y1, -down)
        or _crossed(track, frame.y2 - box.y2, frame.y2 - seen.y1, down)
    )


@helper
def stands(track: Track) -> bool:
    return track.stood_s > LEAST_STOOD_S


@helper
def memory_s(track: Track, settings: Settings) -> float:
    """How much longer than usual a missed track is kept."""
    if not stands(track):
        return 0.0
    return min(track.stood_s, settings.still_memory_s)


@helper
def _part_of(box: Box, place: Box) -> bool:
    """Whether `box` could be what shows of `place` past something in front."""
    (width, height), (full_width, full_height) = size(box), size(place)
    inside = intersection(corners(box), corners(place)) > INSIDE_SHARE * width * height
    return inside and max(width / full_width, height / full_height) > SAME_SIDE_SHARE


@helper
def return_gain(track: Track, box: Box) -> float:
    """Positive if `box` shows the object at its place again, whole or in part."""
    overlap = iou(corners(track.place), corners(box))
    return overlap if overlap > RETURN_IOU or _part_of(box, track.place) else 0.0


@helper
def settle(track: Track, box: Box) -> None:
    store(track.place, corners(box))
    track.stood_s = track.away_s = 0.0


@helper
def note(track: Track, box: Box) -> None:
    """Learn from a detection whether the object is still at its place."""
    elapsed_s = track.waited_s
    if iou(corners(track.place), corners(box)) > HOME_IOU:
        track.stood_s, track.away_s = track.stood_s + elapsed_s, 0.0
        weight = elapsed_s / (track.stood_s + elapsed_s)
        store(track.place, between(corners(track.place), corners(box), weight))
        return
    track.away_s += 0.1 * elapsed_s if _part_of(box, track.place) else elapsed_s
    if track.away_s > AWAY_S or not stands(track):
        settle(track, box)


@helper
def hold(track: Track) -> None:
    """Keep a missed track at its place. A box that shrank as it was covered seemed to move."""
    if stands(track) and (track.away_s == 0.0 or track.unplaced_s > AWAY_S):
        state, place, (width, height) = track.state, track.place, size(track.place)
        state.x.value, state.y.value = place.x1 + 0.5 * width, place.y1 + 0.5 * height
        state.area.value, state.ratio.value = width * height, width / height
        state.x.rate = state.y.rate = 0.0
        track.mean_height, track.mean_foot = height, place.y2
        store(track.box, corners(place))
