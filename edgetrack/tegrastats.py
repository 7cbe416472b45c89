"""Load, memory, power and temperature from a Jetson's `tegrastats` program."""

import logging
import re
import shutil
import subprocess
import threading
from typing import Any

from edgetrack.board import description

log = logging.getLogger(__name__)

_MAX_LINE = 4096
_MAX_READINGS = 200
# A sensor that is off reads -256, and one garbled line would stand as the peak of the whole run.
_POSSIBLE = {"celsius": (-100, 200), "percent": (0, 100)}
_AGX_RAILS = ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0")
_NAME = r"(?<!\S)([A-Za-z]\w{0,30})"


def parse_line(line: str) -> dict[str, float]:
    """The readings that a line holds, by names that end in their unit."""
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
    # VDD_IN is the whole of a Nano or NX, so the other rails are parts of it. An AGX has none.
    if "VDD_IN" in rails:
        readings["total_watts"] = rails["VDD_IN"]
    elif all(name in rails for name in _AGX_RAILS):
        readings["total_watts"] = sum(rails[name] for name in _AGX_RAILS)
    return {name: value for name, value in readings.items() if _possible(name, value)}


def _possible(name: str, value: float) -> bool:
    low, high = _POSSIBLE.get(name.rpartition("_")[2], (value, value))
    return low <= value <= high


class Tegrastats:
    """Runs the program until `close`, and keeps each reading's mean and peak."""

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
        # Not `tegrastats --stop`, which would end other people's too.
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
