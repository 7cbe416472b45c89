"""What is fixed for a run: the settings, and the fitted constants of the `default` preset.

Lengths are in box sides (the square root of the area) and times in seconds. The kernels read the
constants at run time, so changing them needs no compiling. A `share` is a fraction of at most 1.
`python -m benchmarks.refit_2d` refits them.
"""

import math
from typing import get_args

from tracker.common.records import Record
from tracker.settings import Association, Cost, Motion, TrackerSettings

# The kernels get a Literal setting as the index of its value.
ADAPTIVE, CLASSIC, RELATIVE, NO_FILTER = range(len(get_args(Motion)))
JOINT, SINGLE, GREEDY, BYTE, OBSERVATION, CASCADE, GLOBAL = range(len(get_args(Association)))
FUSED, IOU, EUCLIDEAN, COMBINED = range(len(get_args(Cost)))
HIDDEN_CHOICES = (False, True, "occluded")
HIDDEN_NEVER, HIDDEN_ALWAYS, HIDDEN_OCCLUDED = range(len(HIDDEN_CHOICES))


class Settings(TrackerSettings, Record):
    """TrackerSettings as the kernels read them. A default here replaces None."""

    frame_rate: float
    distance_gate_sizes: float = math.inf
    frame_diagonal_px: float = math.inf
    min_hits: float  # type: ignore[assignment]
    max_age: float = math.inf  # type: ignore[assignment]
    max_age_s: float = math.inf
    report_hidden: int  # type: ignore[assignment]


class Constants(Record):
    # The filter's noise: a floor, as a standard deviation, plus multiples of what scene.py measures
    position_measurement_sd: float = 0.026
    shape_measurement_sd: float = 0.04
    noise_per_jitter: float = 1.8
    noise_per_step: float = 0.2
    position_process_sd: float = 0.032
    position_per_step: float = 0.23
    position_per_decorrelation: float = 0.91
    shape_process_sd: float = 0.087
    shape_per_step: float = 0.098
    shape_per_decorrelation: float = 1.7
    speed_process_sd: float = 0.057
    speed_per_change: float = 0.97
    growth_process_sd: float = 0.07
    speed_window_s: float = 0.39  # Speed is measured over this long, so that jitter hardly counts.

    # The standard deviations of a new track's rates, per second
    first_speed_sd: float = 1.9
    first_speed_per_scene: float = 1.3
    first_growth_sd: float = 0.2

    # Manoeuvre detection: the threshold on two successive innovations, and the covariance added
    manoeuvre_threshold: float = 12.0
    manoeuvre_variance: float = 0.7
    manoeuvre_to_rate: float = 0.4

    # The decay rates, per second, of a missed track's velocity and of the running means
    hidden_damping: float = 0.41
    height_rate: float = 5.0
    shape_rate: float = 1.2
    score_rate: float = 2.0

    # Scores
    score_shift_share: float = 0.86  # how far thresholds move with the scene's mean score
    noise_per_shortfall: float = 250.0  # per squared difference below the expected score
    own_score_share: float = 0.3  # the weight of the track's mean score in the expected score
    lone_score_share: float = 0.85  # the same for a box that overlaps no higher-scoring box

    # The terms of the `fused` match gain
    prior: float = 7.1
    per_iou: float = 3.6
    per_quality: float = 3.1
    per_mean_score: float = 3.9
    per_duplicate: float = 2.6
    position_weight: float = 1.7
    shape_weight: float = 0.73
    width_share: float = 0.24
    tentative_share: float = 0.6

    # Each residual's minimum standard deviation (floor), and the scale of its heavy tail
    across_floor: float = 0.19
    across_tail: float = 4.4
    foot_floor: float = 0.068
    foot_tail: float = 2.6
    size_tail: float = 4.4
    mean_floor: float = 0.0059
    mean_tail: float = 3.3

    # Recovery matching
    jump_gate: float = 1.5  # how far an otherwise unmatched object may move in one frame
    reid_resize: float = 0.167  # the change of height that rules a pair out

    # Confirmation
    evidence_per_duplicate: float = 0.5
    overlapped_share: float = 0.1  # the share of evidence kept by a box that overlaps a better one
    first_frame_allowance: float = 0.19

    # Reported boxes
    towards_detection_share: float = 0.72  # the detection's weight, if the detector has no jitter
    jitter_scale: float = 0.00038  # the jitter variance at which that weight is halved
    steady_shape_share: float = 0.4  # the mean aspect ratio's weight, where motion is smooth
    steady_below: float = 0.48  # the velocity decorrelation at which that weight reaches 0
    towards_place_share: float = 0.9  # the resting box's weight, for a stationary object's poor box
    occluded_s: float = 0.33  # how long an object behind another is reported
    occluded_sd: float = 0.12  # the largest position uncertainty at which it is reported
    covered_share: float = 0.2  # how much of it must be covered
