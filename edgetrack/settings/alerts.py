"""The rules that raise alerts."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from edgetrack.settings.section import AnyCase, ClassNames, Name, Section, comma_separated

_PERIOD = re.compile(
    r"([01]?\d|2[0-4])(?::([0-5]\d))? *(?:-|\u2013|to) *([01]?\d|2[0-4])(?::([0-5]\d))?"
)
_DAY_MINUTES = 24 * 60
# What a rule can watch, and the conditions that go with it.
_CONDITIONS = {
    "zone": {"longer_than_s", "more_than"},
    "line": {"direction", "faster_than"},
    "lost_for_s": set[str](),
}

Amount = Annotated[float, Field(ge=0, le=1e7)]


class Rule(Section):
    name: Name
    zone: Name | None = None  # a name or an id
    line: Name | None = None
    lost_for_s: Amount | None = None  # the camera has given no picture for this long
    longer_than_s: Amount | None = None  # of one object's stay, or with `more_than` of the crowd
    more_than: int | None = Field(default=None, ge=0, le=100_000)
    direction: Annotated[Literal["in", "out"], AnyCase] | None = None
    faster_than: Amount | None = None  # metres a second
    classes: ClassNames = Field(default_factory=list)
    source: str | None = None
    hours: list[str] = Field(default_factory=list, max_length=24)  # such as 22:00-06:00

    @property
    def key(self) -> str:
        return self.name

    def is_on(self, at_s: float | None) -> bool:
        """Whether this time of day lies within the rule's hours, in this machine's time zone."""
        if not self.hours or at_s is None:
            return not self.hours
        clock = datetime.fromtimestamp(at_s)
        minute = 60 * clock.hour + clock.minute
        periods = map(_start_and_length, self.hours)
        return any((minute - start) % _DAY_MINUTES < length for start, length in periods)

    @field_validator("hours", mode="before")
    @classmethod
    def _are_periods(cls, given: Any) -> list[str]:
        periods = comma_separated(given)
        if len(periods) == 2 and not any(_PERIOD.fullmatch(str(each)) for each in periods):
            periods = ["{}-{}".format(*periods)]  # the start and the end
        for period in periods:
            _start_and_length(period)
        return periods

    @model_validator(mode="after")
    def _watches_one_thing(self) -> "Rule":
        given = {key for key, value in self if value is not None}
        if len(watched := given & _CONDITIONS.keys()) != 1:
            raise ValueError(f"the alert {self.name!r} needs one of zone, line and lost_for_s")
        for subject, conditions in _CONDITIONS.items():
            if subject not in watched and (wrong := given & conditions):
                raise ValueError(f"in the alert {self.name!r}, {min(wrong)} needs a {subject}")
        if self.zone and not given & _CONDITIONS["zone"]:
            raise ValueError(f"the alert {self.name!r} needs longer_than_s or more_than")
        return self


def _start_and_length(period: Any) -> tuple[int, int]:
    """In minutes. A period that ends before it starts runs over midnight."""
    if found := _PERIOD.fullmatch(str(period).strip()):
        start, end = (60 * int(found[n]) + int(found[n + 1] or 0) for n in (1, 3))
        if start != end and max(start, end) <= _DAY_MINUTES:
            return start, (end - start) % _DAY_MINUTES or _DAY_MINUTES
    raise ValueError("write hours as two different times, such as 22:00-06:00")
