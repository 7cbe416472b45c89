"""The record types that the kernels share, and the geometry of their boxes."""

import math
from typing import TypeAlias, get_args

from tracker.common.boxes import Box, Corners
from tracker.common.compiled import helper
from tracker.common.records import Record
from tracker.common.rows import MAX_VALUE, MIN_SIZE
from tracker.planar.constants import Constants
from tracker.settings import Association, Cost, Motion

Four: TypeAlias = tuple[float, float, float, float]  # for x, y, area and ratio

# A choice reaches the kernels as its place in the setting's Literal.
ADAPTIVE, CLASSIC, RELATIVE, NO_FILTER = range(len(get_args(Motion)))
JOINT, SINGLE, GREEDY, BYTE, OBSERVATION, CASCADE, GLOBAL = range(len(get_args(Association)))
FUSED, IOU, EUCLIDEAN, COMBINED = range(len(get_args(Cost)))
HIDDEN_CHOICES = (False, True, "occluded")
HIDDEN_NEVER, HIDDEN_ALWAYS, HIDDEN_OCCLUDED = range(len(HIDDEN_CHOICES))

TENTATIVE, CONFIRMED, RETIRED, DELETED = range(4)  # RETIRED: in the re-identification window

MIN_SIZE_PX, MAX_COORDINATE_PX = MIN_SIZE, MAX_VALUE


class Axis(Record):
    """With diagonal noise the 7-state filter splits into one small filter for each value."""

    value: float
    rate: float
    variance: float
    covariance: float
    rate_variance: float
    step: float  # the latest change between two detections, less the predicted one
    innovation: float  # the latest measurement, less its prediction


class State(Record):
    x: Axis
    y: Axis
    area: Axis
    ratio: Axis


class Detection(Record):
    score: float  # as the caller gave it
    level: float  # the score, divided by `score_scale`
    depth_m: float
    confidence: float  # that, held between 0 and 1
    quality: float  # the score to compare with thresholds: relative to the scene, for `fused`
    noise_scale: float  # how many times the usual variance this box has
    overlap: float  # its greatest IoU with a better detection
    row: int
    label: int
    group: int
    better: int  # which that is
    other_group: int  # of a weaker box of the same object, or its own
    track: int
    box: Box


class Track(Record):
    score: float
    evidence: float
    label_lead: float
    unseen_s: float  # since its latest detection
    unplaced_s: float  # since its latest box, detected or carried
    waited_s: float  # since the detector last looked for it
    missed_s: float
    depth_m: float
    depth_1_m: float
    depth_2_m: float
    heading_x: float
    heading_y: float
    past_x: float
    past_y: float
    past_s: float
    window_x: float  # where the window that measures its speed began
    window_y: float
    window_s: float
    speed_x: float
    speed_y: float
    mean_height: float
    mean_foot: float
    mean_ratio: float
    mean_score: float
    stood_s: float  # at its `place`
    away_s: float
    doubled_s: float  # on nearly the same box as an older track
    born_x: float
    born_y: float
    leap_x: float  # a new track's velocity, if it came from where another box vanished
    leap_y: float
    chance: float  # that its leaps are clutter lining up
    origin_id: int  # that box's ID, or 0
    id: int
    status: int
    label: int
    group: int
    other_group: int  # another under which it has been detected, or its own
    hits: int
    misses: int
    streak: int
    skipped: int  # frames since the detector last looked for it, this one not counted
    has_speed: bool
    fast: bool
    was_clear: bool  # whether it has ever had a strong detection since it was confirmed
    reported: bool
    unobserved: bool  # the detector did not look for it on this frame, so it counts no miss
    traced: int
    slot: int  # its row of traces, which stays put while the table closes up
    detection: int  # this frame's match, among the admitted detections
    row: int  # and in the caller's array
    box: Box  # predicted, then corrected
    seen: Box  # the latest detection
    place: Box  # where it has been standing
    state: State
    seen_state: State  # the filter just after the latest detection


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
    births: float  # the mean number of new tracks a frame, nearly all of them clutter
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
    frame: Box  # an edge that is not known is infinitely far
    extent: Box  # around every detection so far
    x: Noise
    y: Noise
    area: Noise
    ratio: Noise
    fit: Constants


class Settings(Record):
    """What the kernels read of TrackerSettings. A default stands for None."""

    frame_rate: float
    motion: int
    process_noise: float
    measurement_noise: float
    score_noise: bool
    rerun_gap: bool
    association: int
    cost: int
    iou_threshold: float
    distance_gate_px: float
    distance_gate_sizes: float = math.inf
    distance_weight: float
    frame_diagonal_px: float = math.inf
    direction_weight: float
    depth_weight: float
    min_score: float
    strong_score: float
    birth_score: float
    birth_overlap: float
    group_overlap: float
    min_hits: float
    confirm_evidence: float
    confirm_first_frame: bool
    max_age: float = math.inf
    max_age_s: float = math.inf
    reid_window_s: float
    reid_gate_sizes: float
    report_hidden: int
    forecast_s: float
    score_scale: float
    strict_classes: bool
    still_memory_s: float
    end_at_edges: bool


@helper
def centre(box: Box) -> tuple[float, float]:
    return 0.5 * (box.x1 + box.x2), 0.5 * (box.y1 + box.y2)


@helper
def size(box: Box) -> tuple[float, float]:
    return box.x2 - box.x1, box.y2 - box.y1


@helper
def between(a: Corners, b: Corners, share: float) -> Corners:
    rest = 1.0 - share
    return (
        rest * a[0] + share * b[0],
        rest * a[1] + share * b[1],
        rest * a[2] + share * b[2],
        rest * a[3] + share * b[3],
    )


@helper
def same_kind(track: Track, detection: Detection) -> bool:
    if track.group == detection.group:
        return True
    return track.other_group == detection.group or track.group == detection.other_group
