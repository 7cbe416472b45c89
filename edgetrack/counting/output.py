"""Outputs that follow the counts, which also change while no frame comes."""

from abc import abstractmethod

import numpy as np

from edgetrack.counting.counts import Counts
from edgetrack.outputs.base import Output
from edgetrack.result import Result


class CountsOutput(Output):
    def write(self, result: Result, picture: np.ndarray | None) -> None:
        if result.counts:
            self.take(result.counts)

    @abstractmethod
    def take(self, counts: Counts) -> None: ...
