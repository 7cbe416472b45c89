"""A user's own detector: a function that we call, or boxes that come with each frame."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from numbers import Integral
from typing import Any

import numpy as np

from detectors.base import Detector, Frame, ImageDetector, ImageSize, Plan, filtered
from edgetrack.classes import class_numbers
from edgetrack.errors import InputError
from edgetrack.pipeline.detector import including_blurred
from edgetrack.settings import Settings
from tracker.adapters import from_supervision, from_ultralytics

_USUAL_SIDE_PX = 640
_MAX_CLASS = 10**6
_WANTED = (
    "Give rows of x1, y1, x2, y2, score, class, or a result of Ultralytics or Supervision; "
    "an empty list if nothing was found."
)


class BoxReader:
    """Checks what a user's detector gives, and applies `classes` and `conf` to it."""

    def __init__(self, settings: Settings, names: Any) -> None:
        """Without `names`, any class is allowed, and is named by the results or by its number."""
        self.names = {} if names is None else _as_names(names)
        self._fixed_names = names is not None
        settings = including_blurred(settings)
        self._conf, self._classes = settings.conf, class_numbers(settings.classes, self.names)

    def read(self, given: Any, origin: str) -> np.ndarray:
        """`origin` begins the message of an error, such as "The detector gave"."""
        if isinstance(given, list | tuple) and len(given) == 1 and hasattr(given[0], "boxes"):
            given = given[0]  # an Ultralytics model returns a result for each image
        rows = _as_rows(given, origin)
        classes = rows[:, 5]
        wrong = ~((classes >= 0) & (classes <= _MAX_CLASS) & (classes == classes.round()))
        if self._fixed_names:
            wrong |= ~np.isin(classes, list(self.names))
        if wrong.any():
            known = ", ".join(f"{n} ({name})" for n, name in list(self.names.items())[:20])
            hint = f"`names` has {known}" if self._fixed_names else "Classes count from 0"
            raise InputError(
                f"{origin} the unknown class {classes[wrong][0]:g} in the last column. {hint}."
            )
        if not self._fixed_names:
            self.names.update(_names_in(given))
        return filtered(rows, self._conf, self._classes)


class FunctionDetector(ImageDetector):
    """Calls the function from one thread, in frame order."""

    backend = "function"
    focus_on_request = "with a detector of your own"

    def __init__(
        self, function: Callable[[np.ndarray], Any], names: Any, settings: Settings
    ) -> None:
        if names is None and isinstance(getattr(function, "names", None), Mapping):
            names = function.names  # type: ignore[attr-defined]  # as an Ultralytics model has
        self._function, self._reader = function, BoxReader(settings, names)
        self._side_px = np.max(settings.imgsz or _USUAL_SIDE_PX)
        self.names = self._reader.names

    def input_size(self, height: int, width: int) -> ImageSize:
        """The function is taken to shrink large frames to `imgsz`, as most networks do."""
        cells = min(self._side_px / max(height, width), 1) / self.stride
        return math.ceil(height * cells) * self.stride, math.ceil(width * cells) * self.stride

    def find(self, image: np.ndarray, frame: Frame, plan: Plan) -> np.ndarray:
        with frame.timer("inference"):
            given = self._function(image)
        return self._reader.read(given, f"On frame {frame.number}, the detector gave")


class ExternalDetector(Detector):
    """Gives the rows that the caller has put in `rows` for the next frame."""

    backend = "external"
    focus_unsupported = "because the detections are passed in"

    def __init__(self, names: Mapping[int, str]) -> None:
        self.names, self.rows = names, np.empty((0, 6))

    def find(self, image: np.ndarray, frame: Frame, plan: Plan) -> np.ndarray:
        return self.rows


def _as_rows(given: Any, origin: str) -> np.ndarray:
    """A copy, because the caller may fill the same array again."""
    if hasattr(given, "xyxy") and hasattr(given, "confidence"):
        return from_supervision(given)
    if hasattr(given, "orig_shape"):
        return from_ultralytics(given)
    what = "None" if given is None else f"a {type(given).__name__}"
    if hasattr(given, "detach"):  # a tensor, perhaps on a GPU
        given = given.detach().cpu().double()
    try:
        rows = np.asarray(list(given) if isinstance(given, Iterator) else given)
    except (ValueError, TypeError):
        raise InputError(f"{origin} {what} whose rows differ in length. {_WANTED}") from None
    if rows.dtype.kind not in "fiu":
        raise InputError(f"{origin} {what}, not numbers ({given!r:.60}). {_WANTED}")
    if rows.shape[:1] == (0,):
        return np.empty((0, 6))
    if rows.ndim != 2 or rows.shape[1] != 6:
        raise InputError(f"{origin} {what} of shape {rows.shape}. {_WANTED}")
    return rows.astype(np.float64)


def _names_in(given: Any) -> dict[int, str]:
    """The class names that a result of Ultralytics or Supervision brings with it."""
    if isinstance(names := getattr(given, "names", None), Mapping):
        return {int(number): str(name) for number, name in names.items()}
    if getattr(given, "class_id", None) is not None and "class_name" in given.data:
        return dict(zip(given.class_id.tolist(), map(str, given["class_name"]), strict=True))
    return {}


def _as_names(names: Any) -> dict[int, str]:
    listed = isinstance(names, Iterable) and not isinstance(names, str | bytes | Set)
    pairs = list(
        names.items() if isinstance(names, Mapping) else enumerate(names if listed else ())
    )
    if not pairs or not all(isinstance(n, Integral) and isinstance(s, str) for n, s in pairs):
        raise InputError(
            f"`names` must be the detector's classes in order, such as ['bottle', 'can'], or a "
            f"dict from their numbers to them, not {names!r:.60}."
        )
    return {int(number): str(name) for number, name in pairs}
