"""The lines, zones and ignored areas that were drawn on the page, laid over those of the settings.

The history keeps only the difference, so a shape that is later added to the settings counts too.
Where both have a shape of one name, the page wins.
"""

import logging
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from edgetrack.errors import InputError
from edgetrack.outputs.history.reader import History
from edgetrack.settings.live import CountingSettings, CountingShape, ShapesInForce

log = logging.getLogger(__name__)

VERSION = 2  # version 1 has no ignored areas
KINDS = {"lines": "line", "zones": "zone", "ignore": "ignored area"}


class Drawn:
    def __init__(self, path: Path, settings: CountingSettings, sources: Sequence[str]) -> None:
        self._history, self._sources = History(path), sources
        self._settings = ShapesInForce(**dict(settings))
        self._lock = threading.Lock()
        self._stored = self._history.load_shapes()
        # Those of sources that this run lacks wait for a run that has them.
        self._elsewhere: dict[str, list[CountingShape]] = {kind: [] for kind in KINDS}
        self._removed_elsewhere: list[list[Any]] = []
        self.at_start = self._merged(path) if self._stored is not None else settings

    def _merged(self, path: Path) -> CountingSettings:
        try:
            if self._stored["version"] > VERSION:
                raise InputError(
                    f"The lines and zones in the history {path} are from a newer edgetrack. "
                    "Upgrade edgetrack."
                )
            merged = {kind: self._laid_over(kind) for kind in KINDS}
            return ShapesInForce.model_validate(dict(self._settings) | merged)
        except (ValidationError, LookupError, TypeError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else "damaged"
            raise InputError(
                f"The lines and zones in the history {path} cannot be used ({cause}). It is left "
                "as it is."
            ) from None

    def _laid_over(self, kind: str) -> list[CountingShape]:
        shapes = ({"ignore": []} | self._stored)[kind]
        stored = getattr(ShapesInForce.model_validate({kind: shapes}), kind)
        here = (None, *self._sources)
        drawn = [shape for shape in stored if shape.source in here]
        self._elsewhere[kind] = [shape for shape in stored if shape.source not in here]
        removed = [key for key in self._stored["removed"] if key[0] == kind]
        self._removed_elsewhere += [key for key in removed if key[1] not in here]
        kept = []
        for shape in getattr(self._settings, kind):
            if _key(kind, shape) not in removed and not any(_clash(shape, o) for o in drawn):
                kept.append(shape)
            elif shape not in drawn:
                message = (
                    "The %s %r of the settings was changed or deleted on the page, which wins."
                )
                log.warning(message, KINDS[kind], shape.name)
        for shape in self._elsewhere[kind]:
            message = "The %s %r was drawn on the source %r, which this run does not have."
            log.warning(message, KINDS[kind], shape.name, shape.source)
        return [*kept, *drawn]

    def save(self, counting: ShapesInForce) -> None:
        """Raises OSError if the file is locked or the disk is full."""
        stored: dict[str, Any] = {"version": VERSION, "removed": list(self._removed_elsewhere)}
        for kind in KINDS:
            given, wanted = getattr(self._settings, kind), getattr(counting, kind)
            shapes = [*(shape for shape in wanted if shape not in given), *self._elsewhere[kind]]
            try:
                ShapesInForce.model_validate({kind: shapes})
            except ValidationError:
                raise InputError(
                    f"These {KINDS[kind]}s do not go with those that the history keeps for other "
                    "sources: there are too many, or a name is taken."
                ) from None
            stored[kind] = [each.model_dump(mode="json", exclude_defaults=True) for each in shapes]
            stored["removed"] += [_key(kind, shape) for shape in given if shape not in wanted]
        with self._lock:
            self._history.save_shapes(stored)
            self._stored = stored

    def close(self) -> None:
        """A history that was moved in mid-run has started afresh, without the shapes."""
        with self._lock, suppress(OSError, InputError):
            if self._stored is not None and self._history.load_shapes() is None:
                self._history.save_shapes(self._stored)


def _key(kind: str, shape: CountingShape) -> list[Any]:
    return [kind, shape.source, shape.name]


def _clash(one: CountingShape, other: CountingShape) -> bool:
    sources = {one.source, other.source}
    return one.name == other.name and (len(sources) == 1 or None in sources)
