"""Every setting, with its type, limits and default."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from edgetrack.settings import live
from edgetrack.settings.alerts import Rule
from edgetrack.settings.section import (
    AnyCase,
    ClassNames,
    Name,
    Offset,
    OneOrMore,
    Section,
    Text,
    TimeOfDay,
    UserPath,
    comma_separated,
    listed,
)
from engines.runtimes import BACKENDS
from tracker.settings import SiteSettings as Defaults

if TYPE_CHECKING:
    Backend = str
else:
    Backend = Literal[BACKENDS]

VERSION = 1
Side = Annotated[int, Field(ge=32, le=8192)]
ModelFamily = Literal["yolo", "yolox", "rt-detr", "d-fine", "rf-detr"]
_SWITCH_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class DepthSettings(Section):
    """The settings of depth from a LiDAR."""

    method: Annotated[Literal["cluster", "median", "off"], AnyCase] = "cluster"
    # How long a depth outlives its last measurement.
    carry_s: float = Field(default=0.5, ge=0, le=10)
    check: bool = True  # warn if scans and images do not line up
    birds_eye_m: float = Field(default=50, ge=0, le=1000)  # how far the panel reaches; 0 hides it

    columns: int = Field(default=4, ge=3, le=32)  # floats a point in a .bin scan
    first_scan: int | None = Field(default=None, ge=0)  # the number of the first frame's scan
    time_offset_s: float = 0.0  # added to the scans' times
    max_gap_s: float | None = Field(default=None, gt=0)  # between a frame and its scan


class DrawSettings(Section):
    """The layers of the picture. `Result.plot` takes the same names."""

    status: bool = True  # the bar with the frame rate
    boxes: bool = True
    shapes: bool = True  # masks and keypoints
    labels: bool = True
    traces: bool = True
    forecasts: bool = True
    points: bool = True  # of the LiDAR
    map: bool = True  # of the site, with --identities
    counts: bool = True  # lines and zones, with their counts
    regions: bool = False  # where focus had the network look


class SiteSettings(Section):
    """Settings for one identity over all sources."""

    # How long, and for how many that are away, appearance is remembered.
    forget_after_s: float = Field(default=Defaults.forget_after_s, ge=2, le=1e7)
    gallery_size: int = Field(default=Defaults.gallery_size, ge=1, le=100_000)
    max_speed_m_s: float = Field(default=Defaults.max_speed_m_s, ge=0.01, le=1000)
    embeddings_per_s: float = Field(default=Defaults.embeddings_per_s, ge=0.001, le=1000)
    visit_gap_s: float = Field(default=10.0, ge=0.1, le=1e7)  # an absence that ends a visit


class TrackerChoice(Section):
    """A preset, and the settings that override it. The tracker itself checks those."""

    model_config = ConfigDict(extra="allow")

    preset: Annotated[str, AnyCase] = "default"

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {name: value if name == "preset" else _meant(value) for name, value in given.items()}

    @property
    def overrides(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


def _meant(value: Any) -> Any:
    """A quoted number is a number, and a word may be in any letter case."""
    if isinstance(value, float):
        return float(value)
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    for number in (int, float):
        with suppress(ValueError):
            return number(word)
    return _SWITCH_WORDS.get(word, word)


def _on_or_off(value: Any) -> Any:
    """YAML reads a bare `on` as true."""
    value = _meant(value)
    return ("on" if value else "off") if isinstance(value, bool) else value


class CameraSettings(Section):
    """What to ask of a camera. It may answer with the nearest mode that it has."""

    width: int | None = Field(default=None, gt=0)
    height: int | None = Field(default=None, gt=0)
    fps: float | None = Field(default=None, gt=0)


class _Rig(Section):
    calib: UserPath | None = None
    depth: DepthSettings = DepthSettings()


class _Runtime(Section):
    backend: Annotated[Backend, AnyCase] = "auto"
    device: str = "auto"


class _Identities(Section):
    identities: bool = False  # one ID for an object across sources and absences
    site: SiteSettings = SiteSettings()


class ClassSettings(Section):
    """Which of the detector's boxes are tracked, and which are hidden in pictures."""

    classes: ClassNames = Field(default_factory=list)
    conf: float | None = Field(default=None, ge=0, le=1)
    blur: ClassNames = Field(default_factory=list)

    @field_validator("blur", mode="before")
    @classmethod
    def _names_a_class(cls, given: Any) -> Any:
        """An empty variable in a script must not leave people in plain view."""
        if isinstance(given, bool) or (isinstance(given, str) and not comma_separated(given)):
            raise ValueError("name the classes to hide, such as person")
        return given


class SourceSettings(_Rig):
    source: Annotated[list[Text], OneOrMore] = Field(default=["demo"], min_length=1)
    fps: float | None = Field(default=None, gt=0, le=1000)  # for sources that state none
    max_frames: int | None = Field(default=None, ge=1)
    start: Offset | None = None  # seconds from the source's first frame
    end: Offset | None = None
    start_time: TimeOfDay | None = None  # of a recording's first frame
    # Clockwise. A list has one for each source.
    rotate: Annotated[
        list[Annotated[Literal[0, 90, 180, 270], BeforeValidator(_meant)]], OneOrMore
    ] = Field(default_factory=list)
    join: bool = False  # the files are consecutive recordings of one camera
    camera: CameraSettings = CameraSettings()
    hardware_decode: bool = True  # of USB cameras and RTSP, on a Jetson
    stream: live.StreamSettings = live.StreamSettings()
    sequence: str | None = None  # of a KITTI tracking folder
    lidar: UserPath | None = None

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> "SourceSettings":
        if self.end is not None and self.end <= (self.start or 0):
            raise ValueError("--end must come after --start; both count from the source's start")
        return self


class DetectorSettings(ClassSettings, _Runtime):
    detector: Annotated[Literal["yolo", "motion", "external"], AnyCase] = "yolo"
    detections: UserPath | list[UserPath] | None = None  # a list has one for each source
    model: Text = "yolov8n.pt"
    models: dict[str, Text] = Field(default_factory=dict)  # by source, in place of `model`
    engine: Text | None = None
    model_family: Annotated[ModelFamily, AnyCase] | None = None
    precision: Annotated[Literal["auto", "fp32", "int8"], AnyCase] = "auto"
    imgsz: Side | tuple[Side, Side] | None = None
    nms_iou: float = Field(default=0.7, gt=0, le=1)
    max_detections: int = Field(default=300, ge=1, le=10_000)

    @field_validator("imgsz", mode="before")
    @classmethod
    def _one_side_or_two(cls, size: Any) -> Any:
        sides = comma_separated(size.lower().replace("x", ",") if isinstance(size, str) else size)
        return sides[0] if len(sides) == 1 else sides or None

    @field_validator("detections", mode="before")
    @classmethod
    def _one_file_or_more(cls, given: Any) -> Any:
        short = isinstance(given, list | tuple) and len(given) < 2
        return next(iter(given), None) if short else given

    @model_validator(mode="after")
    def _one_detector(self) -> "DetectorSettings":
        chosen = {
            "--engine": self.engine,
            "--detections": self.detections,
            "--detector motion": self.detector == "motion",
            "a detector of your own": self.detector == "external",
        }
        if len(flags := [flag for flag, value in chosen.items() if value]) > 1:
            raise ValueError(f"{' and '.join(flags)} each choose the detector; give only one")
        if self.models and (self.detections or self.detector != "yolo"):
            raise ValueError(f"{flags[0]} and `models` each choose the detector; give only one")
        if self.engine and self.backend not in {"auto", "tensorrt"}:
            raise ValueError(f"--engine runs on TensorRT, not on --backend {self.backend}")
        return self


class TrackingSettings(_Identities, _Rig, ClassSettings, _Runtime):
    detect_every: int = Field(default=1, ge=1, le=100)
    focus: Annotated[Literal["auto", "on", "off"], BeforeValidator(_on_or_off)] = "auto"
    refine: bool = False  # use later frames too
    tracker: TrackerChoice = TrackerChoice()
    reid: Text | None = None  # a model, or "histogram"
    reid_scaling: Annotated[Literal["imagenet", "rgb1", "rgb255", "bgr255"], AnyCase] = "imagenet"
    # Classes that a detector confuses. Each group is tracked as one class with a steady label.
    groups: list[list[str]] | None = None
    ignore: Annotated[list[live.IgnoredArea], OneOrMore] = Field(
        default_factory=list, max_length=200
    )
    draw: DrawSettings = DrawSettings()


class OutputSettings(_Identities):
    show: bool | None = None
    output: UserPath | None = None
    tracks: Annotated[list[UserPath], OneOrMore] = Field(default_factory=list)
    track_summary: UserPath | None = None
    profile: UserPath | None = None
    rollover: live.RolloverSettings = live.RolloverSettings()

    counting: live.CountingSettings = live.CountingSettings()
    counts: UserPath | None = None
    events: UserPath | None = None
    movements: UserPath | None = None
    paths: UserPath | None = None
    history: UserPath | None = None
    history_days: live.Days | None = None
    mqtt: str | None = None
    # Events held while the broker is away.
    mqtt_buffer: int = Field(default=10_000, ge=1, le=1_000_000)
    mqtt_client_id: Name | None = None
    home_assistant: bool = False
    alerts: live.Rules = Field(default_factory=list)
    clips: UserPath | None = None
    clips_max_gb: float = Field(default=2.0, gt=0)
    webhook: str | None = Field(default=None, repr=False)
    serve: live.Address = None
    server: live.ServerSettings = live.ServerSettings()

    @property
    def shapes(self) -> live.ShapesInForce:
        """`counting` and `alerts`; of a run's whole settings, also `ignore` and `classes`."""
        ignore, classes = getattr(self, "ignore", []), {"": getattr(self, "classes", [])}
        others = {"alerts": self.alerts, "ignore": ignore, "classes": classes}
        return live.ShapesInForce.model_validate(dict(self.counting) | others)

    def rules_for(self, sources: Sequence[str]) -> list[Rule]:
        """The alerts of these sources. One that names an unknown shape stays, to be refused."""
        shape_for = self.shapes.shape_for
        return [
            rule
            for rule in self.alerts
            if rule.source in (None, *sources)
            and (any(shape_for(rule, name) for name in sources) or not shape_for(rule, None))
        ]

    @property
    def reports(self) -> bool:
        """Whether anything is counted, or events go anywhere."""
        wanted = self.counts or self.events or self.history or self.mqtt or self.serve
        return (
            self.identities
            or bool(wanted or self.track_summary or self.movements or self.paths or self.alerts)
            or self.counting != live.CountingSettings()
        )


class Settings(OutputSettings, TrackingSettings, DetectorSettings, SourceSettings):
    """Users write the keys side by side. Each part of the program takes only its own section."""

    version: int = VERSION

    @property
    def input_files(self) -> list[Path]:
        """Those that are read besides the sources, such as a list of them."""
        named = *listed(self.detections), self.model, self.engine, self.reid, self.calib
        named += tuple(self.models.values())
        texts = (part for text in self.source for part in (text, text.partition("=")[2]))
        lists = (os.path.expanduser(text) for text in texts if text.lower().endswith(".txt"))
        return [Path(file) for file in (*named, *lists) if file]

    @property
    def starts_without_source(self) -> bool:
        """Whether the page's cameras take the place of the demo, which is the default source."""
        for_the_demo = self.server.hold or self.max_frames or self.end or self.start_time
        named = "source" in self.model_fields_set or self.detections or self.refine
        return bool(self.serve and self.history and not (named or for_the_demo))

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != VERSION:
            raise ValueError(f"this release reads version {VERSION}; upgrade edgetrack")
        return version
