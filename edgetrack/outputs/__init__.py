"""Where results go: tracks files, the annotated video and the window."""

from edgetrack.outputs.base import Output
from edgetrack.outputs.opening import check_outputs, open_outputs

__all__ = ["Output", "check_outputs", "open_outputs"]
