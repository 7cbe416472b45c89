"""The `fused` cost: roughly the log-odds that a detection continues a track.

Each residual is scaled by what the filter and the scene lead us to expect. It costs
log(1 + its square), a heavy tail, so that no single wrong edge rules a pair out. Terms of equal
weight are multiplied and share one logarithm. The weights were fitted with those in scene.py.
"""

import math

from tracker.common.compiled import helper
from tracker.planar.records import Detection, Scene, Track, centre, size
from tracker.planar.scene import REFERENCE_SCORE, relative_change

PRIOR, PER_IOU, PER_QUALITY, PER_MEAN_SCORE = 7.1, 3.6, 3.1, 3.9
PER_SECOND_UNSEEN, HIDDEN_PER_DECORRELATION, PER_DUPLICATE = 0.26, 0.22, 2.6
POSITION_WEIGHT, SHAPE_WEIGHT, WIDTH_SHARE = 1.7, 0.73, 0.24
# For each residual: the least deviation to expect, in box sides, and where its tail begins.
ACROSS_FLOOR, ACROSS_TAIL = 0.19, 4.4
FOOT_FLOOR, FOOT_TAIL = 0.068, 2.6
SIZE_FLOOR, SIZE_TAIL, MEAN_TAIL = 0.046, 4.4, 3.3
SAFE_IOU = 0.3  # What plain overlap would match stays possible, as a last choice.
SEARCH_SIGMAS, MOST_SEARCH_SIDES = 1.5, 2.0
POSITION_GATE = math.exp((PRIOR - 1.0) / POSITION_WEIGHT)


@helper
def margins_px(track: Track, scene: Scene) -> tuple[float, float]:
    """How far outside its predicted box a track looks for detections."""
    state, area = track.state, track.state.area.value
    most = MOST_SEARCH_SIDES**2 * area
    variance_x = state.x.variance + scene.x.measurement_noise * area
    variance_y = state.y.variance + scene.y.measurement_noise * area
    return (
        math.sqrt(min(SEARCH_SIGMAS**2 * variance_x, most)),
        math.sqrt(min(SEARCH_SIGMAS**2 * variance_y, most)),
    )


@helper
def _variances(track: Track, detection: Detection, scene: Scene) -> tuple[float, float]:
    """Of the residuals across and at the foot, in square pixels."""
    state, area = track.state, track.state.area.value
    scale = detection.noise_scale
    return (
        state.x.variance + area * (scene.x.measurement_noise * scale + ACROSS_FLOOR**2),
        state.y.variance + area * (scene.y.measurement_noise * scale + FOOT_FLOOR**2),
    )


@helper
def _position_penalty(track: Track, detection: Detection, scene: Scene) -> float:
    variance_x, variance_y = _variances(track, detection, scene)
    across = (centre(detection.box)[0] - centre(track.box)[0]) ** 2 / (variance_x * ACROSS_TAIL)
    # The lower edge stands on the ground, so it says more about distance than the centre does.
    foot = (detection.box.y2 - track.box.y2) ** 2 / (variance_y * FOOT_TAIL)
    return (1.0 + across) ** 2 * (1.0 + foot)


@helper
def _covariance_penalty(track: Track, detection: Detection, scene: Scene) -> float:
    """The likelihood's determinant: a wide covariance fits everything fairly well, at a cost."""
    variance_x, variance_y = _variances(track, detection, scene)
    usual = (scene.x.step_variance + ACROSS_FLOOR**2) * (scene.y.step_variance + FOOT_FLOOR**2)
    return variance_x * variance_y / (usual * track.state.area.value**2)


@helper
def _size_penalty(track: Track, detection: Detection, scene: Scene) -> float:
    state = track.state
    (width, height), (new_width, new_height) = size(track.box), size(detection.box)
    variance = SIZE_FLOOR**2 + 0.25 * (
        state.area.variance / state.area.value**2
        + state.ratio.variance / state.ratio.value**2
        + (scene.area.measurement_noise + scene.ratio.measurement_noise) * detection.noise_scale
    )
    resized = relative_change(new_height, height) ** 2
    resized += WIDTH_SHARE * relative_change(new_width, width) ** 2
    # A half-hidden box misleads the filter, so also compare with the track's clear views.
    taller = relative_change(new_height, track.mean_height) / scene.height_deviation
    nearer = (detection.box.y2 - track.mean_foot) / (height * scene.foot_deviation)
    return (
        (1.0 + resized / (variance * SIZE_TAIL))
        * math.sqrt(1.0 + taller**2 / MEAN_TAIL)
        * (1.0 + nearer**2 / MEAN_TAIL)
    )


@helper
def fused_gain(track: Track, detection: Detection, overlap: float, scene: Scene) -> float:
    """Positive if the pair is likelier than not. `overlap` is its IoU."""
    position_penalty, gain = _position_penalty(track, detection, scene), 0.0
    if position_penalty < POSITION_GATE:
        shape_penalty = _size_penalty(track, detection, scene)
        shape_penalty *= _covariance_penalty(track, detection, scene)
        gain = (
            PRIOR
            + PER_IOU * overlap
            + PER_QUALITY * (detection.quality - REFERENCE_SCORE)
            + PER_MEAN_SCORE * (track.mean_score - scene.mean_score)
            + HIDDEN_PER_DECORRELATION * scene.decorrelation * (track.misses > 0)
            - PER_SECOND_UNSEEN * min(track.missed_s, 2.0)
            - PER_DUPLICATE * detection.overlap**2
            - POSITION_WEIGHT * math.log(position_penalty)
            - SHAPE_WEIGHT * math.log(shape_penalty)
        )
    return max(gain, 0.1 * overlap) if track.misses == 0 and overlap > SAFE_IOU else gain
