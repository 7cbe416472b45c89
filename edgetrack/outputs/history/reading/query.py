"""Which part of a history is meant."""

from dataclasses import dataclass
from typing import Any

from edgetrack.errors import InputError
from edgetrack.outputs.history.database import as_text

_LATEST_MS = 2**62


@dataclass(frozen=True)
class Query:
    """Whatever is left out is not filtered by."""

    start: float | None = None  # seconds since 1970, included
    end: float | None = None  # not included
    source: str | None = None
    shape: str | None = None  # a line's or a zone's name
    label: str | None = None  # a class's name
    direction: str | None = None  # "in" or "out"; it filters events, and counts show both
    types: tuple[str, ...] = ()  # of events; it does not filter counts either

    def __post_init__(self) -> None:
        if not all(time is None or abs(time) < 1e11 for time in (self.start, self.end)):
            raise InputError("The time range is too far from today.")
        if self.start_ms >= self.end_ms:
            raise InputError("The time range must end after it starts.")

    @property
    def start_ms(self) -> int:
        return -_LATEST_MS if self.start is None else round(1000 * self.start)

    @property
    def end_ms(self) -> int:
        return _LATEST_MS if self.end is None else round(1000 * self.end)

    def where(self) -> tuple[str, list[Any]]:
        """A condition on the events, and its values. The first two are the time range."""
        named = {
            "source": self.source,
            "shape": self.shape,
            "class": self.label,
            "direction": self.direction,
        }
        given = {column: text for column, text in named.items() if text is not None}
        terms = ["at_ms >= ?", "at_ms < ?", *(f"{column} = ?" for column in given)]
        if self.types:
            terms.append(f"type IN ({', '.join('?' * len(self.types))})")
        texts = map(as_text, [*given.values(), *self.types])
        return " AND ".join(terms), [self.start_ms, self.end_ms, *texts]
