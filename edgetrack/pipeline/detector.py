"""Choosing and opening the detector that the settings ask for."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from detectors.base import Detector
from detectors.focus import Focus
from edgetrack.classes import class_numbers
from edgetrack.errors import InputError
from edgetrack.pipeline.focus import objection
from edgetrack.settings.model import DetectorSettings, Settings
from edgetrack.settings.section import listed
from edgetrack.sources import Source
from engines import Engine, WeightsMissingError, find_weights, open_engine

if TYPE_CHECKING:
    from detectors.model import ModelDetector

log = logging.getLogger(__name__)

# Lower than for plain detection: weak boxes carry a track through an occlusion.
DEFAULT_CONF = 0.1


def open_detectors(
    settings: Settings, sources: Sequence[Source], resources: ExitStack
) -> list[Detector]:
    """One for each source. They share one model."""
    if settings.blur:
        settings = _with_blurred(settings)
    if settings.focus == "on" and (settings.detections or settings.detector == "motion"):
        log.warning("Focus stays off, because no network runs.")
    if settings.detections:
        if len(paths := listed(settings.detections)) != len(sources):
            raise InputError(
                f"--detections holds the boxes of one source. Give it once for each --source, in "
                f"their order: {len(sources)} in all, not {len(paths)}."
            )
        return [_recorded(*pair, settings) for pair in zip(paths, sources, strict=True)]
    if settings.detector == "yolo":
        try:
            return _with_model(settings, sources, resources)
        except WeightsMissingError as error:
            if settings.engine or not all(source.generated for source in sources):
                raise
            log.warning("%s The demo uses the motion detector instead.", error)

    from detectors.motion import MotionDetector

    detectors: list[Detector] = [MotionDetector() for _ in sources]
    if settings.detector == "motion":
        class_numbers(settings.classes, detectors[0].names)
    return detectors


def _with_blurred(settings: Settings) -> Settings:
    """Also the boxes that are only to be hidden. The step keeps those from the tracker."""
    classes = settings.classes and [*settings.classes, *settings.blur]
    conf = (
        None if settings.detections or settings.conf is None else min(settings.conf, DEFAULT_CONF)
    )
    return settings.model_copy(update={"classes": classes, "conf": conf})


def _recorded(path: Path, source: Source, settings: DetectorSettings) -> Detector:
    from detectors.recorded import RecordedDetector
    from edgetrack.formats.detections import read_detections

    recorded = read_detections(path)
    last = max(recorded.frames, default=0)
    if source.frame_count and last > 1.05 * source.frame_count + 1:  # the count is an estimate
        message = "%s has boxes up to frame %d, but %s has about %d frames. Do they go together?"
        log.warning(message, path, last, source.name, source.frame_count)
    classes = class_numbers(settings.classes, recorded.names)
    return RecordedDetector(recorded.frames, recorded.names, conf=settings.conf, classes=classes)


def _with_model(
    settings: Settings, sources: Sequence[Source], resources: ExitStack
) -> list[Detector]:
    weights = find_weights(settings.engine or settings.model)
    if settings.classes and weights.suffix.lower() == ".pt":
        from engines.checkpoint import peek_names

        if names := peek_names(weights):  # a mistyped class should not wait for an export
            class_numbers(settings.classes, names)
    # One camera, and one source with focus, give the engine one frame at a time.
    several, recorded = len(sources) > 1, not sources[0].live
    hopeful = not objection(settings, sources)
    detector = _model(weights, settings, sources, resources, several or (recorded and not hopeful))
    reason = objection(settings, sources, detector)
    if reason and hopeful and recorded and not several and detector.backend in ("openvino", "onnx"):
        detector = _model(weights, settings, sources, resources, throughput=True)
    if not reason and settings.precision == "auto":
        detector.engine.quantise()
    what = f"{weights.name} on {detector.backend} ({detector.engine.precision})"
    level = logging.WARNING if reason and settings.focus == "on" else logging.INFO
    state = "off" if settings.focus == "off" else f"off {reason}" if reason else "on"
    log.log(level, "Detecting with %s, focus %s", what, state)

    sizes = [source.size for source in sources if source.size]
    for size in sizes:  # this may take minutes, or fail: better before any output is opened
        detector.prepare(*size)
    if reason:
        return [detector] * len(sources)
    detector.vote_on_boxes()  # flow carries a box's error on until the next look
    focused = [Focus(detector, min(detector.lanes, len(sources)), settings.conf) for _ in sources]
    beside = resources.enter_context(ThreadPoolExecutor(1))  # while the tracker loads
    for size in sizes:
        beside.submit(focused[0].prepare, *size)
    return list(focused)


def _model(
    weights: Path,
    settings: DetectorSettings,
    sources: Sequence[Source],
    resources: ExitStack,
    throughput: bool,
) -> "ModelDetector":
    def opened(precision: str) -> Engine:
        engine = open_engine(
            weights,
            "tensorrt" if settings.engine else settings.backend,
            device=settings.device,
            precision=precision,
            throughput=throughput,
        )
        resources.callback(engine.close)
        return engine

    engine = opened(settings.precision)

    from detectors.model import ModelDetector, find_family

    family = find_family(engine, settings.model_family, settings.imgsz, sources[0].size)
    built = weights.suffix.lower() in (".engine", ".plan", ".trt")  # and so its precision is fixed
    if family.needs_fp32 and engine.precision in ("fp16", "bf16") and not built:
        engine.close()
        engine = opened("fp32")
    return ModelDetector(
        engine,
        family=family,
        imgsz=settings.imgsz,
        conf=DEFAULT_CONF if settings.conf is None else settings.conf,
        nms_iou=settings.nms_iou,
        classes=class_numbers(settings.classes, family.class_names(engine.info)),
        max_detections=settings.max_detections,
    )
