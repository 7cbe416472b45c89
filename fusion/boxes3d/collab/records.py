"""The record types that collab3d's kernels share."""

import math

from tracker.common.boxes import Box
from tracker.common.records import Record
from tracker.spatial.motion import State


class Track(Record):
    logit: float
    id: int
    label: int
    lidar: int
    row: int
    camera_row: int
    counter: int
    misses: int
    state: State
    shown: Box
    outline: Box  # of the filter's box: now, a frame ago, and two frames ago
    outline_1: Box
    outline_2: Box


class Settings(Record):
    """What the kernels read of CollabSettings. A default stands for None."""

    min_score: float = -math.inf
    forecast_s: float
    ghost_suppression: bool
    local_association: bool
    leaving_or_hidden: bool
    strong_score: float
    best_radius_m: float
    worst_radius_m: float
    camera_iou: float
    edge_px: float
    outward_px: float
    max_depth_m: float
    gate_m: float
    min_hits: int = 0  # then the score decides
    max_age: int = -1  # then `leaving_or_hidden` decides
    process_noise: float
    measurement_noise: float
