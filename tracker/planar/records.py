"""The record types that the kernels share."""

from typing import TypeAlias

from tracker.common.boxes import Box
from tracker.common.records import Record
from tracker.planar.constants import Constants, Settings

# One value each for x, y, area and aspect ratio.
PerAxis: TypeAlias = tuple[float, float, float, float]

TENTATIVE, CONFIRMED, RETIRED, DELETED = range(4)  # RETIRED: in the re-identification window


class Axis(Record):
    """The filter of one measured value. With diagonal noise, the four are independent."""

    value: float
    rate: float
    variance: float
    covariance: float
    rate_variance: float
    step: float  # the latest change between two detections, minus the predicted change
    innovation: float  # the latest measurement minus its prediction


class State(Record):
    x: Axis
    y: Axis
    area: Axis
    ratio: Axis


class Detection(Record):
    score: float  # as the caller gave it
    level: float  # the score, divided by `score_scale`
    depth_m: float
    confidence: float  # `level`, clipped to 0..1
    quality: float  # the score to compare with thresholds: relative to the scene, for `fused`
    noise_scale: float  # the factor on this box's measurement variance
    overlap: float  # its greatest IoU with a higher-scoring detection
    row: int
    label: int
    group: int
    better: int  # the index of that detection
    other_group: int  # the class group of a suppressed duplicate, or else its own group
    track: int
    box: Box


class Track(Record):
    score: float
    evidence: float  # towards confirmation
    label_lead: float  # the label's lead in the class vote
    unseen_s: float  # since its latest detection
    since_box_s: float  # since its latest box, detected or carried
    since_search_s: float  # since the detector last searched its area
    missed_s: float
    depth_m: float
    depth_1_m: float
    depth_2_m: float
    heading_x: float
    heading_y: float
    past_x: float  # where the current heading measurement began
    past_y: float
    past_s: float
    window_x: float  # where the window that measures its speed began
    window_y: float
    window_s: float
    speed_x: float
    speed_y: float
    mean_height: float
    mean_foot: float  # the running mean of its bottom edge
    mean_ratio: float
    mean_score: float
    score_deviation: float  # the mean distance of its scores from that, with 0 for repeated misses
    at_rest_s: float  # how long it has stayed at `rest_box`
    away_s: float  # how long it has been detected away from there
    duplicate_s: float  # how long it has had nearly the same box as an older track
    born_x: float
    born_y: float
    jump_vx: float  # a new track's velocity, assuming that it continues a track missed elsewhere
    jump_vy: float
    false_probability: float  # the probability that this fast track is false
    origin_id: int  # the ID of the missed track that it may continue, or 0
    id: int
    status: int
    label: int
    group: int
    other_group: int  # a second class group in which it was detected, or else its own group
    hits: int
    misses: int
    streak: int  # consecutive hits
    skipped: int  # frames since the detector last searched its area, excluding this one
    has_speed: bool
    fast: bool
    was_strong: bool  # whether it has ever had a strong detection
    reported: bool
    unobserved: bool  # the detector did not search its area on this frame, so it counts no miss
    traced: int  # how many points have been written to its trace
    slot: int  # its row in the traces array, which is unchanged when the table is compacted
    detection: int  # this frame's match, among the admitted detections
    row: int  # and in the caller's array
    box: Box  # predicted, then corrected
    last_box: Box  # the latest detection
    rest_box: Box  # its mean box while stationary
    state: State
    last_state: State  # the filter just after the latest detection


class Pair(Record):
    """A candidate match. Stages are solved in rising order, each for the greatest total gain."""

    gain: float
    iou: float
    track: int
    detection: int
    stage: int


class Noise(Record):
    """Moments that scene.py measures on one axis, then the variances that it derives from them."""

    step_variance: float
    step_autocovariance: float
    speed_mean_square: float
    speed_change_variance: float
    measurement_noise: float
    process_noise: float
    rate_noise: float


class Scene(Record):
    """What all tracks share: counters, the statistics that scene.py estimates, and the settings."""

    since_update_s: float
    steps: float
    step_s: float
    windows: float
    velocity_mean_square: float
    velocity_autocovariance: float
    decorrelation: float  # of successive velocities: 0 if objects keep their course, 1 if random
    height_deviation: float
    foot_deviation: float
    score_squares: float
    score_cubes: float
    mean_score: float
    births: float  # the mean number of new tracks per frame, nearly all of them false
    updates: int
    last_id: int
    tracks: int  # how many rows of each table are in use
    detections: int
    pairs: int
    dropped: int
    dropped_warps: int
    first_group: int
    several_groups: bool
    knows_size: bool
    frame: Box  # the image's edges; infinite where unknown
    extent: Box  # the bounding box of all detections so far
    x: Noise
    y: Noise
    area: Noise
    ratio: Noise
    fit: Constants
    settings: Settings
