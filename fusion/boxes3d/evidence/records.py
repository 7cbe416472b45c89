"""The record types that the 3D `default`'s kernels share."""

import math
from typing import Annotated

import numpy as np

from tracker.common.boxes import Box
from tracker.common.records import Record
from tracker.spatial.motion import MovingBox


class Track(MovingBox):
    facing: float
    evidence: float
    unseen_s: float
    fit_u: float  # with the next three: how the camera's boxes differ from the outline
    fit_v: float
    fit_width: float
    fit_height: float
    id: int
    label: int
    kind: int
    lidar: int
    camera: int
    row: int
    camera_row: int
    hits: int
    lidar_hits: int
    misses: int
    reported: bool
    covariance: Annotated[np.ndarray, float, (4, 4)]
    outline: Box  # of the 3D box
    expected: Box  # where the camera should find it
    shown: Box


class Scene(Record):
    last_id: int
    silence: Annotated[np.ndarray, int, (2, 3)]  # frames, by sensor and kind


class Settings(Record):
    """What the kernels read of FusedSettings. A default stands for None."""

    min_score: float = -math.inf
    forecast_s: float
    person_class: int
    max_age: int
    min_hits: int
    report_evidence: float
    report_hidden: bool
