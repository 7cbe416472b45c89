"""The board's state: which Jetson it is, its JetPack, its power mode and its GStreamer."""

import platform
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

NVIDIA_ELEMENTS_FIX = "sudo apt install nvidia-l4t-gstreamer; rm -r ~/.cache/gstreamer-1.0"
_OPENCV_WHEELS = "opencv-python opencv-python-headless opencv-contrib-python"
# By the first Jetson Linux (L4T) release of each.
_JETPACKS = (
    ((39, 2), "7.2"),
    ((38, 0), "7"),
    ((36, 5), "6.2"),
    ((36, 4, 3), "6.2"),
    ((36, 4), "6.1"),
    ((36, 0), "6.0"),
    ((34, 0), "5"),
    ((0,), "4"),
)


@dataclass(frozen=True)
class Jetson:
    model: str
    l4t: tuple[int, ...] | None  # unknown in some containers

    @property
    def jetpack(self) -> str | None:
        if self.l4t is None:
            return None
        if self.l4t[:2] > _JETPACKS[0][0]:
            return f"newer than {_JETPACKS[0][1]}"
        return next(name for first, name in _JETPACKS if self.l4t >= first)

    @property
    def release(self) -> str:
        if self.l4t is None:
            return "unknown"
        return f"{self.jetpack} (L4T {'.'.join(map(str, self.l4t))})"


@dataclass(frozen=True)
class PowerMode:
    name: str
    fastest: tuple[int, str] | None  # its number and name; numbers differ from board to board


def find_jetson(root: Path = Path("/")) -> Jetson | None:
    model = read(root / "proc/device-tree/model")
    release = read(root / "etc/nv_tegra_release")
    if not (release or "jetson" in model.lower() or "tegra" in platform.release()):
        return None
    found = re.search(r"R(\d+) \(release\), REVISION: (\d+(?:\.\d+)*)", release)
    l4t = (int(found[1]), *map(int, found[2].split("."))) if found else None
    return Jetson(model or "NVIDIA Jetson", l4t)


def power_mode(root: Path = Path("/")) -> PowerMode | None:
    current = re.search(r"NV Power Mode: *(\S+)", output_of("nvpmodel", "-q") or "")
    if not current:
        return None
    pattern = r"^\s*< *POWER_MODEL +ID=(\d+) +NAME=(\S+?) *>"
    modes = re.findall(pattern, read(root / "etc/nvpmodel.conf"), re.MULTILINE)
    fastest = max(modes, key=lambda mode: _watts(mode[1]), default=None)
    return PowerMode(current[1], (int(fastest[0]), fastest[1]) if fastest else None)


def _watts(mode: str) -> float:
    if "MAXN" in mode:
        return 1000 + ("SUPER" in mode)
    found = re.search(r"(\d+)W", mode)
    return int(found[1]) if found else 0


def clocks_pinned(root: Path = Path("/")) -> bool | None:
    """Whether `jetson_clocks` is in force, told without root by the first core's limits."""
    folder = root / "sys/devices/system/cpu/cpu0/cpufreq"
    low, high = (read(folder / f"scaling_{end}_freq") for end in ("min", "max"))
    return low == high if low and high else None


def description() -> dict[str, object]:
    """What a measurement on this board should be recorded with."""
    board, mode = find_jetson(), power_mode()
    return {
        "model": board.model if board else None,
        "jetpack": board.release if board else None,
        "power_mode": mode.name if mode else None,
        "clocks_pinned": clocks_pinned(),
    }


def read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip("\0 \n")
    except OSError:
        return ""


def output_of(*command: str) -> str | None:
    """None if the program is absent, fails or hangs."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=20,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode else done.stdout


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
