"""What the frame loop asks of an output."""

from abc import ABC, abstractmethod

import numpy as np

from edgetrack.result import Result


class Output(ABC):
    """Called in frame order, from the thread that reads the loop's results."""

    wants_picture = False  # asked for every frame; nothing is drawn while no output wants it

    @abstractmethod
    def write(self, result: Result, picture: np.ndarray | None) -> None:
        """`picture` is the annotated frame. It is shared with the other outputs."""

    def idle(self) -> None:  # noqa: B027 - optional
        """Called now and then while no frame comes."""

    @abstractmethod
    def close(self) -> None: ...
