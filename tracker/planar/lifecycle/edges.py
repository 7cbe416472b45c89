"""Objects that leave at the picture's edge. Whoever enters there next is someone else."""

import math

from tracker.common.boxes import Box
from tracker.common.compiled import helper
from tracker.planar.records import Scene, Track

TOUCH_SIDES = 0.1  # a box this near to the edge touches it
LEAVING_S = 1.5  # An object is leaving if its speed would take all of it out within this long,
GONE_S = 0.15  # and is gone when it has then been missed for this long.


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
