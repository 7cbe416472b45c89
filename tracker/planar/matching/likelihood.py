"""The `fused` cost: roughly the log-odds that a detection continues a track.

Each residual is scaled by what the filter and the scene lead us to expect. It costs
log(1 + its square), a heavy tail, so that no single wrong edge rules a pair out. Terms of equal
weight are multiplied and share one logarithm. The weights are in constants.py.
"""

import math

from tracker.common.compiled import helper
from tracker.planar.records import Detection, Scene, Track, centre, size
from tracker.planar.scene import REFERENCE_SCORE, noise_scale_for, relative_change

# What plain overlap would match stays possible, as a last choice: it gains this much for its IoU.
SAFE_IOU, SAFE_GAIN = 0.3, 0.1
# So it does after misses for this long, with a lone box at most this far below the track's score.
SAFE_GAP_S, USUAL_DIP = 0.3, 0.15
SEARCH_SIGMAS, MOST_SEARCH_SIDES = 1.5, 2.0
POSITION_GATE = 36.0  # A pair with a greater penalty for its position is not worked out.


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
def _size_penalty(track: Track, detection: Detection, noise_scale: float, scene: Scene) -> float:
    state, fit = track.state, scene.fit
    (width, height), (new_width, new_height) = size(track.box), size(detection.box)
    variance = 0.25 * (
        state.area.variance / state.area.value**2
        + state.ratio.variance / state.ratio.value**2
        + (scene.area.measurement_noise + scene.ratio.measurement_noise) * noise_scale
    )
    resized = relative_change(new_height, height) ** 2
    resized += fit.width_share * relative_change(new_width, width) ** 2
    # A half-hidden box misleads the filter, so also compare with the track's clear views.
    taller = relative_change(new_height, track.mean_height) ** 2
    nearer = (detection.box.y2 - track.mean_foot) ** 2
    return (
        (1.0 + resized / (variance * fit.size_tail))
        * math.sqrt(1.0 + taller / (scene.height_deviation**2 * fit.mean_tail))
        * (1.0 + nearer / ((height * scene.foot_deviation) ** 2 * fit.mean_tail))
    )


@helper
def fused_gain(
    track: Track, detection: Detection, overlap: float, slack: float, scene: Scene
) -> float:
    """Over `slack` if the pair is likelier than not. `overlap` is its IoU."""
    state, area, fit = track.state, track.state.area.value, scene.fit
    scale, gain = noise_scale_for(track, detection, scene), 0.0
    variance_x = state.x.variance + area * (scene.x.measurement_noise * scale + fit.across_floor**2)
    variance_y = state.y.variance + area * (scene.y.measurement_noise * scale + fit.foot_floor**2)
    across = (centre(detection.box)[0] - centre(track.box)[0]) ** 2 / (variance_x * fit.across_tail)
    # The lower edge stands on the ground, so it says more about distance than the centre does.
    foot = (detection.box.y2 - track.box.y2) ** 2 / (variance_y * fit.foot_tail)
    position_penalty = (1.0 + across) ** 2 * (1.0 + foot)
    if position_penalty < POSITION_GATE:
        # The likelihood's determinant: a wide covariance fits everything fairly well, at a cost.
        usual = scene.x.step_variance + fit.across_floor**2
        usual *= scene.y.step_variance + fit.foot_floor**2
        shape_penalty = variance_x * variance_y / (usual * area**2)
        shape_penalty *= _size_penalty(track, detection, scale, scene)
        gain = (
            fit.prior
            + slack
            + fit.per_iou * overlap
            + fit.per_quality * (detection.quality - REFERENCE_SCORE)
            + fit.per_mean_score * (track.mean_score - scene.mean_score)
            - fit.per_duplicate * detection.overlap**2
            - fit.position_weight * math.log(position_penalty)
            - fit.shape_weight * math.log(shape_penalty)
        )
    if overlap <= SAFE_IOU:
        return gain
    as_usual = detection.overlap == 0.0 and detection.confidence > track.mean_score - USUAL_DIP
    if track.misses == 0 or (as_usual and track.missed_s <= SAFE_GAP_S):
        return max(gain, slack + SAFE_GAIN * overlap)
    return gain
