"""The record types that the kernels share, and the geometry of their boxes."""

import math
from dataclasses import fields
from typing import Literal, TypeAlias, get_args, get_origin

import numpy as np

from tracker.common.compiled import Record, helper, record
from tracker.common.rows import MAX_VALUE, MIN_SIZE
from tracker.settings import Association, Cost, Motion, TrackerSettings

Corners: TypeAlias = tuple[float, float, float, float]
Four: TypeAlias = tuple[float, float, float, float]  # for x, y, area and ratio

# A choice reaches the kernels as its place in the setting's Literal.
ADAPTIVE, CLASSIC, RELATIVE, NO_FILTER = range(len(get_args(Motion)))
JOINT, SINGLE, GREEDY, BYTE, OBSERVATION, CASCADE, GLOBAL = range(len(get_args(Association)))
FUSED, IOU, EUCLIDEAN, COMBINED = range(len(get_args(Cost)))
HIDDEN_NEVER, HIDDEN_ALWAYS, HIDDEN_OCCLUDED = range(3)

TENTATIVE, CONFIRMED, RETIRED, DELETED = range(4)  # RETIRED: in the re-identification window

MIN_SIZE_PX, MAX_COORDINATE_PX = MIN_SIZE, MAX_VALUE


BOX = record("x1 y1 x2 y2")
# With diagonal noise the 7-state filter splits into one small filter for each measured value.
AXIS = record("value rate variance covariance rate_variance step surprise")
STATE = record(x=AXIS, y=AXIS, area=AXIS, ratio=AXIS)

DETECTION = record(
    "score depth_m "
    "confidence "  # the score, held between 0 and 1
    "quality "  # the score to compare with thresholds: relative to the scene, for `fused`
    "doubt "  # how many times the usual variance this box has
    "overlap",  # its greatest IoU with a better detection
    "row label group track",
    box=BOX,
)
TRACK = record(
    "score evidence label_lead unseen_s missed_s "
    "depth_m depth_1_m depth_2_m "
    "heading_x heading_y past_x past_y past_s "
    "stride_x stride_y stride_s speed_x speed_y "
    "usual_height usual_foot usual_ratio usual_score",
    "id status label group hits misses streak has_speed reported traced "
    "slot "  # its row of traces, which stays put while the table closes up
    "detection row",  # this frame's match: among the admitted, and in the caller's array
    box=BOX,  # predicted, then corrected
    seen=BOX,  # the latest detection
    state=STATE,
    seen_state=STATE,  # the filter just after the latest detection
)
# A candidate match. Stages are solved in rising order, each for the greatest total gain.
PAIR = record("gain iou", "track detection stage")

# Means that scene.py measures on one axis, then the variances that it derives from them.
NOISE = record("step_square step_echo speed_square turn_square error drift rate_drift")
SCENE = record(
    "since_update_s steps step_s strides stride_square stride_echo "
    "erratic "  # 0 when objects keep their course, 1 when the last stride says nothing of the next
    "height_spread foot_spread score_squares score_cubes usual_score",
    "updates last_id dropped",
    extent=BOX,  # around every detection so far: all that is known of the frame's size
    x=NOISE,
    y=NOISE,
    area=NOISE,
    ratio=NOISE,
)
# One dtype for all trackers: numba takes microseconds a call to recognise an equal copy.
_PACKED = [spec for spec in fields(TrackerSettings) if spec.name != "class_groups"]
SETTINGS = record(" ".join(["frame_rate", *(spec.name for spec in _PACKED)]))


def pack(settings: TrackerSettings, frame_rate: float) -> np.ndarray:
    """The settings as one record of floats. None becomes infinity."""
    values = {"frame_rate": float(frame_rate)}
    for spec in _PACKED:
        value = getattr(settings, spec.name)
        if get_origin(spec.type) is Literal:
            values[spec.name] = get_args(spec.type).index(value)
        elif spec.name == "report_hidden":
            values[spec.name] = (False, True, "occluded").index(value)
        else:
            values[spec.name] = math.inf if value is None else value
    return np.array([tuple(values.values())], SETTINGS)


@helper
def corners(box: Record) -> Corners:
    return box.x1, box.y1, box.x2, box.y2


@helper
def store(box: Record, values: Corners) -> None:
    box.x1, box.y1, box.x2, box.y2 = values


@helper
def store_row(rectangles: np.ndarray, row: int, values: Corners) -> None:
    rectangles[row, 0], rectangles[row, 1], rectangles[row, 2], rectangles[row, 3] = values


@helper
def centre(box: Record) -> tuple[float, float]:
    return 0.5 * (box.x1 + box.x2), 0.5 * (box.y1 + box.y2)


@helper
def size(box: Record) -> tuple[float, float]:
    return box.x2 - box.x1, box.y2 - box.y1


@helper
def intersection(a: Record, b: Record) -> float:
    width, height = min(a.x2, b.x2) - max(a.x1, b.x1), min(a.y2, b.y2) - max(a.y1, b.y1)
    return max(width, 0.0) * max(height, 0.0)


@helper
def iou(a: Record, b: Record) -> float:
    shared = intersection(a, b)
    return shared / ((a.x2 - a.x1) * (a.y2 - a.y1) + (b.x2 - b.x1) * (b.y2 - b.y1) - shared)
