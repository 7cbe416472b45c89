"""What this machine has of GStreamer."""

import shutil

from edgetrack.board.jetson import output_of

NVIDIA_ELEMENTS_FIX = "sudo apt install nvidia-l4t-gstreamer; rm -r ~/.cache/gstreamer-1.0"
_OPENCV_WHEELS = "opencv-python opencv-python-headless opencv-contrib-python"


def has_gstreamer() -> bool:
    import cv2

    return bool(cv2.videoio_registry.hasBackend(cv2.CAP_GSTREAMER))


def gstreamer_fix(jetson: bool) -> str:
    """PyPI's OpenCV has no GStreamer, and hides the system's, which has."""
    system = "sudo jetson/setup.sh" if jetson else "sudo apt install python3-opencv"
    return (
        f"pip uninstall -y {_OPENCV_WHEELS}; {system}  # in a venv with --system-site-packages "
        "and numpy<2"
    )


def missing_elements(*names: str) -> list[str]:
    """Those that GStreamer lacks, as far as its own tool is there to tell."""
    if not shutil.which("gst-inspect-1.0"):
        return []
    # Not --exists, which also wants a plugin to be as new as GStreamer. NVIDIA's are not.
    return [name for name in names if output_of("gst-inspect-1.0", name) is None]
