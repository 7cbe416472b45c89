"""Messages name a class with any text; the trackers want a number."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

from edgetrack.classes import CONFUSABLE
from edgetrack.ros.messages import BadMessageError

_MOST_CLASSES = 10_000


class Classes:
    def __init__(
        self,
        wanted: Sequence[str] = (),
        min_score: float | None = None,
        groups: Sequence[Sequence[str]] | None = None,
    ) -> None:
        self.names: dict[int, str] = {}  # as last spelled
        self._numbers: dict[str, int] = {}
        self._wanted = {name.casefold() for name in wanted}
        self._min_score = min_score
        for name in chain(*CONFUSABLE if groups is None else groups):  # the tracker asks at once
            self.number(name)

    def number(self, name: str) -> int:
        if (number := self._numbers.get(key := name.casefold())) is None:
            if len(self._numbers) == _MOST_CLASSES:
                raise BadMessageError(
                    f"there are over {_MOST_CLASSES} different values of class_id"
                )
            number = self._numbers[key] = len(self._numbers)
        self.names[number] = name
        return number

    def best(self, detection: Any) -> tuple[float, int] | None:
        """The score and class of the likeliest hypothesis; None if the settings leave it out."""
        name, score = "", 1.0
        if results := detection.results:
            top = likeliest(results)
            name, score = top.hypothesis.class_id, top.hypothesis.score
        if self._wanted and name.casefold() not in self._wanted:
            return None
        if self._min_score is not None and score < self._min_score:
            return None
        return score, self.number(name)


def likeliest(results: Sequence[Any]) -> Any:
    return results[0] if len(results) == 1 else max(results, key=_score)


def _score(result: Any) -> float:
    score = result.hypothesis.score
    return score if math.isfinite(score) else -math.inf
