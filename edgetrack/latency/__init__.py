"""Times of every stage and of the whole loop, and the reports made from them."""

from edgetrack.latency.recorder import Recorder
from edgetrack.latency.terminal import table

__all__ = ["Recorder", "table"]
