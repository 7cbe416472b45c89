"""The JPDA tracker's settings. The defaults are those of Xin's study."""

from dataclasses import dataclass
from typing import Literal

from tracker.errors import TrackerError
from tracker.spatial.settings import CheckedSettings, number

_ALMOST_ONE = 1 - 1e-9


@dataclass(frozen=True)
class JpdaSettings(CheckedSettings):
    """docs/fusion.md explains each."""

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
