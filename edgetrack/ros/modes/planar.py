"""Mode 2d: Detection2DArray in and out."""

from collections.abc import Iterable
from typing import Any

from vision_msgs.msg import Detection2DArray

from edgetrack.pipeline.image import ImageTracker
from edgetrack.ros.messages import Axes
from edgetrack.ros.messages.detections import Classes, read_2d, write_2d
from edgetrack.ros.messages.markers import MarkerShape, flat_shapes
from edgetrack.ros.modes.base import DETECTIONS_QUEUE, Mode
from edgetrack.ros.parameters import Parameters
from edgetrack.settings import Settings

_UNKNOWN_SIZE = (8192, 8192)


class PlanarMode(Mode):
    def __init__(self, node: Any, parameters: Parameters) -> None:
        super().__init__(node, parameters, "detections_2d", Detection2DArray)
        settings = self._settings
        self._classes = Classes(settings.classes, settings.conf, settings.groups)
        shapes = [*settings.counting.lines, *settings.counting.zones]
        for name in (name for shape in shapes for name in shape.classes):
            self._classes.number(name)
        if settings.reports:
            self._source.size = _picture_size(node, settings)
        self._open_for_boxes(settings, ImageTracker, self._classes.names)
        if self._camera.tracker.uses_appearance or self._camera.tracker.camera_motion is True:
            node.get_logger().warning("Mode 2d has no images, so no appearance or camera motion.")
        for _ in range(3):  # load the compiled kernels now, not on the first message
            self._tracks = self._camera.tracker.core.update([[0.0, 0.0, 9.0, 9.0, 1.0, 0.0]])
        self._restart()

    def start(self) -> None:
        self._subscribe(Detection2DArray, self._topic, self._handle, DETECTIONS_QUEUE)

    def _track(self, message: Any) -> list[Any]:
        with self._timer("read"):
            rows, inputs = read_2d(message, self._classes)
        self._tracks = self._update(rows, message.header)
        with self._timer("write"):
            return write_2d(message.header, self._tracks, self._classes.names, inputs)

    def _shapes(self, header: Any) -> tuple[Iterable[MarkerShape], Axes]:
        labels = [self._classes.names[number] for number in self._tracks.classes.tolist()]
        return flat_shapes(self._tracks, labels, self._camera.tracker.traces()), Axes(optical=True)


def _picture_size(node: Any, settings: Settings) -> tuple[int, int]:
    """Its height and width. Counting needs them, to tell which boxes the picture's edge cuts."""
    if settings.camera.width and settings.camera.height:
        return settings.camera.height, settings.camera.width
    counting = settings.counting
    for placed in (*counting.lines, *counting.zones, *counting.ground):
        if placed.size:
            return placed.size[1], placed.size[0]
    node.get_logger().warning(
        "Mode 2d sees no images, so counts near their right and bottom edges are less exact. Set "
        "camera.width and camera.height."
    )
    return _UNKNOWN_SIZE
