"""Objects that stand still. The longer one has stood, the longer its place is kept for it."""

from tracker.common.boxes import Box, corners, intersection, iou, store
from tracker.common.compiled import helper
from tracker.planar.records import Settings, Track, between, size

LEAST_STOOD_S, HOME_IOU = 2.0, 0.7  # An object stands once its box has kept its place this long.
AWAY_S = 0.5  # away from its place for this long, an object has left it
INSIDE_SHARE, SAME_SIDE_SHARE, RETURN_IOU = 0.8, 0.75, 0.5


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
