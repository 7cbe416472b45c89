"""The 7-state Kalman filter: centre, area and aspect ratio, and the rates of the first three.

Its noise is diagonal, so it splits exactly into one small filter for each measured value and needs
no matrix inverse. Rates are per second. `settings.motion` chooses where the noise comes from.
"""

import math

from tracker.common.boxes import Box, Corners, centre, size
from tracker.common.compiled import helper
from tracker.common.rows import MAX_VALUE, MIN_SIZE
from tracker.planar.constants import ADAPTIVE, CLASSIC, Constants, Settings
from tracker.planar.records import Axis, PerAxis, Scene, State
from tracker.planar.scene import SHORTEST_STEP_S

MIN_SIZE_PX, MAX_COORDINATE_PX = MIN_SIZE, MAX_VALUE

# For `relative` motion: standard deviations per frame, as fractions of the box's size.
_POSITION_SD, _RATE_SD = 1 / 20, 1 / 160


@helper
def measure(box: Box) -> PerAxis:
    (x, y), (width, height) = centre(box), size(box)
    return x, y, width * height, width / height


@helper
def box_of(state: State) -> Corners:
    width = math.sqrt(state.area.value * state.ratio.value)
    half_width = 0.5 * min(max(width, MIN_SIZE_PX), MAX_COORDINATE_PX)
    half_height = 0.5 * min(max(width / state.ratio.value, MIN_SIZE_PX), MAX_COORDINATE_PX)
    x = min(max(state.x.value, -MAX_COORDINATE_PX), MAX_COORDINATE_PX)
    y = min(max(state.y.value, -MAX_COORDINATE_PX), MAX_COORDINATE_PX)
    return x - half_width, y - half_height, x + half_width, y + half_height


@helper
def _units(state: State, settings: Settings) -> PerAxis:
    """The squared lengths in which each axis's noise is stated."""
    area, ratio = state.area.value, state.ratio.value
    if settings.motion == CLASSIC:
        return 1.0, 1.0, 1.0, 1.0
    if settings.motion == ADAPTIVE:
        return area, area, area**2, ratio**2
    return area * ratio, area / ratio, 2.0 * area**2, 2.0 * ratio**2


@helper
def _scaled_product(a: PerAxis, b: PerAxis, scale: float) -> PerAxis:
    return a[0] * b[0] * scale, a[1] * b[1] * scale, a[2] * b[2] * scale, a[3] * b[3] * scale


@helper
def _repeated(value: float) -> PerAxis:
    return value, value, value, value


@helper
def measurement_noise(state: State, noise_scale: float, scene: Scene) -> PerAxis:
    settings = scene.settings
    if settings.motion == ADAPTIVE:
        noise = (
            scene.x.measurement_noise,
            scene.y.measurement_noise,
            scene.area.measurement_noise,
            scene.ratio.measurement_noise,
        )
    elif settings.motion == CLASSIC:
        noise = 1.0, 1.0, 10.0, 10.0
    else:
        noise = _repeated(_POSITION_SD**2)
    return _scaled_product(noise, _units(state, settings), noise_scale * settings.measurement_noise)


@helper
def _process_noise(scene: Scene) -> tuple[PerAxis, PerAxis]:
    """The variances that one second adds to the values and to their rates."""
    settings = scene.settings
    if settings.motion == ADAPTIVE:
        x, y, area = scene.x, scene.y, scene.area
        values = x.process_noise, y.process_noise, area.process_noise, scene.ratio.process_noise
        return values, (x.rate_noise, y.rate_noise, area.rate_noise, 0.0)
    value, rate = (1.0, 0.1) if settings.motion == CLASSIC else (_POSITION_SD, _RATE_SD)
    return _repeated(value**2 * settings.frame_rate), _repeated(rate**2 * settings.frame_rate**3)


@helper
def _advance_axis(axis: Axis, step_s: float, noise: float, rate_noise: float) -> None:
    axis.value += axis.rate * step_s
    axis.variance += step_s * (2.0 * axis.covariance + step_s * axis.rate_variance) + noise
    axis.covariance += step_s * axis.rate_variance
    axis.rate_variance += rate_noise


@helper
def advance(state: State, step_s: float, scene: Scene) -> None:
    settings = scene.settings
    (value, rate), units = _process_noise(scene), _units(state, settings)
    value = _scaled_product(value, units, step_s * settings.process_noise)
    rate = _scaled_product(rate, units, step_s * settings.process_noise)
    if state.area.value + state.area.rate * step_s < max(0.1 * state.area.value, MIN_SIZE_PX**2):
        state.area.rate = 0.0
    _advance_axis(state.x, step_s, value[0], rate[0])
    _advance_axis(state.y, step_s, value[1], rate[1])
    _advance_axis(state.area, step_s, value[2], rate[2])
    state.ratio.variance += value[3]


@helper
def inflate_on_manoeuvre(
    axis: Axis, measured: float, noise: float, elapsed_s: float, fit: Constants
) -> None:
    """Inflate the covariance after two large innovations of one sign, as in a turn or a stop."""
    innovation = measured - axis.value
    excess = innovation * axis.innovation - fit.manoeuvre_threshold * (axis.variance + noise)
    axis.innovation = innovation
    if excess > 0.0:
        per_second = fit.manoeuvre_to_rate / max(elapsed_s, SHORTEST_STEP_S)
        axis.variance += fit.manoeuvre_variance * excess
        axis.covariance += fit.manoeuvre_variance * excess * per_second
        axis.rate_variance += fit.manoeuvre_variance * excess * per_second**2


@helper
def correct_axis(axis: Axis, measured: float, noise: float) -> None:
    weight = 1.0 / (axis.variance + noise)
    gain, rate_gain = axis.variance * weight, axis.covariance * weight
    axis.rate += rate_gain * (measured - axis.value)
    axis.value = noise * weight * axis.value + gain * measured
    axis.rate_variance = max(axis.rate_variance - rate_gain * axis.covariance, 0.0)
    axis.variance, axis.covariance = gain * noise, rate_gain * noise


@helper
def correct(state: State, measured: PerAxis, noise: PerAxis) -> None:
    correct_axis(state.x, measured[0], noise[0])
    correct_axis(state.y, measured[1], noise[1])
    correct_axis(state.area, measured[2], noise[2])
    correct_axis(state.ratio, measured[3], noise[3])


@helper
def _start_axis(axis: Axis, variance: float, rate_variance: float) -> None:
    axis.rate = axis.covariance = axis.step = axis.innovation = 0.0
    axis.variance, axis.rate_variance = variance, rate_variance


@helper
def initialise(state: State, measured: PerAxis, noise_scale: float, scene: Scene) -> None:
    fit, settings = scene.fit, scene.settings
    state.x.value, state.y.value, state.area.value, state.ratio.value = measured
    units = _units(state, settings)
    if settings.motion == ADAPTIVE:
        value = measurement_noise(state, noise_scale, scene)
        speed_x = fit.first_speed_sd**2 + fit.first_speed_per_scene * scene.x.speed_mean_square
        speed_y = fit.first_speed_sd**2 + fit.first_speed_per_scene * scene.y.speed_mean_square
        rate = _scaled_product((speed_x, speed_y, fit.first_growth_sd**2, 0.0), units, 1.0)
    elif settings.motion == CLASSIC:
        value, rate = units, _repeated(1000.0 * settings.frame_rate**2)
    else:
        value = _scaled_product(_repeated((2.0 * _POSITION_SD) ** 2), units, 1.0)
        rate = _scaled_product(_repeated((10.0 * _RATE_SD) ** 2), units, settings.frame_rate**2)
    _start_axis(state.x, value[0], rate[0])
    _start_axis(state.y, value[1], rate[1])
    _start_axis(state.area, value[2], rate[2])
    _start_axis(state.ratio, value[3], 0.0)
