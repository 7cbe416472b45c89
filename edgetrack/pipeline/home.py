"""Watching whether a camera still shows the view that its lines and zones were drawn on."""

import numpy as np

from detectors.home_view import HomeView
from edgetrack.counting.shapes import shapes_of
from edgetrack.result import Result
from edgetrack.settings.live import CountingSettings
from edgetrack.sources import Frame


class ViewWatcher:
    """Shapes are drawn on the current picture, so a new outline makes that the home view."""

    def __init__(self) -> None:
        self._settings: CountingSettings | None = None
        self._outlines: set[tuple] = set()
        self._home: HomeView | None = None

    def update(
        self, frame: Frame, result: Result, settings: CountingSettings
    ) -> tuple[float, ...] | None:
        """The result's `view`."""
        if settings is not self._settings:
            outlines = {tuple(shape.points) for shape in shapes_of(settings, frame.source)}
            if not outlines or settings.when_moved != "pause":
                self._home = None
            elif self._home is None or outlines - self._outlines:
                self._home = HomeView()
            self._settings, self._outlines = settings, outlines
        if self._home is None:
            return None
        boxes = result.tracks.boxes
        if result.detections is not None:
            boxes = np.concatenate((boxes, result.detections[:, :4]))
        with frame.timer("camera_motion"):
            view = self._home.update(frame.picture.grey(), boxes, frame.time)
        return view and tuple(view)
