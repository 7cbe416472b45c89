"""Settings for a deployment: streams, counting, events and the live page."""

from collections.abc import Sequence
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from edgetrack.settings.alerts import Rule
from edgetrack.settings.section import (
    AnyCase,
    ClassNames,
    Length,
    Name,
    OneOrMore,
    Section,
    UserPath,
)

DEFAULT_ADDRESS = "127.0.0.1:8080"

Coordinate = Annotated[float, Field(ge=-1e7, le=1e7)]
Point = tuple[Coordinate, Coordinate]
Pixels = Annotated[int, Field(gt=0, le=100_000)]
Seconds = Annotated[float, Field(ge=0.1, le=3600)]
Days = Annotated[float, Field(gt=0, le=100_000)]


def _address(value: Any) -> Any:
    """`serve: true` stands for the default address."""
    return (DEFAULT_ADDRESS if value else None) if isinstance(value, bool) else value


Address = Annotated[str | None, BeforeValidator(_address)]


class StreamSettings(Section):
    open_timeout_s: Seconds = 10.0
    read_timeout_s: Seconds = 5.0
    max_backoff_s: Seconds = 10.0
    login_pause_s: float = Field(default=900.0, ge=1, le=1e7)  # once a login was refused 3 times
    transport: Annotated[Literal["tcp", "udp"], AnyCase] = "tcp"  # of RTSP
    wait: bool = False  # keep trying a lone stream that is away at the start
    verify_tls: bool = True  # check the certificates of rtsps, https and rtmps cameras
    ca_file: UserPath | None = None  # trust this PEM file in place of the system's authorities


class ServerSettings(Section):
    fps: float = Field(default=10.0, gt=0, le=1000)  # pictures a second, over all sources
    width: int = Field(default=1280, ge=64, le=8192)  # larger pictures are scaled down
    max_viewers: int = Field(default=64, ge=1, le=400)
    hold: bool = False  # a recording waits on its first frame, and on its last


class RolloverSettings(Section):
    """For the files of live sources. Nothing is deleted unless a limit is set."""

    every: Length | None = None
    keep_days: Days | None = None
    max_gb: float | None = Field(default=None, gt=0)


class Placed(Section):
    """Something that lies in a source's picture."""

    source: str | None = None  # its name; None means every source
    # Width and height of the picture that the points refer to; the first frame's if absent.
    size: tuple[Pixels, Pixels] | None = None


class CountingShape(Placed):
    name: Name
    points: list[Point] = Field(max_length=200)
    classes: ClassNames = Field(default_factory=list)
    id: Name | None = None  # stays when the shape is renamed

    @property
    def key(self) -> str:
        """What its counts are kept under."""
        return self.id or self.name


class Line(CountingShape):
    @model_validator(mode="after")
    def _two_points(self) -> "Line":
        if len(self.points) != 2 or self.points[0] == self.points[1]:
            raise ValueError(
                f"the line {self.name!r} needs two different points, as in [[0, 300], [640, 300]]"
            )
        return self


class Zone(CountingShape):
    @model_validator(mode="after")
    def _encloses_something(self) -> "Zone":
        corners = list(dict.fromkeys(self.points))
        if len(corners) < 3:
            raise ValueError(
                f"the zone {self.name!r} needs at least three points, and has {len(corners)}"
            )
        if not any(_turn(corners[0], corners[1], corner) for corner in corners[2:]):
            raise ValueError(f"the points of the zone {self.name!r} lie on one line; move one")
        edges = zip(self.points, [*self.points[1:], self.points[0]], strict=True)
        for (a, b), (c, d) in combinations(edges, 2):
            if _turn(a, b, c) * _turn(a, b, d) < 0 and _turn(c, d, a) * _turn(c, d, b) < 0:
                raise ValueError(
                    f"the outline of the zone {self.name!r} crosses itself; list its points in "
                    "order around it"
                )
        return self


class IgnoredArea(Zone):
    """Detections whose anchor lies in it are dropped."""

    name: Name = "ignored"


class Ground(Placed):
    """Four or more points on flat ground: where they are in the picture, and where in metres."""

    points: list[Point] = Field(max_length=200)
    metres: list[Point] = Field(max_length=200)
    name: ClassVar[str] = "ground"  # a source has only one set
    key: ClassVar[str] = "ground"

    @model_validator(mode="after")
    def _is_a_view_of_a_plane(self) -> "Ground":
        if len(self.points) < 4 or len(self.metres) != len(self.points):
            raise ValueError("ground needs four points or more, and the same points in metres")
        if len(self.points) > 4:  # a point that disagrees is named when they are fitted
            if not (_spans_a_patch(self.points) and _spans_a_patch(self.metres)):
                raise ValueError("ground needs four points of which no three lie on one line")
            return self
        triples = zip(combinations(self.points, 3), combinations(self.metres, 3), strict=True)
        turns = {_turn(*seen) * _turn(*real) for seen, real in triples}
        if 0 in turns:
            raise ValueError("three of the ground points lie on one line; use a patch's corners")
        if len(turns) > 1:
            raise ValueError("list the ground's points and metres in the same order")
        return self


class CountingSettings(Section):
    lines: Annotated[list[Line], OneOrMore] = Field(default_factory=list, max_length=200)
    zones: Annotated[list[Zone], OneOrMore] = Field(default_factory=list, max_length=200)
    ground: Annotated[list[Ground], OneOrMore] = Field(default_factory=list)
    anchor: Annotated[Literal["bottom", "centre"], AnyCase] = "bottom"
    # How far past a line or a zone's edge a change of side is settled, in box sizes.
    margin: float = Field(default=0.15, ge=0, le=5)
    speed_unit: Annotated[Literal["km/h", "mph", "m/s"], AnyCase] = "km/h"  # on the picture
    # Whether people in or on a tracked vehicle are counted as well as the vehicle.
    riders: Annotated[Literal["skip", "count"], AnyCase] = "skip"
    # With `count`, lines and zones stay where they are in the picture, wherever the camera looks.
    when_moved: Annotated[Literal["pause", "count"], AnyCase] = "pause"

    @model_validator(mode="after")
    def _one_of_each(self) -> "CountingSettings":
        for kind, shapes in (("lines", self.lines), ("zones", self.zones)):
            for one, other in combinations(shapes, 2):
                if one.name == other.name and clash(one, other):
                    raise ValueError(f"two {kind} are named {one.name!r}; rename one")
                if clash(one, other):
                    raise ValueError(f"two {kind} have the id {one.key!r}; change one")
        if any(clash(*pair) for pair in combinations(self.ground, 2)):
            raise ValueError("a source has two sets of ground points; give each set a source")
        return self


def _named_once(rules: list[Rule]) -> list[Rule]:
    for one, other in combinations(rules, 2):
        if clash(one, other):
            raise ValueError(f"two alerts are named {one.name!r}; rename one")
    return rules


Rules = Annotated[list[Rule], Field(max_length=200), OneOrMore, AfterValidator(_named_once)]


class ShapesInForce(CountingSettings):
    """Adds what else the page can change in mid-run."""

    ignore: list[IgnoredArea] = Field(default_factory=list, max_length=200, exclude=True)
    alerts: Rules = Field(default_factory=list, exclude=True)
    # The classes that are tracked, by source. Those under "" hold for every other source.
    classes: dict[str, ClassNames] = Field(default_factory=dict, exclude=True)

    def classes_for(self, source: str) -> list[str]:
        return self.classes.get(source) or self.classes.get("", [])

    def shape_for(self, rule: Rule, source: str | None) -> CountingShape | None:
        """The line or zone that a rule names, by its id or else its name. None is any source."""
        shapes: Sequence[CountingShape] = self.zones if rule.zone else self.lines
        own = [shape for shape in shapes if source is None or shape.source in (None, source)]
        wanted = rule.zone or rule.line
        by_name = (shape for shape in own if shape.name == wanted)
        return next((shape for shape in own if shape.key == wanted), next(by_name, None))

    @field_validator("ignore")
    @classmethod
    def _named_apart(cls, areas: list[IgnoredArea]) -> list[IgnoredArea]:
        """The page and the history tell areas by their names, which the settings may leave out."""
        names = [area.name for area in areas]
        return [
            area.model_copy(update={"name": f"{area.name[:95]} {n + 1}"})
            if area.name in names[:n]
            else area
            for n, area in enumerate(areas)
        ]


def clash(one: CountingShape | Ground | Rule, other: CountingShape | Ground | Rule) -> bool:
    """Whether two of a kind have a source in common, and could not be told apart there."""
    alike = one.name == other.name or one.key == other.key
    return alike and (one.source == other.source or None in (one.source, other.source))


def _spans_a_patch(points: list[Point]) -> bool:
    """Whether every line leaves out two points. One that does not has two of the first three."""
    distinct = list(dict.fromkeys(points))
    return len(distinct) >= 4 and all(
        sum(_turn(a, b, c) != 0 for c in distinct) >= 2 for a, b in combinations(distinct[:3], 2)
    )


def _turn(a: Point, b: Point, c: Point) -> int:
    """1 or -1 for the side of a-b on which c lies, and 0 on it."""
    cross = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
    return (cross > 1e-9) - (cross < -1e-9)
