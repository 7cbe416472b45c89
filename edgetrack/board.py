"""The board's state: which Jetson it is, its JetPack and power mode, and tegrastats' figures."""

import logging
import platform
import re
import shutil
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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

log = logging.getLogger(__name__)

# For the output of tegrastats.
_MAX_LINE = 4096
_MAX_READINGS = 200
# Plausible readings by unit. A sensor that is off reads -256, and one garbled line would otherwise
# become the peak of the whole run.
_PLAUSIBLE = {"celsius": (-100, 200), "percent": (0, 100)}
_AGX_RAILS = ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0")
_NAME = r"(?<!\S)([A-Za-z]\w{0,30})"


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
    current = re.search(r"NV Power Mode: *(\S+)", _output_of("nvpmodel", "-q") or "")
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
    """Whether `jetson_clocks` is active, judged by core 0's frequency limits (needs no root)."""
    folder = root / "sys/devices/system/cpu/cpu0/cpufreq"
    low, high = (read(folder / f"scaling_{end}_freq") for end in ("min", "max"))
    return low == high if low and high else None


def description() -> dict[str, object]:
    """The board's model and configuration, to store beside a measurement."""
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


def _output_of(*command: str) -> str | None:
    """A command's standard output. None if the program is absent, fails or hangs."""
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
    """The commands that replace PyPI's OpenCV, which lacks GStreamer, with the system's."""
    system = "sudo jetson/setup.sh" if jetson else "sudo apt install python3-opencv"
    return (
        f"pip uninstall -y {_OPENCV_WHEELS}; {system}  # in a venv with --system-site-packages "
        "and numpy<2"
    )


def missing_elements(*names: str) -> list[str]:
    """The elements that GStreamer lacks. Empty if gst-inspect-1.0 is not installed."""
    if not shutil.which("gst-inspect-1.0"):
        return []
    # --exists is not used: it rejects plugins older than GStreamer itself, as NVIDIA's are.
    return [name for name in names if _output_of("gst-inspect-1.0", name) is None]


def parse_line(line: str) -> dict[str, float]:
    """The readings in one line of tegrastats. Each name ends in its unit."""
    readings: dict[str, float] = {}

    def find(pattern: str) -> list[Any]:
        return re.findall(pattern, line[:_MAX_LINE], re.ASCII)

    for kind, used in find(r"(?<!\S)(RAM|SWAP) (\d{1,7})/\d+MB"):
        readings[f"{kind.lower()}_mb"] = float(used)
    for cores in find(r"(?<!\S)CPU \[([^\]]*)\]"):
        for core, state in enumerate(cores.split(",")):
            if load := re.match(r"(\d{1,3})%", state, re.ASCII):  # or "off"
                readings[f"cpu{core}_percent"] = float(load[1])
    for field, name in (("GR3D_FREQ", "gpu"), ("EMC_FREQ", "memory_bus")):
        for load, clock in find(rf"(?<!\S){field} (\d{{1,3}})%(?:@\[?(\d{{1,5}})(?=[\],\s]))?"):
            readings[f"{name}_percent"] = float(load)
            if clock:
                readings[f"{name}_mhz"] = float(clock)
    for name, degrees in find(_NAME + r"@(-?\d{1,3}(?:\.\d+)?)C"):
        readings[f"{name.lower()}_celsius"] = float(degrees)
    rails = {name: int(now) / 1000 for name, now in find(_NAME + r" (\d{1,6})mW/")}
    readings |= {f"{name.lower()}_watts": watts for name, watts in rails.items()}
    # On a Nano or NX, VDD_IN is the total power. An AGX lacks it, so its rails are summed.
    if "VDD_IN" in rails:
        readings["total_watts"] = rails["VDD_IN"]
    elif all(name in rails for name in _AGX_RAILS):
        readings["total_watts"] = sum(rails[name] for name in _AGX_RAILS)
    return {name: value for name, value in readings.items() if _is_plausible(name, value)}


def _is_plausible(name: str, value: float) -> bool:
    low, high = _PLAUSIBLE.get(name.rpartition("_")[2], (value, value))
    return low <= value <= high


class Tegrastats:
    """Runs tegrastats until `close`, and keeps each reading's mean and peak."""

    def __init__(self, interval_ms: int = 500) -> None:
        self._totals: dict[str, tuple[int, float, float]] = {}
        self._process = subprocess.Popen(
            ["tegrastats", "--interval", str(interval_ms)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._reader = threading.Thread(target=self._read, name="tegrastats", daemon=True)
        self._reader.start()

    @classmethod
    def start(cls, interval_ms: int = 500) -> "Tegrastats | None":
        """None where the program is absent or cannot run."""
        try:
            return cls(interval_ms) if shutil.which("tegrastats") else None
        except OSError as error:
            log.warning("tegrastats cannot run (%s); its readings are left out.", error.strerror)
            return None

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            while line := lines.readline(_MAX_LINE):
                for name, value in parse_line(line.decode(errors="replace")).items():
                    if name in self._totals or len(self._totals) < _MAX_READINGS:
                        count, total, peak = self._totals.get(name, (0, 0.0, value))
                        self._totals[name] = (count + 1, total + value, max(peak, value))

    def close(self) -> dict[str, dict[str, float]]:
        # `tegrastats --stop` would also stop other users' instances.
        self._process.kill()
        self._process.wait()
        self._reader.join(1.0)
        return {
            name: {"mean": round(total / count, 2), "max": round(peak, 2), "samples": count}
            for name, (count, total, peak) in self._totals.copy().items()
        }

    def close_into(self, report: dict[str, Any]) -> None:
        """Stop, and add the sections `board` and `tegrastats` to a latency report."""
        readings = self.close()
        report["board"] = description()
        if readings:
            report["tegrastats"] = readings
        else:
            log.warning("tegrastats gave no readings. It may need a longer run, or root.")
