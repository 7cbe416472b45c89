"""The trackers' settings and presets. Imports neither numpy nor numba, so it loads at once."""

import math
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, Literal, TypeVar, get_args, get_origin

from tracker.errors import TrackerError, unknown

S = TypeVar("S", bound="CheckedSettings")

_SORT: dict[str, Any] = {
    "motion": "classic",
    "association": "single",
    "cost": "iou",
    "iou_threshold": 0.3,
    "min_score": 0.0,
    "strong_score": 0.0,
    "birth_score": 0.0,
    "birth_overlap": 1.0,
    "min_hits": 3,
    "confirm_evidence": 0.0,
    "confirm_first_frame": False,
    "max_age": 5,
    "max_age_s": None,
    "reid_window_s": 1.0,
    "reid_gate_sizes": 1.0,
    "report_hidden": False,
    "appearance_weight": 0.0,
    "camera_motion": False,
    "strict_classes": True,
    "still_memory_s": 0.0,
    "end_at_edges": False,
    "end_at_cuts": False,
}
_PUBLISHED_BASE = _SORT | {"reid_window_s": 0.0, "max_age": None, "max_age_s": 1.0}
_BYTETRACK = _PUBLISHED_BASE | {
    "motion": "relative",
    "association": "byte",
    "iou_threshold": 0.2,
    "min_score": 0.1,
    "strong_score": 0.5,
    "birth_score": 0.6,
    "min_hits": 2,
    "confirm_first_frame": True,
}
_DEEPSORT = _PUBLISHED_BASE | {
    "motion": "relative",
    "association": "cascade",
    "min_score": 0.3,
    "max_age_s": 2.0,
    "appearance": True,
    "appearance_weight": 1.0,
    "appearance_gate": 0.2,
    "gallery_size": 100,
}
_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "sort": _SORT,
    "centroid": _SORT
    | {
        "motion": "none",
        "association": "greedy",
        "cost": "euclidean",
        "iou_threshold": 0.0,
        "distance_gate_px": 100.0,
        "min_hits": 1,
        "max_age": 10,
        "reid_window_s": 0.0,
    },
    "bytetrack": _BYTETRACK,
    "ocsort": _PUBLISHED_BASE
    | {
        "association": "observation",
        "min_score": 0.6,
        "direction_weight": 0.2,
        "rerun_gap": True,
        "confirm_first_frame": True,
    },
    "botsort": _BYTETRACK
    | {
        "strong_score": 0.6,
        "birth_score": 0.7,
        "camera_motion": True,
        "appearance_weight": 1.0,
        "appearance_gate": 0.5,
    },
    "deepsort": _DEEPSORT,
    "strongsort": _DEEPSORT
    | {
        "association": "global",
        "min_score": 0.6,
        "score_noise": True,
        "camera_motion": True,
        "appearance_weight": 0.98,
        "appearance_gate": 0.45,
        "gallery_size": 1,
    },
}

PRESETS: Mapping[str, Mapping[str, Any]] = MappingProxyType(
    {name: MappingProxyType(changes) for name, changes in _PRESETS.items()}
)

Motion = Literal["adaptive", "classic", "relative", "none"]
Association = Literal["joint", "single", "greedy", "byte", "observation", "cascade", "global"]
Cost = Literal["fused", "iou", "euclidean", "combined"]


def number(default: float | None, low: float = 0, high: float = math.inf) -> Any:
    """A dataclass field whose range `checked` enforces."""
    return field(default=default, metadata={"range": (low, high)})


@dataclass(frozen=True)
class CheckedSettings:
    """A base whose fields are checked against their types and ranges."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            object.__setattr__(self, spec.name, checked(spec, getattr(self, spec.name)))

    @classmethod
    def with_overrides(
        cls: type[S], overrides: Mapping[str, Any], kind: str = "3D tracker setting"
    ) -> S:
        """`kind` is what the error for an unknown name calls a setting."""
        names = [spec.name for spec in fields(cls)]
        for name in overrides:
            if name not in names:
                raise unknown(kind, name, names)
        return cls(**overrides)


@dataclass(frozen=True)
class TrackerSettings(CheckedSettings):
    """Every choice that the tracker makes; docs/trackers.md explains each.

    The defaults are the `default` preset. Use `resolve` to start from another.
    """

    motion: Motion = "adaptive"
    process_noise: float = number(1.0, 1e-3, 1e3)
    measurement_noise: float = number(1.0, 1e-3, 1e3)
    score_noise: bool = False
    rerun_gap: bool = False
    camera_motion: bool | Literal["auto"] = "auto"

    association: Association = "joint"
    cost: Cost = "fused"
    iou_threshold: float = number(0.0, 0, 1)
    distance_gate_px: float = number(50.0, 1e-6, 1e9)
    distance_gate_sizes: float | None = number(None, 1e-6, 1e3)
    distance_weight: float = number(0.5, 0, 1)
    frame_diagonal_px: float | None = number(None, 1)
    direction_weight: float = number(0.0, 0, 10)
    depth_weight: float = number(0.7, 0, 0.99)

    appearance: bool = False
    appearance_weight: float = number(0.5, 0, 1)
    appearance_gate: float = number(0.25, 1e-6, 2)
    gallery_size: int = number(1, 1, 1000)
    embedding_momentum: float = number(0.9, 0, 1)

    min_score: float = number(0.1, -math.inf)
    strong_score: float = number(0.61, -math.inf)
    birth_score: float = number(0.3, -math.inf)
    birth_overlap: float = number(0.7, 0, 1)
    class_groups: tuple[tuple[int, ...], ...] = ((2, 5, 7),)  # COCO's car, bus and truck
    group_overlap: float = number(0.7, 0, 1)

    min_hits: int = number(2, 1)
    confirm_evidence: float = number(0.38)
    confirm_first_frame: bool = True
    max_age: int | None = number(None)
    max_age_s: float | None = number(1.4)
    reid_window_s: float = number(1.0)
    reid_gate_sizes: float = number(0.7, 1e-6, 1e3)

    report_hidden: bool | Literal["occluded"] = "occluded"
    trace_length: int = number(50, 1, 10_000)
    forecast_s: float = number(0.5, 1e-3, 60)

    score_scale: float = number(1.0, 1e-6, 1e9)
    strict_classes: bool = False
    still_memory_s: float = number(30.0)
    end_at_edges: bool = True
    end_at_cuts: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_age is None and self.max_age_s is None:
            raise TrackerError("set max_age or max_age_s: without either, no track would ever end")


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


@dataclass(frozen=True)
class SiteSettings(CheckedSettings):
    """Every choice that SiteTracker makes; docs/identities.md explains each."""

    forget_after_s: float = number(600.0, 2, 1e7)
    gallery_size: int = number(500, 1, 100_000)
    max_speed_m_s: float = number(3.0, 0.01, 1000)
    embeddings_per_s: float = number(4.0, 0.001, 1000)
    class_groups: tuple[tuple[int, ...], ...] = ()


def resolve(preset: str = "default", **overrides: Any) -> TrackerSettings:
    """The settings of `preset` with `overrides` applied. Raises TrackerError for a wrong one."""
    if not isinstance(preset, str) or preset not in PRESETS:
        raise unknown("tracker preset", preset, PRESETS)
    values = {**PRESETS[preset], **_implied_overrides(preset, overrides), **overrides}
    return TrackerSettings.with_overrides(values, "tracker setting")


def _implied_overrides(preset: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """Extra overrides that turn off the preset's settings that would cancel the user's."""
    base = TrackerSettings(**PRESETS[preset])
    implied: dict[str, Any] = {}
    for given, other in (("max_age", "max_age_s"), ("max_age_s", "max_age")):
        if overrides.get(given) is not None:
            implied |= {other: None, "reid_window_s": 0.0}
            implied |= {"still_memory_s": 0.0, "end_at_edges": False}
    if isinstance(groups := overrides.get("class_groups"), list | tuple) and not groups:
        implied["strict_classes"] = True
    if "min_hits" in overrides:
        implied |= {"confirm_first_frame": False, "confirm_evidence": 0.0}
    if overrides.get("cost", base.cost) != base.cost:
        implied["iou_threshold"] = 0.3 if overrides["cost"] in ("iou", "combined") else 0.0
    if overrides.get("appearance") and not base.appearance_weight:
        implied["appearance_weight"] = 0.5
    return implied


def checked(spec: Field, value: Any) -> Any:
    """`value` in the form that the field stores, or a TrackerError that says what it takes."""
    if spec.name == "class_groups":
        return _checked_groups(value)
    if word := {"report_hidden": "occluded", "camera_motion": "auto"}.get(spec.name):
        if isinstance(value, bool) or (isinstance(value, str) and value == word):
            return value
        raise TrackerError(f"{spec.name} must be true, false or '{word}', not {value!r}")
    if get_origin(spec.type) is Literal:
        if value not in get_args(spec.type):
            raise unknown(spec.name, value, get_args(spec.type))
        return value
    if spec.type is bool:
        if not isinstance(value, bool):
            raise TrackerError(f"{spec.name} must be true or false, not {value!r}")
        return value
    return _checked_number(spec, value)


def _checked_number(spec: Field, value: Any) -> float | None:
    kinds = get_args(spec.type) or (spec.type,)
    if value is None and type(None) in kinds:
        return None
    low, high = spec.metadata["range"]
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and low <= real <= high:
            if float in kinds:
                return real
            if real.is_integer():
                return int(real)
    wanted = "a number" if float in kinds else "a whole number"
    if math.isfinite(high):
        wanted += f" from {low:g} to {high:g}"
    elif math.isfinite(low):
        wanted += f" of at least {low:g}"
    raise TrackerError(f"{spec.name} must be {wanted}, not {value!r}")


def _checked_groups(value: Any) -> tuple[tuple[int, ...], ...]:
    wrong = TrackerError(f"class_groups must list class numbers, as [[2, 5, 7]], not {value!r}")
    try:
        groups = [list(group) for group in value]
    except TypeError:
        raise wrong from None
    members = [member for group in groups for member in group]
    if not all(isinstance(member, Integral) and abs(int(member)) < 2**31 for member in members):
        raise wrong
    if len(set(members)) < len(members):
        raise TrackerError(f"class_groups names a class twice: {value!r}")
    return tuple(tuple(int(member) for member in group) for group in groups if group)
