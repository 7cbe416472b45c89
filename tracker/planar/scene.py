"""Scene statistics, estimated online so that the tracker needs no tuning for each data set.

They are the jitter of the detector's boxes, the objects' speed, acceleration and smoothness of
motion, and the mean score. Lengths are in box sides (the square root of the area), so nothing
depends on the resolution. The coefficients in constants.py turn them into filter noise.
"""

import math

import numpy as np

from tracker.common.boxes import size
from tracker.common.compiled import helper
from tracker.common.records import Records
from tracker.planar.constants import FUSED, Constants
from tracker.planar.records import Axis, Detection, Noise, PerAxis, Scene, Track

_MAX_STEP_SAMPLES, _MAX_WINDOW_SAMPLES, _SCORE_DECAY = 1000.0, 150.0, 0.99
SHORTEST_STEP_S = 1e-3
REFERENCE_SCORE = 0.85  # the mean score for which the thresholds are stated


def new_scene(frame_rate: float, constants: type[Constants]) -> np.ndarray:
    """A scene with initial estimates, which the first few dozen matches outweigh."""
    scene = np.zeros(1, Scene.dtype)
    for axis, step, autocovariance in (
        ("x", 0.03, -2e-4),
        ("y", 0.03, -2e-4),
        ("area", 0.08, -1e-3),
        ("ratio", 0.08, -1e-3),
    ):
        scene[axis]["step_variance"], scene[axis]["step_autocovariance"] = step**2, autocovariance
    scene["x"]["speed_change_variance"], scene["y"]["speed_change_variance"] = 0.2, 0.1
    scene["x"]["speed_mean_square"] = scene["y"]["speed_mean_square"] = 0.5
    scene["steps"], scene["step_s"], scene["windows"] = 10, max(1 / frame_rate, SHORTEST_STEP_S), 5
    scene["velocity_mean_square"], scene["velocity_autocovariance"] = 0.5, 0.4
    scene["height_deviation"] = scene["foot_deviation"] = 0.05
    scene["mean_score"] = REFERENCE_SCORE
    scene["frame"]["x2"] = scene["frame"]["y2"] = math.inf
    scene["fit"] = tuple(getattr(constants, name) for name in Constants.dtype.names or ())
    return scene


@helper
def _set_axis_noise(
    axis: Noise, measurement_sd: float, process_sd: float, share: float, scene: Scene
) -> None:
    fit = scene.fit
    # Jitter is undone on the next frame and real motion is not, so the autocovariance of
    # successive steps tells them apart: it is minus the jitter's variance.
    jitter = min(max(-axis.step_autocovariance, 0.0), 0.5 * axis.step_variance)
    axis.measurement_noise = (
        measurement_sd**2 + fit.noise_per_jitter * jitter + fit.noise_per_step * axis.step_variance
    )
    axis.process_noise = process_sd**2 + share * (axis.step_variance - 2.0 * jitter) / scene.step_s


@helper
def set_noise(scene: Scene) -> None:
    """Derive the filter's noise from the measurements so far."""
    fit = scene.fit
    autocorrelation = scene.velocity_autocovariance / scene.velocity_mean_square
    scene.decorrelation = 1.0 - min(max(autocorrelation, 0.0), 1.0)
    share = fit.position_per_step + fit.position_per_decorrelation * scene.decorrelation**2
    for axis in (scene.x, scene.y):
        _set_axis_noise(axis, fit.position_measurement_sd, fit.position_process_sd, share, scene)
        measured = fit.speed_per_change * axis.speed_change_variance
        axis.rate_noise = fit.speed_process_sd**2 + measured
    share = fit.shape_per_step + fit.shape_per_decorrelation * scene.decorrelation**2
    for axis in (scene.area, scene.ratio):
        _set_axis_noise(axis, fit.shape_measurement_sd, fit.shape_process_sd, share, scene)
    scene.area.rate_noise = fit.growth_process_sd**2


@helper
def _noise_scale(expected_score: float, detection: Detection, scene: Scene) -> float:
    shortfall = max(expected_score - detection.confidence, 0.0)
    return 1.0 + scene.fit.noise_per_shortfall * shortfall**2


@helper
def set_qualities(found: Records[Detection], count: int, scene: Scene) -> None:
    """Set each detection's quality and noise from the mean score: 0.8 is poor if most are 0.99."""
    fit, relative = scene.fit, scene.settings.cost == FUSED
    scene.score_squares *= _SCORE_DECAY
    scene.score_cubes *= _SCORE_DECAY
    for j in range(count):
        # Weighted by its square, so that a flood of weak boxes hardly lowers the mean.
        scene.score_squares += found[j].confidence ** 2
        scene.score_cubes += found[j].confidence ** 3
    if scene.score_squares > 1e-9:
        scene.mean_score = scene.score_cubes / scene.score_squares
    elif count:  # The detector gives no scores.
        scene.mean_score = 0.0
    shift = fit.score_shift_share * (scene.mean_score - REFERENCE_SCORE)
    for j in range(count):
        detection = found[j]
        detection.quality = detection.confidence - shift if relative else detection.level
        detection.noise_scale = _noise_scale(scene.mean_score, detection, scene)


@helper
def noise_scale_for(track: Track, detection: Detection, scene: Scene) -> float:
    """A low score means a poor box, but less so for an object that always scores low."""
    lower = max(scene.mean_score - track.mean_score, 0.0)
    share = scene.fit.own_score_share if detection.overlap else scene.fit.lone_score_share
    return _noise_scale(scene.mean_score - share * lower, detection, scene)


@helper
def relative_change(new: float, old: float) -> float:
    return 2.0 * (new - old) / (new + old)


@helper
def _learn_step(
    noise: Noise, axis: Axis, moved: float, unit: float, elapsed_s: float, weight: float
) -> None:
    limit = min(3.0 * math.sqrt(noise.step_variance) + 0.01, 2.0)  # Limits a wrong match's effect.
    step = min(max((moved - axis.rate * elapsed_s) / unit, -limit), limit)
    noise.step_variance += weight * (step * step - noise.step_variance)
    noise.step_autocovariance += weight * (step * axis.step - noise.step_autocovariance)
    axis.step = step


@helper
def _learn_steps(
    track: Track, detection: Detection, before: PerAxis, after: PerAxis, scene: Scene
) -> None:
    """Update the scene's jitter and displacement statistics from two consecutive detections."""
    fit = scene.fit
    state, elapsed_s, precision = track.state, track.unseen_s, 1.0 / detection.noise_scale
    if track.streak > 2:
        scene.steps = min(scene.steps + precision, _MAX_STEP_SAMPLES)
    side, rate = math.sqrt(state.area.value), precision / scene.steps
    weight = rate if track.streak > 2 else 0.0  # The first step has none to compare with.
    _learn_step(scene.x, state.x, after[0] - before[0], side, elapsed_s, weight)
    _learn_step(scene.y, state.y, after[1] - before[1], side, elapsed_s, weight)
    area, ratio = state.area, state.ratio
    _learn_step(scene.area, area, after[2] - before[2], area.value, elapsed_s, weight)
    _learn_step(scene.ratio, ratio, after[3] - before[3], ratio.value, elapsed_s, weight)
    scene.step_s += weight * (min(max(elapsed_s, SHORTEST_STEP_S), 1.0) - scene.step_s)
    height_change = abs(relative_change(size(detection.box)[1], track.mean_height))
    foot_change = min(abs(detection.box.y2 - track.mean_foot) / size(track.box)[1], 1.0)
    scene.height_deviation += rate * (height_change + fit.mean_floor - scene.height_deviation)
    scene.foot_deviation += rate * (foot_change + fit.mean_floor - scene.foot_deviation)


@helper
def _learn_speed(noise: Noise, speed: float, previous: float, weight: float) -> None:
    change = min((speed - previous) ** 2, 9.0 * noise.speed_change_variance + 0.01)
    noise.speed_change_variance += weight * (change - noise.speed_change_variance)
    noise.speed_mean_square += weight * (speed * speed - noise.speed_mean_square)


@helper
def _learn_velocity(track: Track, x: float, y: float, scene: Scene) -> None:
    """Update the scene's velocity statistics from a track's last two time windows."""
    unit = track.window_s * math.sqrt(track.state.area.value)
    speed_x = min(max((x - track.window_x) / unit, -100.0), 100.0)
    speed_y = min(max((y - track.window_y) / unit, -100.0), 100.0)
    if track.has_speed:
        scene.windows = min(scene.windows + 1.0, _MAX_WINDOW_SAMPLES)
        weight = 1.0 / scene.windows
        _learn_speed(scene.x, speed_x, track.speed_x, weight)
        _learn_speed(scene.y, speed_y, track.speed_y, weight)
        square = 0.5 * (speed_x**2 + speed_y**2 + track.speed_x**2 + track.speed_y**2)
        product = speed_x * track.speed_x + speed_y * track.speed_y
        cap = 1.0 / (1.0 + 3.0 * square)  # One fast object must not dominate the mean.
        square, product = square * cap + 1e-4, product * cap + 1e-4
        scene.velocity_mean_square += weight * (square - scene.velocity_mean_square)
        scene.velocity_autocovariance += weight * (product - scene.velocity_autocovariance)
    track.speed_x, track.speed_y = speed_x, speed_y


@helper
def update_statistics(
    track: Track, detection: Detection, before: PerAxis, after: PerAxis, scene: Scene
) -> None:
    """Update the scene's statistics, and the track's running means, from a match."""
    fit = scene.fit
    track.streak = 1 if track.misses else track.streak + 1
    if track.streak > 1 and not track.fast:
        _learn_steps(track, detection, before, after, scene)
    if track.misses or track.window_s > fit.speed_window_s:
        if not track.misses:
            _learn_velocity(track, after[0], after[1], scene)
        track.has_speed = not track.misses
        track.window_x, track.window_y, track.window_s = after[0], after[1], 0.0

    least_weight, weighted_s = 1.0 / (track.hits + 1), track.unseen_s / detection.noise_scale
    weight = max(1.0 - math.exp(-fit.height_rate * weighted_s), least_weight)
    track.mean_height += weight * (size(detection.box)[1] - track.mean_height)
    track.mean_foot += weight * (detection.box.y2 - track.mean_foot)
    weight = max(1.0 - math.exp(-fit.shape_rate * weighted_s), least_weight)
    track.mean_ratio += weight * (after[3] - track.mean_ratio)
    weight = max(min(fit.score_rate * track.since_search_s, 1.0), least_weight)
    track.mean_score += weight * (detection.confidence - track.mean_score)
