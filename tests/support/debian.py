"""The venv that is like a Jetson's: Debian's OpenCV 4.6, with GStreamer, and numpy 1.24."""

import subprocess

from support.cli import ROOT, environment
from support.needs import need

PYTHON = ROOT / ".cache/debian-opencv/bin/python"


def debian_command(*arguments, env=None):
    """Keywords for `subprocess.run` or `Popen`."""
    need(PYTHON.exists(), "needs Debian's OpenCV: .ci/setup/debian-opencv.sh")
    # Kernels compiled against another numpy must not mix with those in __pycache__.
    own = {"NUMBA_CACHE_DIR": str(PYTHON.parents[1] / "numba"), **(env or {})}
    command = [str(PYTHON), *map(str, arguments)]
    return {"args": command, "env": environment(own), "cwd": ROOT, "text": True}


def run_debian(*arguments, env=None):
    options = debian_command(*arguments, env=env)
    return subprocess.run(**options, stdin=subprocess.DEVNULL, capture_output=True, timeout=600)
