"""Mode 2d: Detection2DArray in and out."""

from collections.abc import Iterable
from typing import Any

from vision_msgs.msg import Detection2DArray

from edgetrack.pipeline.image import ImageChannel
from edgetrack.ros.messages import Axes
from edgetrack.ros.messages.detections import Classes, read_2d, write_2d
from edgetrack.ros.messages.markers import MarkerShape, flat_shapes
from edgetrack.ros.modes.base import DETECTIONS_QUEUE, Mode
from edgetrack.ros.parameters import Parameters


class PlanarMode(Mode):
    def __init__(self, node: Any, parameters: Parameters) -> None:
        super().__init__(node, parameters, "detections_2d", Detection2DArray)
        settings = parameters.settings
        self._classes = Classes(settings.classes, settings.conf, settings.groups)
        self._restart()
        if self._step.channel.chosen.appearance or self._step.channel.chosen.camera_motion is True:
            node.get_logger().warning("Mode 2d has no images, so no appearance or camera motion.")
        for _ in range(3):  # load the compiled kernels now, not on the first message
            self._tracks = self._step.channel.tracker.update([[0.0, 0.0, 9.0, 9.0, 1.0, 0.0]])
        self._restart()

    def start(self) -> None:
        self._subscribe(Detection2DArray, self._topic, self._handle, DETECTIONS_QUEUE)

    def _track(self, message: Any) -> list[Any]:
        with self._timer("read"):
            rows, inputs = read_2d(message, self._classes)
        self._tracks = self._update(rows, message.header)
        with self._timer("write"):
            return write_2d(message.header, self._tracks, self._classes.names, inputs)

    def _restart(self) -> None:
        settings = self._parameters.settings
        self._step = self._step_for_boxes(self._classes.names, settings, ImageChannel)

    def _shapes(self, header: Any) -> tuple[Iterable[MarkerShape], Axes]:
        labels = [self._classes.names[number] for number in self._tracks.classes.tolist()]
        return flat_shapes(self._tracks, labels, self._step.channel.traces()), Axes(optical=True)
