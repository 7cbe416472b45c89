"""The gain of matching a track to a detection. A gain of zero or less means gated out."""

import math

from tracker.common.boxes import Box, centre, size
from tracker.common.compiled import helper
from tracker.planar.constants import COMBINED, EUCLIDEAN, IOU, Settings
from tracker.planar.kalman import measurement_noise
from tracker.planar.records import Detection, Scene, Track
from tracker.planar.scene import REFERENCE_SCORE, noise_scale_for, relative_change

CHI_SQUARE_95 = 9.4877  # for four degrees of freedom
MIN_GAIN = 1e-6  # the gain of a pair that just passes its gate

# A pair above FALLBACK_IOU can always match, as a last choice: it gains FALLBACK_GAIN times its
# IoU.
FALLBACK_IOU, FALLBACK_GAIN = 0.3, 0.1
# That also holds this long after a miss, for an isolated box at most this far below the mean score.
_FALLBACK_GAP_S, _MAX_SCORE_DROP = 0.3, 0.15
_SEARCH_SIGMAS, _MAX_SEARCH_SIDES = 1.5, 2.0
_POSITION_GATE = 36.0  # A pair with a greater position penalty is gated out early.


@helper
def same_class(track: Track, detection: Detection) -> bool:
    if track.group == detection.group:
        return True
    return track.other_group == detection.group or track.group == detection.other_group


@helper
def _distance_px(a: Box, b: Box) -> float:
    (ax, ay), (bx, by) = centre(a), centre(b)
    return math.sqrt((ax - bx) ** 2 + (ay - by) ** 2)


@helper
def mean_side_px(box: Box) -> float:
    width, height = size(box)
    return math.sqrt(width * height)


@helper
def distance_gate_px(box: Box, settings: Settings) -> float:
    if settings.distance_gate_sizes < math.inf:
        return settings.distance_gate_sizes * mean_side_px(box)
    return settings.distance_gate_px


@helper
def plain_gain(box: Box, other: Box, overlap: float, scene: Scene) -> float:
    """One minus the `iou`, `euclidean` or `combined` cost of two boxes whose IoU is `overlap`."""
    settings = scene.settings
    overlaps = overlap >= settings.iou_threshold
    if settings.cost == IOU:
        return overlap if overlaps else 0.0
    distance_px, gate_px = _distance_px(box, other), distance_gate_px(box, settings)
    if settings.cost == EUCLIDEAN:
        return 1.0 - 0.5 * distance_px / gate_px if overlaps and distance_px <= gate_px else 0.0
    if settings.cost == COMBINED and (distance_px <= gate_px or (overlaps and overlap > 0.0)):
        diagonal_px = settings.frame_diagonal_px
        if diagonal_px == math.inf:
            width, height = size(scene.extent)
            diagonal_px = math.sqrt(width * width + height * height)
        weight = settings.distance_weight
        gain = 1.0 - weight * distance_px / diagonal_px - (1 - weight) * (1 - overlap)
        return max(gain, MIN_GAIN)
    return 0.0


@helper
def mahalanobis(track: Track, detection: Detection, scene: Scene) -> float:
    """The squared distance of a detection from the filter's prediction."""
    state, (x, y), (width, height) = track.state, centre(detection.box), size(detection.box)
    noise = measurement_noise(state, 1.0, scene)
    return (
        (x - state.x.value) ** 2 / (state.x.variance + noise[0])
        + (y - state.y.value) ** 2 / (state.y.variance + noise[1])
        + (width * height - state.area.value) ** 2 / (state.area.variance + noise[2])
        + (width / height - state.ratio.value) ** 2 / (state.ratio.variance + noise[3])
    )


@helper
def direction_agreement(track: Track, detection: Detection) -> float:
    """From 0.5, when the detection lies straight ahead of the track, to -0.5 when behind."""
    x, y = centre(detection.box)
    dx, dy = x - track.past_x, y - track.past_y
    cosine = (dx * track.heading_x + dy * track.heading_y) / (math.sqrt(dx * dx + dy * dy) + 1e-9)
    return math.asin(min(max(cosine, -1.0), 1.0)) / math.pi


@helper
def reid_gain(track: Track, detection: Detection, gate_sizes: float, max_resize: float) -> float:
    """The gain for a detection of similar size near a track's last detection or its prediction."""
    box = detection.box
    nearest_px = min(_distance_px(track.last_box, box), _distance_px(track.box, box))
    (width, height), (new_width, new_height) = size(track.last_box), size(box)
    resized = abs(relative_change(new_height, height))
    resized += 0.5 * abs(relative_change(new_width, width))
    gate_px = gate_sizes * mean_side_px(track.last_box)
    return 1.0 - nearest_px / gate_px - resized / max_resize - detection.overlap


@helper
def depth_factor(track: Track, detection: Detection, settings: Settings) -> float:
    """Scales a gain down for a change of depth. It is never zero: depth alone breaks no track."""
    if track.depth_m == 0.0 or detection.depth_m == 0.0:
        return 1.0
    tolerance_m = (1.0 + 0.08 * track.depth_m) * (1.0 + track.unseen_s)
    error = min(abs(detection.depth_m - track.depth_m) / tolerance_m, 1e3) ** 2
    return 1.0 - settings.depth_weight * error / (1.0 + error)


@helper
def margins_px(track: Track, scene: Scene) -> tuple[float, float]:
    """How far outside its predicted box a track looks for detections."""
    state, area = track.state, track.state.area.value
    limit = _MAX_SEARCH_SIDES**2 * area
    variance_x = state.x.variance + scene.x.measurement_noise * area
    variance_y = state.y.variance + scene.y.measurement_noise * area
    return (
        math.sqrt(min(_SEARCH_SIGMAS**2 * variance_x, limit)),
        math.sqrt(min(_SEARCH_SIGMAS**2 * variance_y, limit)),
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
    # A partly occluded box misleads the filter, so also compare with the track's mean box.
    height_error = relative_change(new_height, track.mean_height) ** 2
    foot_error = (detection.box.y2 - track.mean_foot) ** 2
    return (
        (1.0 + resized / (variance * fit.size_tail))
        * math.sqrt(1.0 + height_error / (scene.height_deviation**2 * fit.mean_tail))
        * (1.0 + foot_error / ((height * scene.foot_deviation) ** 2 * fit.mean_tail))
    )


@helper
def fused_gain(
    track: Track, detection: Detection, overlap: float, slack: float, scene: Scene
) -> float:
    """The `fused` cost: `slack` plus roughly the log-odds that the detection continues the track.

    `overlap` is their IoU. Each residual is normalised by the filter's and the scene's variance,
    and costs log(1 + its square). That heavy tail keeps one wrong edge from ruling a pair out.
    Terms of equal weight are multiplied and share one logarithm. The weights are in constants.py.
    """
    state, area, fit = track.state, track.state.area.value, scene.fit
    scale, gain = noise_scale_for(track, detection, scene), 0.0
    variance_x = state.x.variance + area * (scene.x.measurement_noise * scale + fit.across_floor**2)
    variance_y = state.y.variance + area * (scene.y.measurement_noise * scale + fit.foot_floor**2)
    across = (centre(detection.box)[0] - centre(track.box)[0]) ** 2 / (variance_x * fit.across_tail)
    # The lower edge stands on the ground, so it says more about distance than the centre does.
    foot = (detection.box.y2 - track.box.y2) ** 2 / (variance_y * fit.foot_tail)
    position_penalty = (1.0 + across) ** 2 * (1.0 + foot)
    if position_penalty < _POSITION_GATE:
        # The likelihood's determinant term, which penalises a track with a wide covariance.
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
    if overlap <= FALLBACK_IOU:
        return gain
    typical = detection.overlap == 0.0 and detection.confidence > track.mean_score - _MAX_SCORE_DROP
    if track.misses == 0 or (typical and track.missed_s <= _FALLBACK_GAP_S):
        return max(gain, slack + FALLBACK_GAIN * overlap)
    return gain
