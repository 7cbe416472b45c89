"""Tracking from Python."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from edgetrack.errors import InputError
from edgetrack.pipeline.run import Run
from edgetrack.pipeline.stages import Stages
from edgetrack.result import Result
from edgetrack.settings import Settings, load_settings
from edgetrack.sources.base import check_size
from edgetrack.sources.pushed import PushedSource

_NAME = str | bytes | os.PathLike | int | np.integer  # what can name a source


def track(
    source: Any = None, *, config: str | Path | None = None, **options: Any
) -> Iterator[Result]:
    """Track `source` and yield a Result for each frame, in order. Nothing accumulates.

    `source` is what `--source` takes, or any iterable of BGR arrays. Options are the command
    line's flags and the settings, such as `model="yolov8n.pt"`, `classes=["person"]`, `max_age=10`
    or `tracks="out.csv"`. No window opens unless `show=True`. Leaving the loop closes every
    output. Bad input raises InputError.
    """
    if _holds_frames(source):
        with Pipeline(config=config, **options) as pipeline:
            yield from pipeline._process_all(source)
    else:
        with Run(_settings(config, {"source": source, **options})) as run:
            yield from run.results()


class Pipeline:
    """Detects, tracks, counts and writes the frames that your own loop hands over.

    The options are those of `track`, without a source. Use `with`, or call `close`.
    """

    def __init__(self, *, config: str | Path | None = None, **options: Any) -> None:
        settings = _settings(config, options)
        of_a_source = settings.lidar or settings.sequence or settings.start or settings.end
        if options.get("source") is not None or of_a_source:
            raise InputError(
                "Frames from memory go with no source, lidar, sequence, start or end. For a "
                "recording or a camera, use edgetrack.track(SOURCE)."
            )
        self._source = PushedSource("frames", settings.fps)
        self._stages = Stages(settings, [self._source])
        self._lock, self._closed = threading.Lock(), False

    def process(self, image: np.ndarray, time: float | None = None) -> Result:
        """Track the next frame: a BGR array of bytes, as OpenCV gives. The array is copied.

        `time` is in seconds; without it, the frame follows the last one by 1 / `fps`. After an
        InputError for either argument, the pipeline is as it was before the call.
        """
        stages, source = self._stages, self._source
        if stages.forked:
            raise InputError("This Pipeline belongs to the parent process. Make one in this one.")
        with self._lock:
            if self._closed:
                raise InputError("This Pipeline is closed. Make a new one.")
            if source.count == stages.settings.max_frames:
                raise InputError(f"This Pipeline has had its max_frames of {source.count}.")
            _check_frame(f"Frame {source.count + 1}", image, time)
            frame = source.frame(np.array(image, order="C"), None if time is None else float(time))
            job = stages.detect(0, frame, frame.number - 1)
            stages.track(job)
            stages.draw(job)
            stages.write(job)
            return job.result

    def _process_all(self, images: Any) -> Iterator[Result]:
        """Takes each image only when its result is asked for, so a live generator gets no lag."""
        for image in [images] if isinstance(images, np.ndarray) and images.ndim < 4 else images:
            result = self.process(image)
            yield result
            if result.frame == self._stages.settings.max_frames or self._stages.controls.stopped:
                return
        if not self._source.count:
            raise InputError("The source gave no frames. An iterator can be read only once.")

    def close(self) -> None:
        """Finish every output. Later calls do nothing."""
        with threading.Lock() if self._stages.forked else self._lock:
            self._closed = True
            self._stages.close()

    def __enter__(self) -> "Pipeline":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _settings(config: str | Path | None, options: Mapping[str, Any]) -> Settings:
    flags = {
        name: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for name, value in options.items()
    }
    return load_settings(config, flags=flags)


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
