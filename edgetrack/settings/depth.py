"""The settings of depth from a LiDAR."""

from typing import Annotated, Literal

from pydantic import Field

from edgetrack.settings.section import AnyCase, Section


class DepthSettings(Section):
    method: Annotated[Literal["cluster", "median", "off"], AnyCase] = "cluster"
    # How long a depth outlives its last measurement.
    carry_s: float = Field(default=0.5, ge=0, le=10)
    check: bool = True  # warn if scans and images do not line up
    birds_eye_m: float = Field(default=50, ge=0, le=1000)  # how far the panel reaches; 0 hides it

    columns: int = Field(default=4, ge=3, le=32)  # floats a point in a .bin scan
    first_scan: int | None = Field(default=None, ge=0)  # the number of the first frame's scan
    time_offset_s: float = 0.0  # added to the scans' times
    max_gap_s: float | None = Field(default=None, gt=0)  # between a frame and its scan
