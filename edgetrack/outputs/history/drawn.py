"""The shapes, alerts and classes that were set on the page, laid over those of the settings.

The history keeps only the difference, so a shape that is later added to the settings counts too.
Where both have one of the same name, the page wins. A copy beside the history serves a new
history, such as the one that takes the place of a file that was moved away.
"""

import json
import logging
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from edgetrack.errors import InputError
from edgetrack.formats.writing import write_atomically
from edgetrack.outputs.history.reader import History
from edgetrack.settings.alerts import Rule
from edgetrack.settings.live import CountingShape, Ground, ShapesInForce, clash

log = logging.getLogger(__name__)

VERSION = 3  # version 1 has only lines and zones, and version 2 also ignored areas
KINDS = {
    "lines": "line",
    "zones": "zone",
    "ignore": "ignored area",
    "ground": "set of ground points",
    "alerts": "alert",
}
_Item = CountingShape | Ground | Rule


class Drawn:
    def __init__(self, path: Path, settings: ShapesInForce, sources: Sequence[str]) -> None:
        self._history, self._sources, self._settings = History(path), sources, settings
        self._copy = path.absolute().with_name(f"{path.name}-drawn.json")
        self._lock = threading.Lock()
        # Those of sources that this run lacks wait for a run that has them.
        self._elsewhere: dict[str, list[_Item]] = {kind: [] for kind in KINDS}
        self._removed_elsewhere: list[list[Any]] = []
        self._stored = self._history.load_shapes()
        try:
            if self._stored is None and self._copy.exists():
                path = self._copy
                self._stored = json.loads(path.read_bytes())
            self.at_start = settings if self._stored is None else self._merged()
        except (ValueError, LookupError, TypeError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else "damaged"
            cause = str(error) if isinstance(error, InputError) else cause
            raise InputError(
                f"The lines and zones in {path} cannot be used ({cause}). It is left as it is."
            ) from None
        self._keep_copy()

    def _merged(self) -> ShapesInForce:
        if self._stored["version"] > VERSION:
            raise InputError("they are from a newer edgetrack, so upgrade this one")
        merged: dict[str, Any] = {kind: self._laid_over(kind) for kind in KINDS}
        merged["classes"] = self._stored.get("classes", {}) | self._settings.classes
        return ShapesInForce.model_validate(dict(self._settings) | merged)

    def _laid_over(self, kind: str) -> list[_Item]:
        stored = getattr(ShapesInForce.model_validate({kind: self._stored.get(kind, [])}), kind)
        here = (None, *self._sources)
        drawn = [shape for shape in stored if shape.source in here]
        self._elsewhere[kind] = [shape for shape in stored if shape.source not in here]
        removed = [key for key in self._stored["removed"] if key[0] == kind]
        self._removed_elsewhere += [key for key in removed if key[1] not in here]
        kept = []
        for shape in getattr(self._settings, kind):
            if _key(kind, shape) not in removed and not any(clash(shape, o) for o in drawn):
                kept.append(shape)
            elif shape not in drawn:
                text = "The %s %r of the settings was changed or deleted on the page, which wins."
                log.warning(text, KINDS[kind], shape.name)
        for shape in self._elsewhere[kind]:
            message = "The %s %r was drawn on the source %r, which this run does not have."
            log.warning(message, KINDS[kind], shape.name, shape.source)
        return [*kept, *drawn]

    def save(self, counting: ShapesInForce) -> None:
        """Raises OSError if the file is locked or the disk is full."""
        stored: dict[str, Any] = {"version": VERSION, "removed": list(self._removed_elsewhere)}
        stored["classes"] = {name: each for name, each in counting.classes.items() if name and each}
        for kind in KINDS:
            given, wanted = getattr(self._settings, kind), getattr(counting, kind)
            shapes = [*(shape for shape in wanted if shape not in given), *self._elsewhere[kind]]
            try:
                ShapesInForce.model_validate({kind: shapes})
            except ValidationError:
                raise InputError(
                    f"That {KINDS[kind]} does not go with those that the history keeps for other "
                    "sources: there are too many, or a name is taken."
                ) from None
            stored[kind] = as_plain(shapes)
            stored["removed"] += [_key(kind, shape) for shape in given if shape not in wanted]
        with self._lock:
            self._history.save_shapes(stored)
            self._stored = stored
            self._keep_copy()

    def _keep_copy(self) -> None:
        if self._stored is not None:
            try:
                write_atomically(self._copy, json.dumps(self._stored))
            except OSError as error:
                log.warning("%s cannot be written: %s.", self._copy, error.strerror)

    def close(self) -> None:
        """A new history takes the shapes, so that it is whole without the copy."""
        with self._lock, suppress(OSError, InputError):
            if self._stored is not None and self._history.load_shapes() is None:
                self._history.save_shapes(self._stored)


def as_plain(items: Sequence[_Item]) -> list[dict[str, Any]]:
    return [each.model_dump(mode="json", exclude_defaults=True) for each in items]


def _key(kind: str, shape: _Item) -> list[Any]:
    return [kind, shape.source, shape.key]
