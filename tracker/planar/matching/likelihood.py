"""The `fused` cost: roughly the log-odds that a detection continues a track.

Each residual is scaled by what the filter and the scene lead us to expect, and has heavy tails, so
that no single wrong edge rules a pair out. The weights were fitted along with those in scene.py.
"""

import math

from tracker.compiled import helper
from tracker.planar.records import Record, centre, size
from tracker.planar.scene import REFERENCE_SCORE, relative_change

PRIOR, PER_IOU, PER_QUALITY, PER_USUAL_SCORE = 7.1, 3.2, 3.4, 3.3
PER_SECOND_UNSEEN, HIDDEN_IF_ERRATIC, PER_DUPLICATE, PER_VAGUENESS = 0.37, 0.58, 2.3, 0.83
# For each residual: its weight, its tails' width, and the least deviation in box sides.
ACROSS, ACROSS_TAIL, ACROSS_FLOOR = 2.9, 3.9, 0.16
FOOT, FOOT_TAIL, FOOT_FLOOR = 1.5, 1.9, 0.089
SIZE, SIZE_TAIL, SIZE_FLOOR, WIDTH_SHARE = 0.69, 5.3, 0.047, 0.39
USUAL_HEIGHT, USUAL_FOOT, USUAL_TAIL = 0.26, 0.59, 2.9
HOPELESS = -2.0
SAFE_IOU = 0.3  # What plain overlap would match stays possible, as a last choice.
REACH_DEVIATIONS, MOST_REACH_SIDES = 2.5, 2.0


@helper
def margins_px(track: Record, scene: Record) -> tuple[float, float]:
    """How far outside its predicted box a track looks for detections."""
    state, area = track.state, track.state.area.value
    most = MOST_REACH_SIDES**2 * area
    return (
        math.sqrt(min(REACH_DEVIATIONS**2 * (state.x.variance + scene.x.error * area), most)),
        math.sqrt(min(REACH_DEVIATIONS**2 * (state.y.variance + scene.y.error * area), most)),
    )


@helper
def _looks_gain(track: Record, detection: Record, scene: Record) -> float:
    """The terms for size and score."""
    state, (width, height), (new_width, new_height) = (
        track.state,
        size(track.box),
        size(detection.box),
    )
    variance = SIZE_FLOOR**2 + 0.25 * (
        state.area.variance / state.area.value**2
        + state.ratio.variance / state.ratio.value**2
        + (scene.area.error + scene.ratio.error) * detection.doubt
    )
    resized = (
        relative_change(new_height, height) ** 2
        + WIDTH_SHARE * relative_change(new_width, width) ** 2
    )
    # A half-hidden box misleads the filter, so also compare with the track's clear views.
    taller = relative_change(new_height, track.usual_height) / scene.height_spread
    nearer = (detection.box.y2 - track.usual_foot) / (height * scene.foot_spread)
    return (
        PER_QUALITY * (detection.quality - REFERENCE_SCORE)
        - PER_DUPLICATE * detection.overlap**2
        - SIZE * math.log(1.0 + resized / (variance * SIZE_TAIL))
        - USUAL_HEIGHT * math.log(1.0 + taller**2 / USUAL_TAIL)
        - USUAL_FOOT * math.log(1.0 + nearer**2 / USUAL_TAIL)
    )


@helper
def fused_gain(track: Record, detection: Record, overlap: float, scene: Record) -> float:
    """Positive if the pair is likelier than not. `overlap` is its IoU."""
    state, per_area = track.state, 1.0 / track.state.area.value
    variance_x = state.x.variance * per_area + scene.x.error * detection.doubt + ACROSS_FLOOR**2
    variance_y = state.y.variance * per_area + scene.y.error * detection.doubt + FOOT_FLOOR**2
    across = (centre(detection.box)[0] - centre(track.box)[0]) ** 2 * per_area
    # The lower edge stands on the ground, so it says more about distance than the centre does.
    foot = (detection.box.y2 - track.box.y2) ** 2 * per_area
    gain = (
        PRIOR
        + PER_IOU * overlap
        + PER_USUAL_SCORE * (track.usual_score - scene.usual_score)
        - PER_SECOND_UNSEEN * min(track.missed_s, 2.0)
        + HIDDEN_IF_ERRATIC * scene.erratic * (track.misses > 0)
        - ACROSS * math.log(1.0 + across / (variance_x * ACROSS_TAIL))
        - FOOT * math.log(1.0 + foot / (variance_y * FOOT_TAIL))
    )
    if gain > HOPELESS:
        # A vague prediction fits everything fairly well, and must pay for that.
        usual = (scene.x.step_square + ACROSS_FLOOR**2) * (scene.y.step_square + FOOT_FLOOR**2)
        gain -= PER_VAGUENESS * math.log(variance_x * variance_y / usual)
        gain += _looks_gain(track, detection, scene)
    return max(gain, 0.1 * overlap) if track.misses == 0 and overlap > SAFE_IOU else gain
