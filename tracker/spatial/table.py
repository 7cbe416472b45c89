"""A table of track records that grows on demand."""

from typing import Any

import numpy as np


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
