"""Times of every stage and of the whole loop, and the reports made from them. Not public API."""

from edgetrack.outputs.latency.recorder import Recorder
from edgetrack.outputs.latency.report import table

__all__ = ["Recorder", "table"]
