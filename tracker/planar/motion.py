"""The 7-state Kalman filter: centre, area and aspect ratio, and the rates of the first three."""

import math

import numpy as np

from tracker.compiled import helper, kernel
from tracker.planar.records import (
    ADAPTIVE,
    CLASSIC,
    MAX_COORDINATE_PX,
    MIN_SIZE_PX,
    NO_FILTER,
    Corners,
    Record,
    centre,
    corners,
    size,
    store,
)

Four = tuple[float, float, float, float]  # for x, y, area and ratio
LONGEST_STEP_S = 60.0  # Beyond this a prediction says nothing, and its variance only overflows.
LONGEST_RERUN = 300
HEADING_FRAMES = 3


@helper
def _measured(box: Record) -> Four:
    (x, y), (width, height) = centre(box), size(box)
    return x, y, width * height, width / height


@helper
def _box(state: Record) -> Corners:
    width = math.sqrt(state.area.value * state.ratio.value)
    half_width = 0.5 * min(max(width, MIN_SIZE_PX), MAX_COORDINATE_PX)
    half_height = 0.5 * min(max(width / state.ratio.value, MIN_SIZE_PX), MAX_COORDINATE_PX)
    x = min(max(state.x.value, -MAX_COORDINATE_PX), MAX_COORDINATE_PX)
    y = min(max(state.y.value, -MAX_COORDINATE_PX), MAX_COORDINATE_PX)
    return x - half_width, y - half_height, x + half_width, y + half_height


@helper
def _relative(state: Record, deviation: float) -> Four:
    """Variances for an error of `deviation` times the box's size in its position and sides."""
    area, ratio, share = state.area.value, state.ratio.value, deviation * deviation
    return share * area * ratio, share * area / ratio, 2 * share * area**2, 2 * share * ratio**2


@helper
def measurement_noise(state: Record, score: float, settings: Record) -> Four:
    scale = settings.measurement_noise
    if settings.score_noise:
        scale *= min(max(1.0 - score, 0.01), 1.0)
    if settings.motion == CLASSIC:
        return scale, scale, 10.0 * scale, 10.0 * scale
    return _relative(state, 0.05 * math.sqrt(scale))


@helper
def _advance_axis(axis: Record, step_s: float, noise: float, rate_noise: float) -> None:
    axis.value += axis.rate * step_s
    axis.variance += step_s * (2.0 * axis.covariance + step_s * axis.rate_variance) + noise
    axis.covariance += step_s * axis.rate_variance
    axis.rate_variance += rate_noise


@helper
def _advance(state: Record, step_s: float, settings: Record) -> None:
    frame_rate = 30.0 if settings.motion == ADAPTIVE else settings.frame_rate
    frames = step_s * frame_rate * settings.process_noise
    if settings.motion == CLASSIC:
        x = y = area = ratio = frames
        rate_share = 0.01 * frame_rate**2
    else:
        x, y, area, ratio = _relative(state, 0.05 * math.sqrt(frames))
        rate_share = frame_rate**2 / 64.0
    if state.area.value + state.area.rate * step_s < max(0.1 * state.area.value, MIN_SIZE_PX**2):
        state.area.rate = 0.0
    _advance_axis(state.x, step_s, x, x * rate_share)
    _advance_axis(state.y, step_s, y, y * rate_share)
    _advance_axis(state.area, step_s, area, area * rate_share)
    state.ratio.variance += ratio


@helper
def _correct_axis(axis: Record, measured: float, noise: float) -> None:
    weight = 1.0 / (axis.variance + noise)
    gain, rate_gain = axis.variance * weight, axis.covariance * weight
    axis.rate += rate_gain * (measured - axis.value)
    axis.value = noise * weight * axis.value + gain * measured
    axis.rate_variance = max(axis.rate_variance - rate_gain * axis.covariance, 0.0)
    axis.variance, axis.covariance = gain * noise, rate_gain * noise


@helper
def _correct(state: Record, measured: Four, noise: Four) -> None:
    _correct_axis(state.x, measured[0], noise[0])
    _correct_axis(state.y, measured[1], noise[1])
    _correct_axis(state.area, measured[2], noise[2])
    _correct_axis(state.ratio, measured[3], noise[3])


@helper
def _start_axis(axis: Record, variance: float, rate_variance: float) -> None:
    axis.rate, axis.covariance = 0.0, 0.0
    axis.variance, axis.rate_variance = variance, rate_variance


@helper
def start(track: Record, box: Record, settings: Record) -> None:
    """Begin a track's filter at a detection, at rest."""
    state = track.state
    state.x.value, state.y.value, state.area.value, state.ratio.value = _measured(box)
    frame_rate = 30.0 if settings.motion == ADAPTIVE else settings.frame_rate
    if settings.motion == CLASSIC:
        x = y = area = ratio = 1.0
        rate_share = 1000.0 * frame_rate**2
    else:
        x, y, area, ratio = _relative(state, 0.1)
        rate_share = (0.625 * frame_rate) ** 2
    _start_axis(state.x, x, x * rate_share)
    _start_axis(state.y, y, y * rate_share)
    _start_axis(state.area, area, area * rate_share)
    _start_axis(state.ratio, ratio, 0.0)
    track.seen_state = state
    store(track.box, corners(box))
    store(track.seen, corners(box))
    track.past_x, track.past_y = centre(box)
    track.heading_x = track.heading_y = track.past_s = track.unseen_s = 0.0


@helper
def _moved(warp: np.ndarray, x: float, y: float) -> tuple[float, float]:
    return (
        warp[0, 0] * x + warp[0, 1] * y + warp[0, 2],
        warp[1, 0] * x + warp[1, 1] * y + warp[1, 2],
    )


@helper
def _warp_state(state: Record, warp: np.ndarray, zoom: float) -> None:
    x, y = state.x, state.y
    x.value, y.value = _moved(warp, x.value, y.value)
    x.rate, y.rate = (
        warp[0, 0] * x.rate + warp[0, 1] * y.rate,
        warp[1, 0] * x.rate + warp[1, 1] * y.rate,
    )
    state.area.value = min(max(state.area.value * zoom**2, MIN_SIZE_PX**2), MAX_COORDINATE_PX**2)
    state.area.rate *= zoom**2


@helper
def _warp_track(track: Record, warp: np.ndarray, zoom: float) -> None:
    if max(abs(track.state.x.value), abs(track.state.y.value)) > MAX_COORDINATE_PX:
        return
    _warp_state(track.state, warp, zoom)
    _warp_state(track.seen_state, warp, zoom)
    (x, y), (width, height) = centre(track.seen), size(track.seen)
    x, y = _moved(warp, x, y)
    half_width = 0.5 * min(max(width * zoom, 1e-3), MAX_COORDINATE_PX)
    half_height = 0.5 * min(max(height * zoom, 1e-3), MAX_COORDINATE_PX)
    store(track.seen, (x - half_width, y - half_height, x + half_width, y + half_height))
    track.past_x, track.past_y = _moved(warp, track.past_x, track.past_y)


@kernel
def predict(
    tracks: np.ndarray, step_s: float, warp: np.ndarray, scenes: np.ndarray, packed: np.ndarray
) -> bool:
    """Move every track on by `step_s`, then with the camera. False if `warp` was unusable."""
    scene, settings = scenes[0], packed[0]
    scene.since_update_s += step_s
    zoom, usable = 1.0, len(warp) > 0
    if usable:
        zoom = math.sqrt(max(warp[0, 0] * warp[1, 1] - warp[0, 1] * warp[1, 0], 0.0))
        stretch = abs(warp[0, 0]) + abs(warp[0, 1]) + abs(warp[1, 0]) + abs(warp[1, 1])
        shift = abs(warp[0, 2]) + abs(warp[1, 2])
        usable = zoom > 0.1 and stretch < 30.0 and shift < MAX_COORDINATE_PX
    for i in range(len(tracks)):
        track = tracks[i]
        if settings.motion != NO_FILTER:
            if track.misses > 0 and settings.motion != CLASSIC:
                track.state.area.rate = 0.0
            _advance(track.state, min(step_s, LONGEST_STEP_S), settings)
        if usable:
            _warp_track(track, warp, zoom)
        store(track.box, _box(track.state))
        track.unseen_s += step_s
        track.detection = track.row = -1
    return usable or len(warp) == 0


@helper
def _rerun_gap(track: Record, box: Record, settings: Record) -> None:
    """Redo the missed frames as if the object had been seen moving straight to `box`."""
    track.state = track.seen_state
    steps = min(track.misses, LONGEST_RERUN) + 1
    before, after = _measured(track.seen), _measured(box)
    for step in range(1, steps + 1):
        _advance(track.state, min(track.unseen_s, LONGEST_STEP_S) / steps, settings)
        if step < steps:
            new, old = step / steps, 1.0 - step / steps
            between = (
                old * before[0] + new * after[0],
                old * before[1] + new * after[1],
                old * before[2] + new * after[2],
                old * before[3] + new * after[3],
            )
            _correct(track.state, between, measurement_noise(track.state, track.score, settings))


@helper
def _note_heading(track: Record, box: Record, settings: Record) -> None:
    """The direction of travel, over enough frames that a box's jitter does not decide it."""
    track.past_s += track.unseen_s
    if track.past_s * settings.frame_rate > HEADING_FRAMES - 0.5:
        x, y = centre(box)
        dx, dy = x - track.past_x, y - track.past_y
        length = math.sqrt(dx * dx + dy * dy) + 1e-9
        track.heading_x, track.heading_y = dx / length, dy / length
        track.past_x, track.past_y, track.past_s = x, y, 0.0


@kernel
def correct(tracks: np.ndarray, found: np.ndarray, scenes: np.ndarray, packed: np.ndarray) -> None:
    """Correct each matched track with its detection."""
    settings = packed[0]
    for i in range(len(tracks)):
        track = tracks[i]
        if track.detection < 0:
            continue
        detection, state = found[track.detection], track.state
        measured = _measured(detection.box)
        if settings.motion == NO_FILTER:
            elapsed_s = max(track.unseen_s, 1e-6)
            state.x.rate = (measured[0] - state.x.value) / elapsed_s
            state.y.rate = (measured[1] - state.y.value) / elapsed_s
            state.x.value, state.y.value, state.area.value, state.ratio.value = measured
        else:
            if settings.rerun_gap and track.misses > 0:
                _rerun_gap(track, detection.box, settings)
            _correct(state, measured, measurement_noise(state, detection.score, settings))
        if settings.direction_weight:
            _note_heading(track, detection.box, settings)
        track.seen_state = state
        store(track.box, _box(state))
        store(track.seen, corners(detection.box))
        track.unseen_s = 0.0
