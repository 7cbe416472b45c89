"""The camera-LiDAR trackers' settings; docs/3d.md explains each. Imports no numpy or numba."""

import math
from dataclasses import dataclass
from typing import Literal

from tracker.spatial.settings import CheckedSettings, number

Scale = Literal["logit", "probability"]


@dataclass(frozen=True)
class SensorSettings(CheckedSettings):
    """What both trackers share. Every threshold on a LiDAR score is a logit, on either scale."""

    lidar_scores: Scale = "logit"
    camera_scores: Scale = "probability"
    min_score: float | None = number(None, -math.inf)
    class_groups: tuple[tuple[int, ...], ...] = ()
    trace_length: int = number(50, 1, 10_000)
    forecast_s: float = number(0.5, 1e-3, 60)


@dataclass(frozen=True)
class FusedSettings(SensorSettings):
    person_class: int = number(1, -1e9, 1e9)
    max_age: int = number(40, 0, 1e9)
    min_hits: int = number(1, 1, 1e9)
    process_noise: float = number(1.0, 1e-3, 1e3)
    measurement_noise: float = number(1.0, 1e-3, 1e3)
    lidar_bias: float = number(0.0, -20, 20)
    camera_bias: float = number(0.0, -20, 20)
    report_evidence: float = number(0.0, -20, 2)
    report_hidden: bool = True


@dataclass(frozen=True)
class CollabSettings(SensorSettings):
    ghost_suppression: bool = True
    local_association: bool = True
    leaving_or_hidden: bool = True

    ghost_score: float = number(1.4, -math.inf)
    strong_score: float = number(3.5, -math.inf)
    best_radius_m: float = number(3.0, 1e-6, 1e6)
    worst_radius_m: float = number(3.5, 1e-6, 1e6)
    widening: float = number(1.5, 1, 100)
    camera_iou: float = number(0.4, 1e-6, 1)
    edge_px: float = number(3.0)
    outward_px: float = number(2.0)
    max_depth_m: float = number(80.0)

    gate_m: float = number(5.0, 1e-6, 1e6)
    min_hits: int | None = number(None, 1, 1e9)
    max_age: int | None = number(None, 0, 1e9)
    process_noise: float = number(1.0, 1e-3, 1e6)
    measurement_noise: float = number(1.0, 1e-3, 1e3)
