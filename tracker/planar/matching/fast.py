"""Objects that move about their own size or more between frames, and so overlap no earlier box.

Two distant boxes may be unrelated, but three similar boxes evenly spaced on a line are one object.
So a new track takes a trial velocity from the nearest track that was missed as it appeared, and
searches along that course.
"""

import math

from tracker.common.boxes import Box, centre, size
from tracker.common.compiled import helper
from tracker.common.records import Records
from tracker.planar.matching.costs import same_class
from tracker.planar.records import Detection, Scene, Track
from tracker.planar.scene import SHORTEST_STEP_S, relative_change

_FAST_STEP_SIDES = 0.5  # A track is fast when it moves further than this between frames.
_MIN_JUMP_SIDES, _MAX_JUMP_SIDES = 0.25, 12.0
_MAX_GAP_S = 0.3  # A fast object is looked for this long, and on at least three frames.
_MAX_RESIZE = 0.7  # the sum of the relative changes of width and height; blur stretches boxes
# The gate around the course: a share of the distance travelled, plus some box sides.
_OFF_COURSE_SHARE, _OFF_COURSE_SIDES = 0.25, 0.4
_JITTER_SIDES = 0.2  # Distances from the course below this are within the detector's noise.
MAX_FALSE_PROBABILITY = 1e-4  # A fast track that is likelier to be false is not confirmed.
_MAX_SPEED_UP = 1.3  # the largest factor by which a bounce or a kick increases the speed
_STEP_SD_SHARE = 0.3  # process noise for curves, as a share of the displacement per frame


@helper
def size_change(a: Box, b: Box) -> float:
    """The change of size between two boxes. Above 1, they are different objects."""
    (width, height), (new_width, new_height) = size(a), size(b)
    changes = abs(relative_change(new_width, width)) + abs(relative_change(new_height, height))
    return changes / _MAX_RESIZE


@helper
def add_speed_noise(track: Track, step_s: float) -> None:
    """Set `track.fast`, and add process noise if so: the scene's noise suits slow objects."""
    x, y = track.state.x, track.state.y
    least = _FAST_STEP_SIDES**2 * track.state.area.value
    track.fast = (x.rate**2 + y.rate**2) * step_s**2 > least
    if track.fast:
        excess = math.sqrt(x.rate**2 + y.rate**2) - 0.5 * math.sqrt(least) / step_s
        rate_variance = (_STEP_SD_SHARE * excess) ** 2
        for axis in (x, y):
            axis.variance += rate_variance * step_s**2
            axis.covariance += rate_variance * step_s
            axis.rate_variance += rate_variance
        track.mean_foot += y.rate * step_s


@helper
def guess_velocity(track: Track, detection: Detection, tracks: Records[Track]) -> None:
    """Give a new track a trial velocity from the likeliest of the `tracks` just missed."""
    (x, y), area, least = centre(detection.box), track.state.area.value, math.inf
    for i in range(len(tracks)):
        origin = tracks[i]
        if origin.misses == 1 and same_class(origin, detection):
            from_x, from_y = centre(origin.last_box)
            jump = ((x - from_x) ** 2 + (y - from_y) ** 2) / area
            if _MIN_JUMP_SIDES**2 < jump < _MAX_JUMP_SIDES**2:
                size_error = size_change(origin.last_box, detection.box)
                if size_error < 1.0 and jump * (0.2 + size_error) < least:
                    least = jump * (0.2 + size_error)
                    elapsed_s = max(origin.unseen_s, SHORTEST_STEP_S)
                    track.jump_vx = (x - from_x) / elapsed_s
                    track.jump_vy = (y - from_y) / elapsed_s
                    track.origin_id = origin.id


@helper
def is_jumping(track: Track) -> bool:
    if track.misses > 2 and track.since_box_s > _MAX_GAP_S:
        return False
    return track.fast or (track.hits == 1 and (track.jump_vx != 0.0 or track.jump_vy != 0.0))


@helper
def course(track: Track) -> tuple[float, float]:
    """The expected displacement of a jumping track since its latest detection."""
    if track.hits == 1:
        return track.jump_vx * track.unseen_s, track.jump_vy * track.unseen_s
    (x, y), (from_x, from_y) = centre(track.box), centre(track.last_box)
    return x - from_x, y - from_y


@helper
def search_radius_px(track: Track) -> float:
    """The search radius of a jumping track, around its latest detection."""
    dx, dy = course(track)
    side = math.sqrt(track.state.area.value)
    return _MAX_SPEED_UP * math.sqrt(dx * dx + dy * dy) + _OFF_COURSE_SIDES * side


@helper
def off_course(track: Track, box: Box) -> float:
    """The box's distance from the expected position, as a share of the gate."""
    (x, y), (from_x, from_y), (dx, dy) = centre(box), centre(track.last_box), course(track)
    gate_px = _OFF_COURSE_SHARE * math.sqrt(dx * dx + dy * dy)
    gate_px += _OFF_COURSE_SIDES * math.sqrt(track.state.area.value)
    return math.sqrt((x - from_x - dx) ** 2 + (y - from_y - dy) ** 2) / gate_px


@helper
def update_false_probability(track: Track, box: Box, scene: Scene) -> None:
    """Update the probability that this track is false: that clutter would line up this well."""
    (x, y), (from_x, from_y), (dx, dy) = centre(box), centre(track.last_box), course(track)
    area, (width, height) = track.state.area.value, size(scene.extent)
    off = max((x - from_x - dx) ** 2 + (y - from_y - dy) ** 2, _JITTER_SIDES**2 * area)
    view = max(width * height, (2.0 * _MAX_JUMP_SIDES) ** 2 * area)
    coincidence = min(scene.births * math.pi * off / view, 1.0)
    track.false_probability = (track.false_probability or scene.births) * coincidence


@helper
def jump_gain(track: Track, detection: Detection, strong: bool) -> float:
    """The gain for a box on the course. A strong box within reach of a bounce gains a little."""
    similarity = 1.0 - size_change(track.last_box, detection.box)
    off = off_course(track, detection.box)
    if similarity <= 0.0 or off < 1.0:
        return max(similarity, 0.0) * (2.0 - min(off, 1.0)) * (1.0 - detection.overlap)
    if not (strong and track.id and track.hits > 2 and track.misses == 0):
        return 0.0
    (x, y), (from_x, from_y) = centre(detection.box), centre(track.last_box)
    near = 1.0 - math.sqrt((x - from_x) ** 2 + (y - from_y) ** 2) / search_radius_px(track)
    return 0.1 * near * (similarity - 0.5) if near > 0.0 else 0.0
