#!/bin/bash
# A venv like a Jetson's: the system's OpenCV, which has GStreamer, and numpy 1.24.
# On Debian 12 that OpenCV is 4.6, the oldest that edgetrack supports.
set -euo pipefail
cd "$(dirname "$0")/../.."

packages=(python3-opencv python3-venv gstreamer1.0-tools gstreamer1.0-libav)
packages+=(gstreamer1.0-plugins-{base,good,bad,ugly})
if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    root=()
    ((EUID == 0)) || root=(sudo)
    "${root[@]}" apt-get update -q
    "${root[@]}" apt-get install -qy --no-install-recommends "${packages[@]}"
fi

venv=.cache/debian-opencv
[ -x "$venv/bin/pip" ] || /usr/bin/python3 -m venv --system-site-packages "$venv"
# The project's own dependencies, as pip would choose them on a Jetson.
"$venv/bin/python" - >"$venv/requirements.txt" <<'PYTHON'
import tomllib
from pip._vendor.packaging.requirements import Requirement

jetson = {"platform_release": "5.15.148-tegra", "platform_machine": "aarch64"}
with open("pyproject.toml", "rb") as file:
    for wanted in map(Requirement, tomllib.load(file)["project"]["dependencies"]):
        if not wanted.marker or wanted.marker.evaluate(jetson):
            print(f"{wanted.name}{wanted.specifier}")
PYTHON
"$venv/bin/pip" install -q --no-compile -r "$venv/requirements.txt" "numpy==1.24.*" onnx pytest
"$venv/bin/python" -c "import cv2; assert cv2.videoio_registry.hasBackend(cv2.CAP_GSTREAMER)"
