"""Opening the detector: the one that the settings ask for, or a user's own."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import ExitStack
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from detectors.base import Detector, Frame, ImageDetector, ImageSize, Plan, filtered
from detectors.motion import MotionDetector
from detectors.recorded import RecordedBoxes, RecordedDetector
from edgetrack.classes import class_numbers, is_known_class
from edgetrack.errors import InputError
from edgetrack.settings.model import DetectorSettings, Settings, TrackingSettings
from edgetrack.settings.section import listed
from edgetrack.sources import Source
from engines.base import Engine
from engines.cache import WeightsMissingError, find_weights
from engines.selection import open_engine
from tracker.adapters import from_supervision, from_ultralytics

log = logging.getLogger(__name__)

# Lower than for plain detection: weak boxes carry a track through an occlusion.
DEFAULT_CONF = 0.1

_USUAL_SIDE_PX = 640
_MAX_CLASS = 10**6
_WANTED = (
    "Give rows of x1, y1, x2, y2, score, class, or a result of Ultralytics or Supervision; "
    "an empty list if nothing was found."
)


def open_detector(settings: Settings, sources: Sequence[Source], resources: ExitStack) -> Detector:
    if settings.detector == "external":
        raise InputError(
            "The detector 'external' is for edgetrack.Pipeline, whose process() takes each frame's "
            "detections. With a source, pass a function as the detector."
        )
    settings = including_blurred(settings)
    if settings.detections:
        return _open_recorded(settings, sources)
    if settings.detector == "yolo":
        try:
            return _open_model(settings, sources, resources)
        except WeightsMissingError as error:
            if settings.engine or not (sources and all(each.generated for each in sources)):
                raise
            log.warning("%s The demo uses the motion detector instead.", error)
    detector = MotionDetector()
    if settings.detector == "motion":
        class_numbers(settings.classes, detector.names)
    return detector


def including_blurred(settings: Settings) -> Settings:
    """What the detector must find: also the boxes that are only to be blurred, and not tracked."""
    if not settings.blur:
        return settings
    classes = settings.classes and [*settings.classes, *settings.blur]
    conf = (
        None if settings.detections or settings.conf is None else min(settings.conf, DEFAULT_CONF)
    )
    return settings.model_copy(update={"classes": classes, "conf": conf})


def own_classes(settings: Settings, names: Mapping[int, str]) -> list[str]:
    """Where cameras have different models, each takes those of `classes` that it knows."""
    known = [word for word in settings.classes if is_known_class(word, names)]
    return known if settings.models and known else settings.classes


def focus_disabled_reason(
    settings: TrackingSettings, source: Source | None, detector: Detector
) -> str | None:
    """Why a source gets no focus, in words that follow "focus off". None if it does."""
    preset = settings.tracker.preset
    reasons = {
        "as asked": settings.focus == "off",
        "with --blur, which must see every frame whole": bool(settings.blur),
        "with --detect-every": settings.detect_every > 1,
        f"with the {preset} tracker": preset == "ctrv",
        detector.focus_unsupported: bool(detector.focus_unsupported),
    }
    if settings.focus == "auto":
        reasons["with --detect-every"] = "detect_every" in settings.model_fields_set
        reasons[f"with the {preset} tracker"] = preset != "default"
        reasons["with LiDAR"] = bool(source and source.calibration)
        reasons[detector.focus_on_request] = bool(detector.focus_on_request)
    return next((reason for reason, holds in reasons.items() if holds), None)


def _open_recorded(settings: DetectorSettings, sources: Sequence[Source]) -> Detector:
    from edgetrack.formats.detections import read_detections

    if len(paths := listed(settings.detections)) != len(sources):
        raise InputError(
            f"--detections holds the boxes of one source. Give it once for each --source, in "
            f"their order: {len(sources)} in all, not {len(paths)}."
        )
    by_source = {}
    for path, source in zip(paths, sources, strict=True):
        recorded = read_detections(path)
        frames, names = recorded.frames, recorded.names
        last = max(frames, default=0)
        if source.frame_count and last > 1.05 * source.frame_count + 1:  # the count is an estimate
            message = (
                "%s has boxes up to frame %d, but %s has about %d frames. Do they go together?"
            )
            log.warning(message, path, last, source.name, source.frame_count)
        classes = class_numbers(settings.classes, names)
        by_source[source.name] = RecordedBoxes(frames, names, settings.conf, classes)
    return RecordedDetector(by_source)


def _open_model(settings: Settings, sources: Sequence[Source], resources: ExitStack) -> Detector:
    weights = find_weights(settings.engine or settings.model)
    engine = _open_engine(weights, settings, len(sources) > 1)
    resources.callback(engine.close)

    from detectors.model.detector import ModelDetector
    from detectors.model.families import find_family

    first = sources[0] if sources else None
    family = find_family(
        engine, settings.model_family, settings.imgsz, first.size if first else None
    )
    names = family.class_names(engine.info)
    detector = ModelDetector(
        engine,
        family=family,
        imgsz=settings.imgsz,
        conf=DEFAULT_CONF if settings.conf is None else settings.conf,
        nms_iou=settings.nms_iou,
        classes=class_numbers(own_classes(settings, names), names),
        max_detections=settings.max_detections,
    )
    reason = focus_disabled_reason(settings, first, detector)
    # One camera, or one recording with focus, seldom has two inferences to run side by side.
    if reason and first and not first.live:
        engine.favour_throughput()
    # INT8 is no faster than 16 bits. A run without focus is often made for accuracy, and so gets
    # INT8 only on request.
    in_fp32 = (settings.precision, engine.precision) == ("auto", "fp32")
    if family.needs_fp32:
        engine.use_fp32()
    elif settings.precision == "int8" or (in_fp32 and not reason):
        engine.use_int8()
    if settings.precision == "int8" != engine.precision:
        log.warning(
            "precision=int8 is not used. It needs OpenVINO on an x86 CPU, and a YOLO model that "
            "passes a trial of it. For TensorRT, build an engine: edgetrack export --precision int8"
        )

    what = f"{weights.name} on {engine.backend} ({engine.precision})"
    state = "off" if settings.focus == "off" else f"off {reason}" if reason else "on"
    log.info("Detecting with %s, focus %s", what, state)
    if in_fp32 and reason and engine.backend == "openvino" and not detector.focus_unsupported:
        log.info("For a faster network with slightly different boxes: --set precision=int8")
    for source in sources:  # this may take minutes, or fail, so do it before any file is opened
        if source.size:
            detector.prepare(*source.size)
    return detector


def _open_engine(weights: Path, settings: DetectorSettings, throughput: bool) -> Engine:
    if settings.classes and not settings.models and weights.suffix.lower() == ".pt":
        from engines.checkpoint.archive import peek_names

        if names := peek_names(weights):  # a mistyped class should not wait for an export
            class_numbers(settings.classes, names)
    return open_engine(
        weights,
        "tensorrt" if settings.engine else settings.backend,
        device=settings.device,
        precision=settings.precision,
        throughput=throughput,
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
