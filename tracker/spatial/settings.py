"""The 3D tracker's settings. Imports neither numpy nor numba, so checking them is instant."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

from tracker.errors import unknown
from tracker.settings import checked, number

S = TypeVar("S", bound="CheckedSettings")


@dataclass(frozen=True)
class CheckedSettings:
    """A base whose fields are checked against their types and ranges."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            object.__setattr__(self, spec.name, checked(spec, getattr(self, spec.name)))

    @classmethod
    def with_overrides(cls: type[S], overrides: Mapping[str, Any]) -> S:
        names = [spec.name for spec in fields(cls)]
        for name in overrides:
            if name not in names:
                raise unknown("3D tracker setting", name, names)
        return cls(**overrides)


@dataclass(frozen=True)
class Tracker3DSettings(CheckedSettings):
    """Every choice that Tracker3D makes; docs/3d.md explains each."""

    vertical_axis: Literal["y", "z"] = "y"
    gate_m: float = number(5.0, 1e-6, 1e6)
    min_score: float | None = number(None, -math.inf)
    class_groups: tuple[tuple[int, ...], ...] = ()
    min_hits: int = number(2, 1, 1e9)
    max_age: int = number(3, 0, 1e9)
    process_noise: float = number(1.0, 1e-3, 1e6)
    measurement_noise: float = number(1.0, 1e-3, 1e3)
    report_hidden: bool = False
    trace_length: int = number(50, 1, 10_000)
    forecast_s: float = number(0.5, 1e-3, 60)
