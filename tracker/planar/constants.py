"""The fitted constants of `default`. `python -m benchmarks.refit_2d` fits them again.

Lengths are in box sides (the root of the area) and times in seconds. The kernels read them at run
time, so another set needs no compiling. A name that ends in `share` is at most 1.
"""

from tracker.common.records import Record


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

    # A new track's uncertainty, a second
    first_speed_sd: float = 1.9
    first_speed_per_scene: float = 1.3
    first_growth_sd: float = 0.2

    # A turn or a stop: the product of two innovations that shows one, and what follows
    manoeuvre_threshold: float = 12.0
    manoeuvre_variance: float = 0.7
    manoeuvre_to_rate: float = 0.4

    # How fast rates decay and running means follow, a second
    hidden_damping: float = 0.41
    height_rate: float = 5.0
    shape_rate: float = 1.2
    score_rate: float = 2.0

    # Scores
    score_shift_share: float = 0.86  # how far thresholds move with the scene's mean score
    noise_per_shortfall: float = 250.0  # for the square of how far a score is below the usual
    own_score_share: float = 0.3  # how far the usual is the track's own, and not the scene's
    lone_score_share: float = 0.85  # the same for a box that touches no better one

    # A pair's gain
    prior: float = 7.1
    per_iou: float = 3.6
    per_quality: float = 3.1
    per_mean_score: float = 3.9
    per_duplicate: float = 2.6
    position_weight: float = 1.7
    shape_weight: float = 0.73
    width_share: float = 0.24
    tentative_share: float = 0.6

    # Each residual's least deviation, and where its heavy tail begins
    across_floor: float = 0.19
    across_tail: float = 4.4
    foot_floor: float = 0.068
    foot_tail: float = 2.6
    size_tail: float = 4.4
    mean_floor: float = 0.0059
    mean_tail: float = 3.3

    # The last resort
    jump_gate: float = 1.5  # how far an object that nothing else claims may jump in one frame
    reid_resize: float = 0.167  # the change of height that rules a pair out

    # Confirmation
    evidence_per_duplicate: float = 0.5
    overlapped_share: float = 0.1  # of the evidence for steadiness, beside a better box
    first_frame_allowance: float = 0.19

    # Reported boxes
    towards_detection_share: float = 0.72  # with a detector that does not jitter
    jitter_scale: float = 0.00038  # the jitter's variance at which that is halved
    steady_shape_share: float = 0.4  # towards the mean shape, where objects keep their course
    steady_below: float = 0.48  # the decorrelation at which that ends
    towards_place_share: float = 0.9  # for a poor box of an object that stands
    occluded_s: float = 0.33  # how long an object behind another is reported
    occluded_sd: float = 0.12  # and how certain its place must be
    covered_share: float = 0.2
