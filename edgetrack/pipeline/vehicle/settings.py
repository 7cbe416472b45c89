"""The settings of `ctrv` on raw sensors. Imports no numpy, so checking them is instant."""

from dataclasses import dataclass

from fusion.ctrv.settings import CtrvSettings
from tracker.spatial.settings import number


@dataclass(frozen=True)
class RawSettings(CtrvSettings):
    """The tracker's settings, and how its measurements are made."""

    # A cluster has no class, so a track that the LiDAR alone holds soon strays to a wall.
    camera_timeout_s: float | None = number(1.0, 0, 1e6)
    min_camera_score: float = number(0.3, 0, 1)
    cluster_m: float = number(0.6, 0.1, 2)
    range_m: float = number(70.0, 1, 300)
