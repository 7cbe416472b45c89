"""Which detector serves each camera: the run's, one from `models`, or one taught on the page."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from detectors.base import Detections, Detector, Frame, ImageDetector, Plan
from detectors.taught.examples import Lesson
from edgetrack.classes import class_numbers, is_known_class
from edgetrack.errors import InputError, suggestion
from edgetrack.formats.lessons import StoredLesson, lesson_folder
from edgetrack.pipeline.detector import focus_disabled_reason, open_detector
from edgetrack.settings import Settings
from edgetrack.sources.base import Source, slug
from engines.cache import find_weights

if TYPE_CHECKING:
    from edgetrack.pipeline.teacher import Taught


class Models:
    """Cameras with the same model share a detector."""

    def __init__(
        self,
        settings: Settings,
        sources: Sequence[Source],
        resources: ExitStack,
        given: Detector | None,
    ) -> None:
        self._settings, self._resources, self._given = settings, resources, given
        self._opened: dict[str | None, Detector] = {}  # by the file in `models`
        # By source: a taught detector, and its classes' numbers among the camera's.
        self._taught: dict[str, tuple[Detector, np.ndarray]] = {}
        names = [source.name for source in sources]
        for name in () if given else settings.models.keys() - names:
            raise InputError(f"`models` names the unknown source {name}. {suggestion(name, names)}")
        for source in sources:
            self.add(source, [each for each in sources if self._file(each) == self._file(source)])
        self.first = self.of(sources[0] if sources else None)
        if len(self._opened) > 1:  # each class must be known to at least one
            known = [name for each in self._opened.values() for name in each.names.values()]
            class_numbers(settings.classes, dict(enumerate(known)))

    def add(self, source: Source, users: Sequence[Source] = ()) -> Detector:
        """Open a camera's own detector, and go on with any model that was chosen on the page."""
        detector = self.of(source, users)
        if self._settings.history:
            folder = lesson_folder(self._settings.history, slug(source.name))
            if model := StoredLesson.load(folder).in_use:
                self.use(source, folder / model)
        return detector

    def of(self, source: Source | None, users: Sequence[Source] = ()) -> Detector:
        """The camera's own detector, whose classes and input size hold for the whole run."""
        if self._given:
            return self._given
        if (file := self._file(source)) not in self._opened:
            self._opened[file] = detector = self._open(file, users)
            if isinstance(detector, ImageDetector):
                detector.names = dict(detector.names)  # a copy, to which `use` may add
        return self._opened[file]

    def picks_classes(self, source: Source) -> bool:
        """Whether the camera can track other classes than those that the run began with."""
        detector = self.of(source)
        return isinstance(detector, ImageDetector) and detector.backend != "function"

    def detect(self, frames: Sequence[Frame], plans: Sequence[Plan]) -> list[Detections]:
        """One call for each detector, so that a GPU can batch its frames."""
        taught, calls, found = self._taught, defaultdict(list), dict[int, Detections]()
        for index, frame in enumerate(frames):
            own = self._given or self._opened[self._settings.models.get(frame.source)]
            calls[taught[frame.source][0] if frame.source in taught else own].append(index)
        for detector, indices in calls.items():
            given = [frames[i] for i in indices], [plans[i] for i in indices]
            found |= dict(zip(indices, detector.detect(*given), strict=True))
        for index in (index for index, frame in enumerate(frames) if frame.source in taught):
            for rows in (found[index].rows, found[index].cut_off):
                if rows is not None:
                    rows[:, 5] = taught[frames[index].source][1][rows[:, 5].astype(int)]
        return [found[index] for index in range(len(frames))]

    def use(self, source: Source, model: Path | None) -> None:
        """Detect with a taught model from the next frame on, or with None go back. Tracks go on."""
        taught = {name: each for name, each in self._taught.items() if name != source.name}
        if model and not self._given and isinstance(own := self.of(source), ImageDetector):
            detector, names = self._open(str(model), [source]), own.names
            assert isinstance(names, dict)
            for name in detector.names.values():
                if not is_known_class(name, names):
                    names[max(names, default=-1) + 1] = name
            numbers = [min(class_numbers([n], names) or ()) for n in detector.names.values()]
            taught[source.name] = detector, np.array(numbers)
        self._taught = taught

    def teach(self, source: Source, lesson: Lesson, show: Callable[[float], None]) -> "Taught":
        """A model that `use` can take: with the blurred classes, and the size that focus plans."""
        from edgetrack.pipeline.teacher import teach

        detector, settings = self.of(source), self._settings
        if self._given or not isinstance(detector, ImageDetector):
            raise InputError(f"Only a model can be taught, and this run has {detector.backend}.")
        size = None if focus_disabled_reason(settings, source, detector) else source.size
        base = find_weights(self._file(source) or settings.engine or settings.model)
        return teach(lesson, base, settings.blur, size and max(detector.input_size(*size)), show)

    def _file(self, source: Source | None) -> str | None:
        return self._settings.models.get(source.name) if source else None

    def _open(self, file: str | None, users: Sequence[Source]) -> Detector:
        own = {"model": file, "engine": None, "model_family": None, "models": {"": file}}
        settings = self._settings.model_copy(update=own) if file else self._settings
        return open_detector(settings, users, self._resources)
