"""The CTRV tracker's settings. Pieroni et al. publish no values, so all of these are ours."""

from dataclasses import dataclass, fields
from typing import Any

from tracker.errors import TrackerError
from tracker.spatial.settings import CheckedSettings, number


@dataclass(frozen=True)
class CtrvSettings(CheckedSettings):
    """docs/fusion.md explains each."""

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
