"""The types of the options and events of the Python interface, for editors and type checkers.

docs/reference.md says what each option means. A test keeps this list equal to the settings.
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from os import PathLike
from typing import Any, Literal, TypedDict

import numpy as np

from edgetrack.outputs.base import Output
from edgetrack.result import EndedTrack

File = str | PathLike[str]
Classes = str | int | Sequence[str | int]
Section = Mapping[str, Any]

# `class` is a keyword, so these keys cannot be written in a class.
_CommonKeys = TypedDict(
    "_CommonKeys",
    {
        "version": int,
        "type": Literal[
            "track_started",
            "track_ended",
            "line_crossed",
            "line_unrecognised",
            "zone_entered",
            "zone_left",
            "source_lost",
            "source_returned",
            "view_moved",
            "view_returned",
            "load_changed",
            "alert",
            "visit_started",
            "visit_ended",
            "identities_merged",
        ],
        "source": str,
        "sequence": int,
        "frame": int,
        "time": float,
        "utc": str | None,
        "track": int | None,
        "class": str | None,
        "speed_m_s": float | None,
        "run": str,
    },
)


class Event(_CommonKeys, total=False):
    """What `on_event` gets. docs/counting.md says which type of event has which further keys."""

    line: str
    direction: Literal["in", "out"]
    zone: str
    shape_id: str
    alert: str
    clip: str
    seen_class: str  # only in a history, once `class` has been corrected
    occupancy: int
    dwell_s: float
    ended: bool
    duration_s: float
    reason: Literal["lost", "left", "stopped"]
    outage: bool
    gap_s: float
    load: Literal["ok", "reduced", "too_slow"]
    camera_track: int
    site_run: str
    merged: int
    sources: list[str]
    path: list[list[float]]


class Options(TypedDict, total=False):
    """The keyword arguments of `track` and `Pipeline`."""

    # Your own code
    detector: str | Callable[[np.ndarray], Any] | None
    names: Sequence[str] | Mapping[int, str] | None
    on_event: Callable[[Event], object] | None
    on_track_end: Callable[[EndedTrack], object] | None
    outputs: Sequence[Output] | None

    # The source
    fps: float | None
    max_frames: int | None
    start: float | str | None
    end: float | str | None
    start_time: datetime | str | None
    rotate: int | Sequence[int] | None
    join: bool | None
    camera: Section | None
    hardware_decode: bool | None
    stream: Section | None
    sequence: str | int | None
    lidar: File | None
    calib: File | None
    depth: str | Section | None

    # Detection
    model: File | None
    models: Mapping[str, File] | None
    model_family: str | None
    engine: File | None
    backend: str | None
    device: str | int | None
    precision: str | None
    detections: File | Sequence[File] | None
    classes: Classes | None
    conf: float | None
    imgsz: int | str | Sequence[int] | None
    nms_iou: float | None
    max_detections: int | None
    focus: str | bool | None
    detect_every: int | None

    # Tracking
    tracker: str | Section | None
    refine: bool | None
    groups: Sequence[Sequence[str | int]] | None
    ignore: Sequence[Section] | None
    reid: File | None
    reid_scaling: str | None
    identities: bool | None
    site: Section | None

    # Outputs
    show: bool | None
    draw: Section | None
    blur: Classes | None
    output: File | None
    tracks: File | Sequence[File] | None
    track_summary: File | None
    profile: File | None
    rollover: Section | None
    counting: Section | None
    counts: File | None
    events: File | None
    movements: File | None
    paths: File | None
    history: File | None
    history_days: float | None
    mqtt: str | None
    mqtt_buffer: int | None
    mqtt_client_id: str | None
    home_assistant: bool | None
    alerts: Sequence[Section] | None
    clips: File | None
    clips_max_gb: float | None
    webhook: str | None
    serve: str | int | bool | None
    server: Section | None
    version: int | None

    # The 2D tracker's settings, which docs/trackers.md explains
    motion: str | None
    process_noise: float | None
    measurement_noise: float | None
    score_noise: bool | None
    rerun_gap: bool | None
    camera_motion: bool | str | None
    association: str | None
    cost: str | None
    iou_threshold: float | None
    distance_gate_px: float | None
    distance_gate_sizes: float | None
    distance_weight: float | None
    frame_diagonal_px: float | None
    direction_weight: float | None
    depth_weight: float | None
    appearance: bool | None
    appearance_weight: float | None
    appearance_gate: float | None
    gallery_size: int | None
    embedding_momentum: float | None
    min_score: float | None
    strong_score: float | None
    birth_score: float | None
    birth_overlap: float | None
    class_groups: Sequence[Sequence[int]] | None
    group_overlap: float | None
    min_hits: int | None
    confirm_evidence: float | None
    confirm_first_frame: bool | None
    max_age: int | None
    max_age_s: float | None
    reid_window_s: float | None
    reid_gate_sizes: float | None
    report_hidden: bool | str | None
    trace_length: int | None
    forecast_s: float | None
    score_scale: float | None
    strict_classes: bool | None
    still_memory_s: float | None
    end_at_edges: bool | None
    end_at_cuts: bool | None
