"""Prediction, camera motion compensation, and correction by the matched detections."""

import math

import numpy as np

from tracker.common.boxes import Box, centre, corners, interpolate, size, store
from tracker.common.compiled import helper, part
from tracker.common.records import Records
from tracker.common.rows import LONGEST_STEP_S
from tracker.planar import kalman, presence
from tracker.planar.constants import ADAPTIVE, CLASSIC, FUSED, NO_FILTER, Settings
from tracker.planar.kalman import MAX_COORDINATE_PX, MIN_SIZE_PX
from tracker.planar.matching import fast
from tracker.planar.records import RETIRED, Detection, PerAxis, Scene, State, Track
from tracker.planar.scene import SHORTEST_STEP_S, noise_scale_for, set_noise, update_statistics

_MAX_RERUN = 300  # frames
_HEADING_FRAMES = 3


@helper
def start(track: Track, detection: Detection, scene: Scene) -> None:
    """Begin a track's filter at a detection, at rest."""
    state, box, measured = track.state, detection.box, kalman.measure(detection.box)
    kalman.initialise(state, measured, detection.noise_scale, scene)
    track.streak, track.has_speed = 0, False
    track.window_x, track.window_y, track.window_s = measured[0], measured[1], 0.0
    track.mean_height, track.mean_foot = size(box)[1], box.y2
    track.mean_ratio, track.mean_score = measured[3], detection.confidence
    track.last_state = state
    store(track.box, corners(box))
    store(track.last_box, corners(box))
    presence.reset_rest_box(track, box)
    track.past_x, track.past_y = track.born_x, track.born_y = centre(box)
    track.jump_vx = track.jump_vy = track.false_probability = 0.0
    track.origin_id, track.skipped, track.fast = 0, 0, False
    track.heading_x = track.heading_y = track.past_s = track.unseen_s = 0.0
    track.since_search_s = scene.since_update_s


@helper
def _warp_point(warp: np.ndarray, x: float, y: float) -> tuple[float, float]:
    return (
        warp[0, 0] * x + warp[0, 1] * y + warp[0, 2],
        warp[1, 0] * x + warp[1, 1] * y + warp[1, 2],
    )


@helper
def _warp_state(state: State, warp: np.ndarray, zoom: float) -> None:
    x, y = state.x, state.y
    x.value, y.value = _warp_point(warp, x.value, y.value)
    x.rate, y.rate = (
        warp[0, 0] * x.rate + warp[0, 1] * y.rate,
        warp[1, 0] * x.rate + warp[1, 1] * y.rate,
    )
    state.area.value = min(max(state.area.value * zoom**2, MIN_SIZE_PX**2), MAX_COORDINATE_PX**2)
    state.area.rate *= zoom**2


@helper
def _warp_box(box: Box, warp: np.ndarray, zoom: float) -> None:
    (x, y), (width, height) = centre(box), size(box)
    x, y = _warp_point(warp, x, y)
    half_width = 0.5 * min(max(width * zoom, 1e-3), MAX_COORDINATE_PX)
    half_height = 0.5 * min(max(height * zoom, 1e-3), MAX_COORDINATE_PX)
    store(box, (x - half_width, y - half_height, x + half_width, y + half_height))


@helper
def _warp_track(track: Track, warp: np.ndarray, zoom: float) -> None:
    if max(abs(track.state.x.value), abs(track.state.y.value)) > MAX_COORDINATE_PX:
        return
    track.mean_foot = _warp_point(warp, track.state.x.value, track.mean_foot)[1]
    track.mean_height = min(max(track.mean_height * zoom, MIN_SIZE_PX), MAX_COORDINATE_PX)
    track.window_x, track.window_y = _warp_point(warp, track.window_x, track.window_y)
    _warp_state(track.state, warp, zoom)
    _warp_state(track.last_state, warp, zoom)
    _warp_box(track.last_box, warp, zoom)
    _warp_box(track.rest_box, warp, zoom)
    track.born_x, track.born_y = _warp_point(warp, track.born_x, track.born_y)
    track.past_x, track.past_y = _warp_point(warp, track.past_x, track.past_y)


@part
def predict(tracks: Records[Track], step_s: float, warp: np.ndarray, scene: Scene) -> None:
    """Predict every track `step_s` ahead, then apply the camera's motion."""
    fit, settings = scene.fit, scene.settings
    scene.since_update_s += step_s
    # A longer prediction would be meaningless, and could overflow.
    elapsed_s, step_s = step_s, min(step_s, LONGEST_STEP_S)
    zoom, usable = 1.0, len(warp) > 0
    if usable:
        zoom = math.sqrt(max(warp[0, 0] * warp[1, 1] - warp[0, 1] * warp[1, 0], 0.0))
        stretch = abs(warp[0, 0]) + abs(warp[0, 1]) + abs(warp[1, 0]) + abs(warp[1, 1])
        shift = abs(warp[0, 2]) + abs(warp[1, 2])
        usable = zoom > 0.1 and stretch < 30.0 and shift < MAX_COORDINATE_PX
        scene.dropped_warps += not usable
    set_noise(scene)
    speed_kept = 1.0
    if settings.motion == ADAPTIVE:
        speed_kept = math.exp(-fit.hidden_damping * scene.decorrelation * step_s)
    for i in range(len(tracks)):
        track, state = tracks[i], tracks[i].state
        resting = track.status == RETIRED and presence.is_at_rest(track)
        if settings.motion != NO_FILTER and not resting:
            if track.misses and settings.motion != CLASSIC:
                state.area.rate = 0.0
            kalman.advance(state, step_s, scene)
            if settings.motion == ADAPTIVE and settings.cost == FUSED:
                fast.add_speed_noise(track, step_s)
            if track.misses:
                state.x.rate *= speed_kept
                state.y.rate *= speed_kept
        if usable:
            _warp_track(track, warp, zoom)
        store(track.box, kalman.box_of(track.state))
        track.unseen_s += step_s
        track.window_s += step_s
        track.since_box_s += elapsed_s
        track.since_search_s += elapsed_s
        track.detection = track.row = -1
        track.skipped += 1
        track.unobserved = False


@helper
def _rerun_gap(track: Track, box: Box, scene: Scene) -> None:
    """Redo the missed frames as if the object had been seen moving straight to `box`."""
    track.state = track.last_state
    steps = min(track.misses, _MAX_RERUN) + 1
    before, after = kalman.measure(track.last_box), kalman.measure(box)
    for step in range(1, steps + 1):
        kalman.advance(track.state, min(track.unseen_s, LONGEST_STEP_S) / steps, scene)
        if step < steps:
            noise = kalman.measurement_noise(track.state, 1.0, scene)
            kalman.correct(track.state, interpolate(before, after, step / steps), noise)


@helper
def _update_heading(track: Track, box: Box, settings: Settings) -> None:
    """Update the direction of travel, measured over enough frames to average out jitter."""
    track.past_s += track.unseen_s
    if track.past_s * settings.frame_rate > _HEADING_FRAMES - 0.5:
        x, y = centre(box)
        dx, dy = x - track.past_x, y - track.past_y
        length = math.sqrt(dx * dx + dy * dy) + 1e-9
        track.heading_x, track.heading_y = dx / length, dy / length
        track.past_x, track.past_y, track.past_s = x, y, 0.0


@helper
def _has_jumped(track: Track, detection: Detection) -> bool:
    """Whether the match shows a velocity that the filter would take too long to reach."""
    if not fast.is_jumping(track):
        return False
    on_course = fast.off_course(track, detection.box) < 1.0
    if track.hits > 1:
        return not on_course and track.misses == 0
    # A short jump must explain the box better than standing still does.
    (x, y), (from_x, from_y) = centre(detection.box), centre(track.last_box)
    dx, dy = fast.course(track)
    return on_course and (x - from_x) * dx + (y - from_y) * dy > 0.7 * (dx * dx + dy * dy)


@helper
def _restart_filter(track: Track, measured: PerAxis, scene: Scene) -> None:
    """Restart the filter with the velocity between the last two detections."""
    (x, y), elapsed_s = centre(track.last_box), max(track.unseen_s, SHORTEST_STEP_S)
    kalman.initialise(track.state, measured, 1.0, scene)
    track.state.x.rate = (measured[0] - x) / elapsed_s
    track.state.y.rate = (measured[1] - y) / elapsed_s


@part
def correct(tracks: Records[Track], found: Records[Detection], scene: Scene) -> None:
    """Correct each matched track with its detection."""
    fit, settings = scene.fit, scene.settings
    adaptive = settings.motion == ADAPTIVE
    # The filter is tuned for prediction. With little jitter, the detection is the better box to
    # report.
    jitter = max(-scene.x.step_autocovariance, 0.0)
    detection_share = adaptive * fit.towards_detection_share / (1.0 + jitter / fit.jitter_scale)
    for i in range(len(tracks)):
        track = tracks[i]
        if track.detection < 0:
            continue
        detection, state = found[track.detection], track.state
        measured = kalman.measure(detection.box)
        if adaptive:
            detection.noise_scale = noise_scale_for(track, detection, scene)
        if settings.still_memory_s:
            presence.update_rest_box(track, detection.box)
        if settings.end_at_edges and not scene.knows_size:
            presence.infer_image_edges(track.last_box, detection.box, scene)
        jumped = adaptive and _has_jumped(track, detection)
        if track.id == 0 and (jumped or track.fast or track.false_probability):
            fast.update_false_probability(track, detection.box, scene)
        if jumped or track.fast:
            track.fast, detection.noise_scale = True, 1.0
        if adaptive or settings.cost == FUSED:
            update_statistics(track, detection, kalman.measure(track.last_box), measured, scene)
        if jumped:
            _restart_filter(track, measured, scene)
        elif settings.motion == NO_FILTER:
            elapsed_s = max(track.unseen_s, SHORTEST_STEP_S)
            state.x.rate = (measured[0] - state.x.value) / elapsed_s
            state.y.rate = (measured[1] - state.y.value) / elapsed_s
            state.x.value, state.y.value, state.area.value, state.ratio.value = measured
        else:
            if settings.rerun_gap and track.misses:
                _rerun_gap(track, detection.box, scene)
            scale = detection.noise_scale if adaptive else 1.0
            if settings.score_noise:
                scale *= max(1.0 - detection.confidence, 0.01)
            noise = kalman.measurement_noise(state, scale, scene)
            if adaptive:
                kalman.inflate_on_manoeuvre(state.x, measured[0], noise[0], track.unseen_s, fit)
                kalman.inflate_on_manoeuvre(state.y, measured[1], noise[1], track.unseen_s, fit)
            kalman.correct(state, measured, noise)
        if settings.direction_weight:
            _update_heading(track, detection.box, settings)
        if settings.rerun_gap:
            track.last_state = state
        weight = detection_share / detection.noise_scale
        store(track.box, interpolate(kalman.box_of(state), corners(detection.box), weight))
        if adaptive and presence.is_at_rest(track) and track.away_s == 0.0:
            share = fit.towards_place_share * (1.0 - 1.0 / detection.noise_scale)
            store(track.box, interpolate(corners(track.box), corners(track.rest_box), share))
        store(track.last_box, corners(detection.box))
        track.unseen_s = 0.0
