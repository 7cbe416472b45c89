"""Choosing and opening the detector that the settings ask for, and whether it gets focus."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from detectors.base import Detector
from detectors.motion import MotionDetector
from detectors.recorded import RecordedBoxes, RecordedDetector
from edgetrack.classes import class_numbers
from edgetrack.errors import InputError
from edgetrack.settings.model import DetectorSettings, Settings, TrackingSettings
from edgetrack.settings.section import listed
from edgetrack.sources import Source
from engines import Engine, WeightsMissingError, find_weights, open_engine

log = logging.getLogger(__name__)

# Lower than for plain detection: weak boxes carry a track through an occlusion.
DEFAULT_CONF = 0.1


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
            if settings.engine or not all(source.generated for source in sources):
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

    from detectors.model import ModelDetector, find_family

    first = sources[0] if sources else None
    family = find_family(
        engine, settings.model_family, settings.imgsz, first.size if first else None
    )
    detector = ModelDetector(
        engine,
        family=family,
        imgsz=settings.imgsz,
        conf=DEFAULT_CONF if settings.conf is None else settings.conf,
        nms_iou=settings.nms_iou,
        classes=class_numbers(settings.classes, family.class_names(engine.info)),
        max_detections=settings.max_detections,
    )
    reason = focus_disabled_reason(settings, first, detector)
    # One camera, or one recording with focus, gives the engine only one frame at a time.
    if reason and first and not first.live:
        engine.favour_throughput()
    if family.needs_fp32:
        engine.use_fp32()
    if not reason and settings.precision == "auto" and engine.precision == "fp32":
        engine.use_int8()

    what = f"{weights.name} on {engine.backend} ({engine.precision})"
    state = "off" if settings.focus == "off" else f"off {reason}" if reason else "on"
    log.info("Detecting with %s, focus %s", what, state)
    for source in sources:  # this may take minutes, or fail, so do it before any file is opened
        if source.size:
            detector.prepare(*source.size)
    return detector


def _open_engine(weights: Path, settings: DetectorSettings, throughput: bool) -> Engine:
    if settings.classes and weights.suffix.lower() == ".pt":
        from engines.checkpoint import peek_names

        if names := peek_names(weights):  # a mistyped class should not wait for an export
            class_numbers(settings.classes, names)
    return open_engine(
        weights,
        "tensorrt" if settings.engine else settings.backend,
        device=settings.device,
        precision=settings.precision,
        throughput=throughput,
    )
