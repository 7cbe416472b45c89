"""What this machine has, found without importing any heavy library."""

import ctypes
import os
import platform
import sys
from contextlib import suppress
from importlib.util import find_spec

# By Python's minor version: the first cuda-python 12.x that has wheels for it, on x86 and on ARM.
_FIRST_CUDA_12_WHEEL = {10: 0, 11: 2, 12: 4, 13: 8}
_M_ARENA_MAX = -8  # as in malloc.h


def installed(module: str) -> bool:
    return find_spec(module) is not None


def installed_version(*packages: str) -> str | None:
    """The version of the first of `packages` that is installed, without importing it."""
    from importlib import metadata

    for package in packages:
        with suppress(metadata.PackageNotFoundError):
            return metadata.version(package)
    return None


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cpu_lanes(throughput: bool) -> int:
    """How many frames to infer in parallel. More raises throughput, but also latency."""
    return min(cores(), max(2, cores() // 4), 4) if throughput else 1


def release_memory() -> None:
    """Return freed memory to the system. glibc would keep it for the thread that freed it."""
    _call_glibc("malloc_trim", 0)


def share_heaps() -> None:
    """Let threads share glibc's arenas. With one each, they cannot reuse what another has freed."""
    if "MALLOC_ARENA_MAX" not in os.environ:
        _call_glibc("mallopt", _M_ARENA_MAX, max(1, cores() // 2))


def _call_glibc(name: str, *arguments: int) -> None:
    if platform.system() == "Linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def is_x86() -> bool:
    return platform.machine().lower() in {"x86_64", "amd64"}


def on_jetson() -> bool:
    return "tegra" in platform.release() or os.path.exists("/etc/nv_tegra_release")


def has_cuda_device() -> bool:
    driver = _cuda_driver()
    return driver is not None and driver.cuInit(0) == 0


def driver_version() -> tuple[int, int] | None:
    """The newest CUDA that NVIDIA's driver supports; None without a driver."""
    driver, number = _cuda_driver(), ctypes.c_int()
    if driver is None or driver.cuDriverGetVersion(ctypes.byref(number)) or not number.value:
        return None
    return number.value // 1000, number.value % 1000 // 10


def cuda_python() -> str:
    """The requirement for pip. It is newer than the driver only where wheels need that."""
    driver = driver_version()
    if not driver and on_jetson():  # the driver may be installed later; JetPack 6 has Linux 5
        driver = (12, 6) if platform.release().startswith("5.") else (13, 2)
    if not driver:
        return "cuda-python"
    major, minor = driver  # a driver also runs later releases of its own major version
    first = {11: 8, 12: _FIRST_CUDA_12_WHEEL.get(sys.version_info[1], 9)}.get(major, 0)
    return f"cuda-python>={major},<{major}.{max(minor, first) + 1}"


def _cuda_driver() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return None
