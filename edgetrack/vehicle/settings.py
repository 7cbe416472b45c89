"""The settings of `ctrv` on raw sensors. Imports no numpy, so checking them is instant."""

from dataclasses import dataclass

from fusion.ctrv.settings import CtrvSettings
from tracker.spatial.settings import number


@dataclass(frozen=True)
class RawSettings(CtrvSettings):
    """The tracker's settings, and how its measurements are made."""

    min_camera_score: float = number(0.3, 0, 1)
    cluster_m: float = number(0.45, 0.1, 2)
    range_m: float = number(70.0, 1, 300)
