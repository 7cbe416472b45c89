"""Each camera's measurement model: its boxes' foot points on the ground, with covariances.

A camera learns its own bias, delay and noise from where the other cameras put the same objects.
"""

import math

import numpy as np

from tracker.common.assignment import filled
from tracker.common.boxes import Corners, corners, iou, row_corners
from tracker.common.compiled import helper, kernel, non_literal
from tracker.common.records import Records
from tracker.common.rows import MAX_VALUE, MIN_SIZE, in_range
from tracker.site.ground import records
from tracker.site.ground.lifecycle import independence, position_from_others, valid_s
from tracker.site.ground.records import BIAS_TERMS, UNKNOWNS, Camera, FootPoint, Normal, Target

_HORIZONTAL_SD_RATIO = 0.5  # a foot point's horizontal error, relative to its vertical error
_TRUNCATED_SD = 0.5  # the standard deviation of a truncated part, relative to its estimated size
_PERSON_WIDTH_M, _MAX_SCALE = 1.0, 5.0  # a box wider than this is of something larger and faster
_BIAS_RANGE_M = 10.0
_MIN_COMPARISONS = 10.0  # with other cameras, before a camera's `shared_score` is used
_DUPLICATE_IOU = 0.6  # An untracked detection that overlaps a track's box by more is skipped.
_HORIZON_MARGIN = 0.05  # box heights: nearer to the horizon, distance cannot be measured

# Prior standard deviations: of the bias terms (m) and the delay (s), then of a foot point in the
# image (box heights) and of the remaining error on the ground (m).
_PRIOR_SD = (0.3, 0.3, 0.3, 0.2, 0.2, 0.2, 0.3, 0.3, 0.3, 0.2, 0.2, 0.2, 0.15)
_INITIAL_BOX_SD, _INITIAL_GROUND_SD_M = 0.04, 0.35
_MIN_BOX_SD, _MAX_BOX_SD, _MIN_GROUND_SD_M, _MAX_GROUND_SD_M = 0.01, 0.15, 0.07, 0.6
_DRIFT_S = 1800.0  # the bias and the delay may drift over this time
_RESIDUAL_WEIGHT = 0.3  # discounts one person's residuals, which stay correlated for a long time
# A camera is excluded when the others confirm less than the first share of its boxes, and included
# again above the second. The shares cover about _CHECK_S of boxes, summed over the objects.
EXCLUDE_BELOW, _INCLUDE_ABOVE, _CHECK_S = 0.22, 0.5, 40.0
_MIN_OCCUPANCY_S = 0.5  # A camera covers a cell once it has seen foot points there for this long.


@helper
def _project(matrix: np.ndarray, x: float, y: float) -> tuple[float, float, float]:
    w = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2]
    first = matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2]
    return first / w, (matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2]) / w, w


@helper
def _bias_terms(camera: Camera, x: float, y: float) -> tuple[float, ...]:
    """The terms of a quadratic in the ground position, which saturates far from the centre."""
    u, v = (x - camera.centre_x) / _BIAS_RANGE_M, (y - camera.centre_y) / _BIAS_RANGE_M
    shrink = 1 / math.sqrt(1 + (u * u + v * v) / 4)
    u, v = u * shrink, v * shrink
    return 1.0, u, v, u * u, u * v, v * v


@helper
def _cell(camera: Camera, across: float, down: float) -> tuple[int, int]:
    cells = records.CELLS
    row, column = cells * down / camera.height, cells * across / camera.width
    return int(min(max(row, 0.0), cells - 1.0)), int(min(max(column, 0.0), cells - 1.0))


@helper
def _foot_point(camera: Camera, foot: FootPoint, box: Corners) -> tuple[float, float]:
    """Set the foot point, extrapolating a truncated box. Returns the variances that this adds."""
    left, top, right, bottom = box
    width, height = right - left, bottom - top
    margin_x, margin_y = records.EDGE_MARGIN * width, records.EDGE_MARGIN * height
    cut_left, cut_right = left < margin_x, right > camera.width - margin_x
    foot.across, foot.down, foot.height_px = (left + right) / 2, bottom, height
    if bottom > camera.height - margin_y:
        hidden = max(camera.aspect * width - height, 0.0) if top > margin_y else 0.1 * height
        foot.down += hidden
        hidden += 0.2 * height
        return (_TRUNCATED_SD * width * (cut_left or cut_right)) ** 2, (_TRUNCATED_SD * hidden) ** 2
    if cut_left or cut_right:
        hidden = max(height / camera.aspect - width, 0.0) / 2 if camera.aspect else 0.0
        foot.across += hidden if cut_right else -hidden
        return hidden**2, 0.0
    if foot.detected and top > margin_y:
        camera.whole_boxes = min(camera.whole_boxes + 1, 1000.0)
        camera.aspect += (height / width - camera.aspect) / camera.whole_boxes
    return 0.0, 0.0


@helper
def _project_to_ground(camera: Camera, foot: FootPoint, box: Corners) -> bool:
    """Set the foot point's ground position and covariance. Returns whether they are usable."""
    guess_across, guess_down = _foot_point(camera, foot, box)
    matrix = camera.to_ground
    x, y, w = _project(matrix, foot.across, foot.down)
    if not w > _HORIZON_MARGIN * foot.height_px * math.hypot(matrix[2, 0], matrix[2, 1]):
        return False
    # The homography's Jacobian.
    a, b = (matrix[0, 0] - x * matrix[2, 0]) / w, (matrix[0, 1] - x * matrix[2, 1]) / w
    c, d = (matrix[1, 0] - y * matrix[2, 0]) / w, (matrix[1, 1] - y * matrix[2, 1]) / w
    width_m = (box[2] - box[0]) * abs(a * d - b * c) / math.hypot(b, d)
    foot.scale = min(max(width_m / _PERSON_WIDTH_M, 1.0), _MAX_SCALE)

    down = camera.box_variance * foot.height_px**2
    across = _HORIZONTAL_SD_RATIO**2 * down
    xx, xy = a * a * across + b * b * down, a * c * across + b * d * down
    yy = c * c * across + d * d * down
    records.store(foot.box_part, (0.0, 0.0, xx, xy, yy))
    floor = camera.ground_variance * foot.scale**2
    xx += a * a * guess_across + b * b * guess_down + floor
    xy += a * c * guess_across + b * d * guess_down
    yy += c * c * guess_across + d * d * guess_down + floor
    terms = _bias_terms(camera, x, y)
    for k in range(BIAS_TERMS):
        x, y = x - camera.error[k] * terms[k], y - camera.error[BIAS_TERMS + k] * terms[k]
    records.store(foot.place, (x, y, xx, xy, yy))
    return xx + yy < 1e8


@helper
def _is_candidate(
    camera: Camera, detections: np.ndarray, row: int, taken: Records[FootPoint]
) -> bool:
    """Whether an untracked detection is distinct, and as strong as cross-confirmed ones."""
    strong = detections[row, 4] >= records.WEAK_SCORE_SHARE * camera.shared_score
    if camera.comparisons < _MIN_COMPARISONS or not strong:
        return False
    box = row_corners(detections, row)
    for f in range(len(taken)):
        if taken[f].detection == row or iou(box, corners(taken[f].box)) > _DUPLICATE_IOU:
            return False
    return in_range(detections, row)


@kernel
def measure(
    cameras: Records[Camera],
    index: int,
    labels: np.ndarray,
    values: np.ndarray,
    detections: np.ndarray,
    groups: np.ndarray,
    time_s: float,
    feet: Records[FootPoint],
    first: int,
) -> int:
    """Fill `feet` from `first` on with one camera's tracks and untracked detections.

    `labels` are rows of track, class and detection, and `values` begin with a box and a score.
    Returns the index after the last one written.
    """
    camera, end = cameras[index], first
    camera.step_s, camera.time_s = min(max(time_s - camera.time_s, 1e-3), 1.0), time_s
    taken = filled(len(detections), non_literal(0))
    for k in range(len(labels) + len(detections)):
        foot, row = feet[end], k - len(labels)
        if row < 0:
            foot.track, foot.label, foot.detection = labels[k, 0], labels[k, 1], labels[k, 2]
            foot.row, foot.score, box = k, values[k, 4], row_corners(values, k)
            if 0 <= foot.detection < len(detections):
                # The camera's filter lags, and the target has one of its own.
                taken[foot.detection], box = True, row_corners(detections, foot.detection)
        elif not taken[row] and _is_candidate(camera, detections, row, feet[first:end]):
            foot.track, foot.row, foot.detection = 0, -1, row
            foot.label = int(detections[row, 5]) if detections.shape[1] > 5 else 0
            foot.score, box = detections[row, 4], row_corners(detections, row)
        else:
            continue
        foot.camera, foot.kind, foot.detected = index, foot.label, foot.detection >= 0
        for member in range(len(groups)):
            if groups[member, 0] == foot.label:
                foot.kind = groups[member, 1]
        foot.box.x1, foot.box.y1, foot.box.x2, foot.box.y2 = box
        foot.cluster = foot.target = -1
        foot.lag_s, foot.excess_cost = camera.error[2 * BIAS_TERMS], 0.0
        sized = MIN_SIZE < box[2] - box[0] < MAX_VALUE and MIN_SIZE < box[3] - box[1] < MAX_VALUE
        foot.usable = camera.calibrated and sized and _project_to_ground(camera, foot, box)
        if foot.usable and foot.track and not camera.left_out:
            camera.occupancy_s[_cell(camera, foot.across, foot.down)] += camera.step_s
        end += 1
    return end


@kernel
def reset(cameras: Records[Camera], index: int) -> None:
    """Reset the camera's learned calibration to the prior."""
    camera = cameras[index]
    for i in range(UNKNOWNS):
        camera.error[i] = 0.0
        for j in range(UNKNOWNS):
            camera.error_covariance[i, j] = _PRIOR_SD[i] ** 2 if i == j else 0.0
    camera.box_variance, camera.ground_variance = _INITIAL_BOX_SD**2, _INITIAL_GROUND_SD_M**2
    camera.switch_rate, camera.switch_samples = 0.02, 50.0
    camera.comparisons = camera.checked_s = 0.0


@helper
def _learn_error(
    camera: Camera, target: Target, place: Normal, residual: Normal, weight: float, work: np.ndarray
) -> None:
    """A Kalman update of the bias and the delay.

    The regressors use the fused position. The camera's own is noisy, and would bias the scale down.
    """
    terms, covariance = _bias_terms(camera, place[0], place[1]), camera.error_covariance
    rate_x, rate_y = -target.state[2], -target.state[3]
    for i in range(UNKNOWNS):
        work[0, i], work[1, i] = covariance[i, -1] * rate_x, covariance[i, -1] * rate_y
        for k in range(BIAS_TERMS):
            work[0, i] += covariance[i, k] * terms[k]
            work[1, i] += covariance[i, BIAS_TERMS + k] * terms[k]
    xx = residual[2] / weight + work[0, -1] * rate_x
    xy = residual[3] / weight + work[1, -1] * rate_x
    yy = residual[4] / weight + work[1, -1] * rate_y
    for k in range(BIAS_TERMS):
        xx, xy = xx + work[0, k] * terms[k], xy + work[1, k] * terms[k]
        yy += work[1, BIAS_TERMS + k] * terms[k]
    x, y, xx, xy, yy = records.inverted((residual[0], residual[1], xx, xy, yy))
    for i in range(UNKNOWNS):
        camera.error[i] += work[0, i] * x + work[1, i] * y
        gain_x, gain_y = work[0, i] * xx + work[1, i] * xy, work[0, i] * xy + work[1, i] * yy
        for j in range(i + 1):
            covariance[i, j] -= gain_x * work[0, j] + gain_y * work[1, j]
            covariance[j, i] = covariance[i, j]


@helper
def _learn_noise(
    camera: Camera, foot: FootPoint, residual: Normal, robust_weight: float, weight: float
) -> None:
    """One step of gradient ascent on the likelihood, in the logs of the two variances."""
    x, y, xx, xy, yy = records.inverted(residual)
    xx, xy, yy = robust_weight * x * x - xx, robust_weight * x * y - xy, robust_weight * y * y - yy
    box = foot.box_part.xx * xx + 2 * foot.box_part.xy * xy + foot.box_part.yy * yy
    floor = camera.ground_variance * foot.scale**2 * (xx + yy)
    camera.comparisons += weight
    step = weight * max(3 / (camera.comparisons + 30), 0.01)
    box = camera.box_variance * math.exp(step * box)
    floor = camera.ground_variance * math.exp(step * floor)
    camera.box_variance = min(max(box, _MIN_BOX_SD**2), _MAX_BOX_SD**2)
    camera.ground_variance = min(max(floor, _MIN_GROUND_SD_M**2), _MAX_GROUND_SD_M**2)
    surplus = foot.score - camera.shared_score
    camera.shared_score += surplus * weight / min(camera.comparisons, 100)


@helper
def _drift(camera: Camera) -> None:
    lost, covariance = camera.step_s / _DRIFT_S, camera.error_covariance
    for i in range(UNKNOWNS):
        camera.error[i] *= 1 - lost
        covariance[i, i] += 2 * lost * (_PRIOR_SD[i] ** 2 - covariance[i, i])


@helper
def _visible_to_another(foot: FootPoint, cameras: Records[Camera], now_s: float) -> bool:
    """Whether another running camera has seen objects at this position, so should see this one."""
    for index in range(len(cameras)):
        other = cameras[index]
        if index == foot.camera or other.left_out or not now_s - other.time_s < valid_s(other):
            continue
        across, down, w = _project(other.to_image, foot.place.x, foot.place.y)
        inside = w > 0 and 0 <= across < other.width and 0 <= down < other.height
        if inside and other.occupancy_s[_cell(other, across, down)] > _MIN_OCCUPANCY_S:
            return True
    return False


@kernel
def learn(
    feet: Records[FootPoint], cameras: Records[Camera], targets: Records[Target], now_s: float
) -> int:
    """Update the calibrations. Returns a camera to exclude, or one included again, or -1."""
    work, worst = np.empty((2, UNKNOWNS)), -1
    for f in range(len(feet)):
        foot, camera = feet[f], cameras[feet[f].camera]
        if f == 0 or foot.camera != feet[f - 1].camera:
            _drift(camera)
        if not (foot.usable and foot.detected and foot.track):
            continue
        confirmed = False
        if foot.target >= 0:
            target, dof = targets[foot.target], records.STUDENT_DOF
            others = position_from_others(target, foot.camera, now_s)
            if others[2]:
                own = records.advanced(records.load(foot.place), target, foot.lag_s)
                residual = records.difference(own, records.inverted(others))
                robust_weight = (dof + 2) / (dof + records.mahalanobis_squared(residual))
                fused = records.inverted(records.added(others, records.inverted(own), 1.0))
                share = _RESIDUAL_WEIGHT * robust_weight * independence(camera)
                _learn_error(camera, target, fused, residual, share, work)
                _learn_noise(camera, foot, residual, robust_weight, independence(camera))
                confirmed = _agrees(residual, camera, foot)
        strong = foot.score >= records.WEAK_SCORE_SHARE * camera.shared_score
        if strong and (confirmed or _visible_to_another(foot, cameras, now_s)):
            camera.checked_s += camera.step_s
            rate = camera.step_s / min(camera.checked_s, _CHECK_S)
            camera.agreement += (confirmed - camera.agreement) * rate
            failing = not camera.left_out and camera.agreement < EXCLUDE_BELOW
            if camera.checked_s < _CHECK_S:
                continue
            if camera.left_out and camera.agreement > _INCLUDE_ABOVE:
                camera.left_out = False
                return foot.camera
            if failing and (worst < 0 or camera.agreement < cameras[worst].agreement):
                worst = foot.camera
    return worst


@helper
def _agrees(residual: Normal, camera: Camera, foot: FootPoint) -> bool:
    """Whether the residual is small. The variance is capped, so that a bad camera cannot pass."""
    excess = max(camera.ground_variance - 0.2**2, 0.0) * foot.scale**2
    x, y, xx, xy, yy = residual
    return records.mahalanobis_squared((x, y, xx - excess, xy, yy - excess)) < 4.6
