"""Objects that move about their own size or more between frames, and so overlap no earlier box.

Two boxes far apart may be anything. Three alike, evenly spaced on a line, are one object. So a new
track notes the nearest box that vanished as it appeared, and looks where that course leads.
"""

import math

from tracker.common.boxes import Box
from tracker.common.compiled import helper
from tracker.common.records import Records
from tracker.planar.records import Detection, Scene, Track, centre, same_kind, size
from tracker.planar.scene import SHORTEST_STEP_S, relative_change

FAST_STRIDE_SIDES = 0.5  # A track is fast when it moves further than this between frames.
LEAST_LEAP_SIDES, MOST_LEAP_SIDES = 0.25, 12.0
LONGEST_GAP_S = 0.3  # A fast object is looked for this long, and on at least three frames.
MOST_RESIZE = 0.7  # the relative changes of width and height together; blur stretches a fast box
# A box may be off course by a share of the way travelled, plus some sides.
OFF_COURSE_SHARE, OFF_COURSE_SIDES = 0.25, 0.4
JITTER_SIDES = 0.2  # A box nearer to the course than this is just lucky.
MOST_CHANCE = 1e-4  # of clutter lining up so well on a frame, for a track that is to be confirmed
REBOUND = 1.3  # the most by which a bounce or a kick lengthens the stride
STRIDE_SD_SHARE = 0.3  # what the filter allows for curves, as a share of the stride


@helper
def resized(a: Box, b: Box) -> float:
    (width, height), (new_width, new_height) = size(a), size(b)
    changes = abs(relative_change(new_width, width)) + abs(relative_change(new_height, height))
    return changes / MOST_RESIZE


@helper
def allow_for_speed(track: Track, step_s: float) -> None:
    """Note whether a track is fast, and widen its filter: the scene's noise is for the slow."""
    x, y = track.state.x, track.state.y
    least = FAST_STRIDE_SIDES**2 * track.state.area.value
    track.fast = (x.rate**2 + y.rate**2) * step_s**2 > least
    if track.fast:
        excess = math.sqrt(x.rate**2 + y.rate**2) - 0.5 * math.sqrt(least) / step_s
        rate_variance = (STRIDE_SD_SHARE * excess) ** 2
        for axis in (x, y):
            axis.variance += rate_variance * step_s**2
            axis.covariance += rate_variance * step_s
            axis.rate_variance += rate_variance
        track.mean_foot += y.rate * step_s


@helper
def note_origin(track: Track, detection: Detection, tracks: Records[Track]) -> None:
    """Give a new track the course from the likeliest of the `tracks` that have just been missed."""
    (x, y), area, least = centre(detection.box), track.state.area.value, math.inf
    for i in range(len(tracks)):
        origin = tracks[i]
        if origin.misses == 1 and same_kind(origin, detection):
            from_x, from_y = centre(origin.seen)
            leap = ((x - from_x) ** 2 + (y - from_y) ** 2) / area
            if LEAST_LEAP_SIDES**2 < leap < MOST_LEAP_SIDES**2:
                unlike = resized(origin.seen, detection.box)
                if unlike < 1.0 and leap * (0.2 + unlike) < least:
                    least, elapsed_s = leap * (0.2 + unlike), max(origin.unseen_s, SHORTEST_STEP_S)
                    track.leap_x, track.leap_y = (x - from_x) / elapsed_s, (y - from_y) / elapsed_s
                    track.origin_id = origin.id


@helper
def is_leaping(track: Track) -> bool:
    if track.misses > 2 and track.unplaced_s > LONGEST_GAP_S:
        return False
    return track.fast or (track.hits == 1 and (track.leap_x != 0.0 or track.leap_y != 0.0))


@helper
def course(track: Track) -> tuple[float, float]:
    """How far a leaping track should have gone since its latest detection."""
    if track.hits == 1:
        return track.leap_x * track.unseen_s, track.leap_y * track.unseen_s
    (x, y), (from_x, from_y) = centre(track.box), centre(track.seen)
    return x - from_x, y - from_y


@helper
def reach_px(track: Track) -> float:
    """How far from its latest detection a leaping track looks."""
    dx, dy = course(track)
    side = math.sqrt(track.state.area.value)
    return REBOUND * math.sqrt(dx * dx + dy * dy) + OFF_COURSE_SIDES * side


@helper
def off_course(track: Track, box: Box) -> float:
    """Below 1 where the course leads."""
    (x, y), (from_x, from_y), (dx, dy) = centre(box), centre(track.seen), course(track)
    gate_px = OFF_COURSE_SHARE * math.sqrt(dx * dx + dy * dy)
    gate_px += OFF_COURSE_SIDES * math.sqrt(track.state.area.value)
    return math.sqrt((x - from_x - dx) ** 2 + (y - from_y - dy) ** 2) / gate_px


@helper
def note_chance(track: Track, box: Box, scene: Scene) -> None:
    """How often a frame's clutter would line up as well as this unconfirmed track's boxes do."""
    (x, y), (from_x, from_y), (dx, dy) = centre(box), centre(track.seen), course(track)
    area, (width, height) = track.state.area.value, size(scene.extent)
    off = max((x - from_x - dx) ** 2 + (y - from_y - dy) ** 2, JITTER_SIDES**2 * area)
    view = max(width * height, (2.0 * MOST_LEAP_SIDES) ** 2 * area)
    track.chance = (track.chance or scene.births) * min(scene.births * math.pi * off / view, 1.0)


@helper
def leap_gain(track: Track, detection: Detection, strong: bool) -> float:
    """For a box on the course or, much less, a strong one that a bounce could have reached."""
    alike, off = 1.0 - resized(track.seen, detection.box), off_course(track, detection.box)
    if alike <= 0.0 or off < 1.0:
        return max(alike, 0.0) * (2.0 - min(off, 1.0)) * (1.0 - detection.overlap)
    if not (strong and track.id and track.hits > 2 and track.misses == 0):
        return 0.0
    (x, y), (from_x, from_y) = centre(detection.box), centre(track.seen)
    near = 1.0 - math.sqrt((x - from_x) ** 2 + (y - from_y) ** 2) / reach_px(track)
    return 0.1 * near * (alike - 0.5) if near > 0.0 else 0.0
