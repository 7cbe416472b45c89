"""Running the network only where and when it is needed, with optical flow in between."""

from detectors.focus.change import Picture
from detectors.focus.detector import Focus, Look
from detectors.focus.planner import Plan
from detectors.focus.targets import Known

__all__ = ["Focus", "Known", "Look", "Picture", "Plan"]
