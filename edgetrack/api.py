"""Tracking from Python."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from typing_extensions import Unpack

from detectors.base import Detector
from edgetrack import _check_not_hidden
from edgetrack.errors import InputError
from edgetrack.options import Event, Options
from edgetrack.outputs.base import Output
from edgetrack.outputs.opening import UserOutputs
from edgetrack.pipeline.detector import BoxReader, ExternalDetector, FunctionDetector
from edgetrack.pipeline.group import CameraGroup
from edgetrack.pipeline.refine import open_run
from edgetrack.result import EndedTrack, Result
from edgetrack.settings import Settings, load_settings
from edgetrack.settings.section import listed
from edgetrack.sources import rotations
from edgetrack.sources.base import PushedSource, check_size

__all__ = ["EndedTrack", "Event", "Options", "Output", "Pipeline", "Result", "track"]

_NAME = str | bytes | os.PathLike | int | np.integer  # what can name a source


def track(
    source: Any = None, *, config: str | Path | None = None, **options: Unpack[Options]
) -> Iterator[Result]:
    """Track `source` and yield a Result for each frame, in order. Nothing accumulates.

    `source` is what `--source` takes, or any iterable of BGR arrays. Options are the command
    line's flags and the settings, such as `model="yolov8n.pt"`, `classes=["person"]`, `max_age=10`
    or `tracks="out.csv"`, and your own `detector`, `on_event`, `on_track_end` and `outputs`.
    No window opens unless `show=True`. Leaving the loop closes every output. Bad input raises
    InputError.
    """
    if _holds_frames(source):
        with Pipeline(config=config, **options) as pipeline:
            yield from pipeline._process_all(source)
        return
    given = _Given(config, {"source": source, **options})
    with _naming_hidden_package(), ExitStack() as resources:
        run = open_run(
            resources, given.settings, None, given.detector, user=given.user, with_images=True
        )
        yield from run.results()


class Pipeline:
    """Detects, tracks, counts and writes the frames that your own loop hands over.

    The options are those of `track`, without a source. With `detector="external"` no model is
    opened, and `process` takes each frame's detections. Use `with`, or call `close`.
    """

    def __init__(self, *, config: str | Path | None = None, **options: Unpack[Options]) -> None:
        given = _Given(config, options)
        settings, detector = given.settings, given.detector
        of_a_source = settings.lidar or settings.sequence or settings.start or settings.end
        if dict(options).get("source") is not None or of_a_source:
            raise InputError(
                "Frames from memory go with no source, lidar, sequence, start or end. For a "
                "recording or a camera, use edgetrack.track(SOURCE)."
            )
        if settings.refine or settings.join:
            raise InputError("refine and join are for recordings. Use edgetrack.track(FILE).")
        self._source = PushedSource("frames", settings.fps)
        self._source.rotate(*rotations(settings, 1))
        self._runs_user_code = bool(detector or any(given.user))
        self._external: ExternalDetector | None = None
        if settings.detector == "external" and not detector:
            if self._source.rotation:
                raise InputError(
                    "rotate does not turn the detections that you pass. Turn each image yourself "
                    "before you detect, or give your detector as a function: detector=find."
                )
            self._reader = BoxReader(settings, options.get("names"))
            detector = self._external = ExternalDetector(self._reader.names)
        with _naming_hidden_package():
            self._group = CameraGroup(settings, [self._source], detector, user=given.user)
        self._lock, self._closed, self._processing = threading.RLock(), False, False

    def process(
        self, image: np.ndarray, time: float | None = None, detections: Any = None
    ) -> Result:
        """Track the next frame: a BGR array of bytes, as OpenCV gives. The array is copied.

        `time` is in seconds; without it, the frame follows the last one by 1 / `fps`.
        `detections` are rows of x1, y1, x2, y2, score, class, or a result of Ultralytics or
        Supervision. After an InputError for an argument, the pipeline is as it was before the call.
        """
        group, source = self._group, self._source
        if group.forked:
            raise InputError("This Pipeline belongs to the parent process. Make one in this one.")
        with self._lock:
            self._refuse_call_from_callback()
            if self._closed:
                raise InputError("This Pipeline is closed. Make a new one.")
            if source.count == group.settings.max_frames:
                raise InputError(f"This Pipeline has had its max_frames of {source.count}.")
            _check_frame(f"Frame {source.count + 1}", image, time)
            self._take_detections(detections)
            frame = source.frame(np.array(image, order="C"), None if time is None else float(time))
            self._processing = True
            try:
                return group.process([frame])[0]
            except BaseException:
                if self._runs_user_code:  # some outputs may have the frame and others not
                    self._closed = True
                    group.close()
                raise
            finally:
                self._processing = False

    def _take_detections(self, detections: Any) -> None:
        count = self._source.count
        if self._external is None:
            if detections is not None:
                raise InputError(
                    "This Pipeline runs a detector. To pass detections, make it with "
                    "detector='external'."
                )
        elif detections is not None or count % self._group.settings.detect_every == 0:
            origin = f"For frame {count + 1}, `detections` was"
            self._external.rows = self._reader.read(detections, origin)

    def _refuse_call_from_callback(self) -> None:
        if self._processing:
            raise InputError("A callback or an output cannot call its own Pipeline.")

    def _process_all(self, images: Any) -> Iterator[Result]:
        """Takes each image only when its result is asked for, so a live generator gets no lag."""
        for image in [images] if isinstance(images, np.ndarray) and images.ndim < 4 else images:
            result = self.process(image)
            yield result
            if result.frame == self._group.settings.max_frames or self._group.controls.stopped:
                return
        if not self._source.count:
            raise InputError("The source gave no frames. An iterator can be read only once.")

    def close(self) -> None:
        """Finish every output. Later calls do nothing."""
        if self._group.forked:
            self._group.close()
            return
        with self._lock:
            self._refuse_call_from_callback()
            self._closed = True
            self._group.close()

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class _Given:
    """A call's options, divided into the settings and the user's own code."""

    def __init__(self, config: str | Path | None, options: Mapping[str, Any]) -> None:
        flags = {
            name: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            for name, value in options.items()
        }
        names, outputs = flags.pop("names", None), listed(flags.pop("outputs", None))
        callbacks = {name: flags.pop(name, None) for name in ("on_event", "on_track_end")}
        for name, callback in callbacks.items():
            if callback is not None and not callable(callback):
                raise InputError(f"{name} must be a function, not {callback!r:.60}.")
        for output in outputs:
            if not isinstance(output, Output):
                raise InputError(
                    f"Each of `outputs` must be an object of a subclass of edgetrack.Output, not "
                    f"{output!r:.60}. The file for the video is `output`."
                )
        self.user = UserOutputs(list(outputs), **callbacks)
        function = flags["detector"] if callable(flags.get("detector")) else None
        if function is not None:
            flags["detector"] = "external"
        self.settings: Settings = load_settings(config, flags=flags)
        if names is not None and self.settings.detector != "external":
            raise InputError("`names` are the classes of your own detector, and there is none.")
        self.detector: Detector | None = None
        if function is not None:
            self.detector = FunctionDetector(function, names, self.settings)


@contextmanager
def _naming_hidden_package() -> Iterator[None]:
    """Only LiDAR needs `fusion`, so a user's file of that name is a fault only if that fails."""
    try:
        yield
    except ImportError:
        _check_not_hidden("fusion")
        raise


def _holds_frames(source: Any) -> bool:
    if isinstance(source, list | tuple):  # several sources, or frames
        return not (source and all(isinstance(item, _NAME) for item in source))
    if isinstance(source, _NAME | Mapping | set):
        return False
    return isinstance(source, Iterable) or hasattr(source, "__getitem__")


def _check_frame(name: str, image: Any, time: Any) -> None:
    wanted = "Give a BGR array of uint8, of shape (height, width, 3)"
    if not isinstance(image, np.ndarray):
        raise InputError(f"{name} is a {type(image).__name__}, not a numpy array. {wanted}.")
    if image.dtype != np.uint8 or image.ndim != 3 or image.shape[2] != 3 or not image.size:
        raise InputError(f"{name} is {image.dtype} of shape {image.shape}. {wanted}.")
    check_size(name, *image.shape[:2])
    number = isinstance(time, Real) and not isinstance(time, bool)
    if time is not None and not (number and abs(time) < 1e12):
        raise InputError(f"{name}'s time must be a number of seconds, not {time!r:.60}.")
