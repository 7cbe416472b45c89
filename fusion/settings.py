"""The camera-LiDAR trackers' settings. Imports no numpy or numba."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal

from tracker.errors import TrackerError
from tracker.settings import CheckedSettings, number

Scale = Literal["logit", "probability"]
_ALMOST_ONE = 1 - 1e-9


@dataclass(frozen=True)
class SensorSettings(CheckedSettings):
    """What both box trackers share; docs/3d.md explains their settings.

    Every threshold on a LiDAR score is a logit, on either scale.
    """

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


@dataclass(frozen=True)
class CtrvSettings(CheckedSettings):
    """docs/fusion.md explains each. Pieroni et al. publish no values, so all of these are ours."""

    acceleration_sd: float = number(2.0, 1e-3, 1e3)  # m/s²
    turn_acceleration_sd_deg: float = number(40.0, 1e-3, 1e4)  # °/s²
    wander_sd_m: float = number(0.3, 0, 100)  # in one second
    birth_speed_sd: float = number(6.0, 1e-3, 1e3)  # m/s
    birth_turn_sd_deg: float = number(15.0, 1e-3, 1e3)  # °/s

    lidar_sd_m: float = number(0.3, 1e-3, 1e3)
    camera_range_sd: float = number(0.05, 1e-4, 10)  # a share of the range
    camera_bearing_sd_deg: float = number(1.0, 1e-3, 90)
    heading_sd_deg: float = number(15.0, 1e-2, 90)
    gate: float = number(13.8, 1e-3, 1e6)

    min_hits: int = number(2, 1, 1000)
    confirm_frames: int = number(3, 1, 1000)
    keep_hits: int = number(1, 1, 1000)
    max_age: int = number(10, 0, 1000)
    camera_timeout_s: float | None = number(5.0, 0, 1e6)
    silence_s: float = number(2.0, 0, 1e6)
    trace_length: int = number(50, 1, 10_000)
    forecast_s: float = number(0.5, 1e-3, 60)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.keep_hits > self.max_age + 1:
            raise TrackerError("keep_hits cannot exceed max_age + 1, the frames that it counts in")

    def own(self) -> dict[str, Any]:
        """The tracker's settings, without those that a subclass adds."""
        return {spec.name: getattr(self, spec.name) for spec in fields(CtrvSettings)}


@dataclass(frozen=True)
class JpdaSettings(CheckedSettings):
    """docs/fusion.md explains each. The defaults are those of Xin's study."""

    association: Literal["jpda", "nearest"] = "jpda"
    management: Literal["counts", "existence"] = "counts"
    acceleration_sd: float = number(1.5, 1e-3, 1e3)  # m/s²
    birth_speed_sd: float = number(5.0, 1e-3, 1e3)  # m/s

    lidar_sd_m: float = number(0.5, 1e-3, 1e3)
    lidar_detection_probability: float = number(0.9, 1e-3, _ALMOST_ONE)
    lidar_false_alarms: float = number(4.0, 0, 1e9)
    lidar_area_m2: float = number(120.0 * 80.0, 1e-3, 1e12)
    lidar_coarse_gate_m: float = number(8.0, 1e-3, 1e6)
    lidar_gate: float = number(9.21, 1e-3, 1e6)
    lidar_nearest_gate_m: float = number(6.0, 1e-3, 1e6)
    lidar_birth_m: float = number(1.5, 1e-3, 1e6)

    camera_x_m: float = number(0.0, -1e6, 1e6)
    camera_y_m: float = number(0.0, -1e6, 1e6)
    camera_sd_deg: float = number(0.7, 1e-3, 90)
    camera_detection_probability: float = number(0.75, 1e-3, _ALMOST_ONE)
    camera_false_alarms: float = number(6.0, 0, 1e9)
    camera_field_deg: float = number(360.0, 1e-3, 360)
    camera_coarse_gate_deg: float = number(10.0, 1e-3, 180)
    camera_gate: float = number(6.63, 1e-3, 1e6)
    camera_nearest_gate_deg: float = number(12.0, 1e-3, 180)
    camera_birth_deg: float = number(2.0, 1e-3, 180)
    camera_range_m: float = number(50.0, 1, 1e4)
    camera_range_sd_m: float = number(30.0, 1e-3, 1e4)

    confirm_updates: int = number(2, 1, 1e6)
    max_misses: int = number(12, 1, 1e6)
    tentative_misses: int = number(1, 1, 1e6)
    tentative_frames: int = number(5, 1, 1e6)

    lifetime_s: float = number(10.0, 0.1, 1e6)
    births_per_frame: float = number(0.05, 1e-6, 1e6)
    confirm_existence: float = number(0.8, 1e-9, _ALMOST_ONE)
    report_existence: float = number(0.5, 0, _ALMOST_ONE)
    delete_existence: float = number(0.001, 1e-9, _ALMOST_ONE)

    silent_frames: int = number(5, 1, 1e6)
    max_assignments: int = number(2000, 1, 1e7)
    max_candidates: int = number(32, 1, 1000)
    max_tracks: int = number(1000, 1, 10_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.management == "existence" and self.association != "jpda":
            raise TrackerError("management 'existence' needs association 'jpda'")
