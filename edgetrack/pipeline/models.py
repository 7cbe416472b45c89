"""Which detector serves each camera: the run's, or one from `models`."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack

from detectors.base import Detections, Detector, Frame, Plan
from edgetrack.classes import class_numbers
from edgetrack.errors import InputError, suggestion
from edgetrack.pipeline.detector import open_detector
from edgetrack.settings import Settings
from edgetrack.sources.base import Source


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
        names = [source.name for source in sources]
        for name in () if given else settings.models.keys() - names:
            raise InputError(f"`models` names the unknown source {name}. {suggestion(name, names)}")
        for source in sources:
            self.of(source, [each for each in sources if self._file(each) == self._file(source)])
        self.first = self.of(sources[0] if sources else None)
        if len(self._opened) > 1:  # each class must be known to at least one
            known = [name for each in self._opened.values() for name in each.names.values()]
            class_numbers(settings.classes, dict(enumerate(known)))

    def of(self, source: Source | None, users: Sequence[Source] = ()) -> Detector:
        """The camera's own detector, whose classes and input size hold for the whole run."""
        if self._given:
            return self._given
        if (file := self._file(source)) not in self._opened:
            self._opened[file] = self._open(file, users)
        return self._opened[file]

    def detect(self, frames: Sequence[Frame], plans: Sequence[Plan]) -> list[Detections]:
        """One call for each detector, so that a GPU can batch its frames."""
        calls, found = defaultdict(list), dict[int, Detections]()
        for index, frame in enumerate(frames):
            own = self._given or self._opened[self._settings.models.get(frame.source)]
            calls[own].append(index)
        for detector, indices in calls.items():
            given = [frames[i] for i in indices], [plans[i] for i in indices]
            found |= dict(zip(indices, detector.detect(*given), strict=True))
        return [found[index] for index in range(len(frames))]

    def _file(self, source: Source | None) -> str | None:
        return self._settings.models.get(source.name) if source else None

    def _open(self, file: str | None, users: Sequence[Source]) -> Detector:
        own = {"model": file, "engine": None, "model_family": None, "models": {"": file}}
        settings = self._settings.model_copy(update=own) if file else self._settings
        return open_detector(settings, users, self._resources)
