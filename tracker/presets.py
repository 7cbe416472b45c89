"""The presets: each is a choice of parts and numbers, as changes to TrackerSettings' defaults."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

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
_PAPER = _SORT | {"reid_window_s": 0.0, "max_age": None, "max_age_s": 1.0}
_BYTETRACK = _PAPER | {
    "motion": "relative",
    "association": "byte",
    "iou_threshold": 0.2,
    "min_score": 0.1,
    "strong_score": 0.5,
    "birth_score": 0.6,
    "min_hits": 2,
    "confirm_first_frame": True,
}
_DEEPSORT = _PAPER | {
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
    "ocsort": _PAPER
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
