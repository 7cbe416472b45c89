"""A table of track records that grows on demand, and settings in the form that kernels read."""

import math
from dataclasses import fields
from functools import cache
from typing import Any, Literal, get_args, get_origin

import numpy as np

from tracker.common.compiled import record

# One dtype for all trackers of a kind: numba takes microseconds a call to recognise an equal copy.
_settings_record = cache(record)


class Table:
    """`live` is a view of the first rows of `rows`; kernels add tracks behind it."""

    def __init__(self, dtype: np.dtype) -> None:
        self.rows = np.zeros(32, dtype)
        self.live = self.rows[:0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.keep(len(self.live))  # Copying turned the view into an array.

    def with_room(self, births: int) -> np.ndarray:
        count = len(self.live)
        if count + births > len(self.rows):
            self.rows = np.zeros(2 * (count + births), self.rows.dtype)
            self.rows[:count] = self.live
        return self.rows

    def keep(self, count: int) -> None:
        self.live = self.rows[:count]

    def ids(self) -> frozenset[int]:
        return frozenset(self.live["id"].tolist()) - {0}


def pack(settings: Any) -> np.ndarray:
    """A dataclass as one record of floats: a choice becomes its place, and None minus infinity."""
    values = {}
    for spec in fields(settings):
        if spec.name == "class_groups":
            continue
        value = getattr(settings, spec.name)
        if get_origin(spec.type) is Literal:
            value = get_args(spec.type).index(value)
        values[spec.name] = -math.inf if value is None else value
    return np.array([tuple(values.values())], _settings_record(" ".join(values)))
