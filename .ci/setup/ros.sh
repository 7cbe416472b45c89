#!/usr/bin/env bash
# Builds .cache/ros: a venv with ROS 2 Jazzy's wheels and the tests' vision_msgs. Needs gcc and g++.
# It is a venv of its own because those wheels restart every Python process in it. It sees the
# main venv's packages, so nothing large is installed twice.
set -euo pipefail
cd "$(dirname "$0")/../.."

main=${PYTHON:-$PWD/.venv/bin/python}
venv=$PWD/.cache/ros
messages=tests/support/vision_msgs
site() { "$1" -c 'import sysconfig; print(sysconfig.get_paths()["purelib"])'; }

stamp=$({
    "$main" -c 'import sys, numpy; print(sys.version, sys.prefix, numpy.__version__)'
    echo "$venv"
    cat .ci/setup/ros.sh $messages/{CMakeLists.txt,package.xml,msg/*.msg}
} | sha256sum)
[[ -f $venv/ready && $(<"$venv/ready") == "$stamp" ]] && exit 0

rm -rf "$venv"
"$main" -m venv "$venv"
site "$main" >"$(site "$venv/bin/python")/main-venv.pth"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
    "ros-jazzy-rclpy[fastrtps]" cmake catkin-pkg "empy<4" \
    ros-jazzy-{std,sensor,geometry,visualization,diagnostic}-msgs \
    ros-jazzy-rosidl-{default,core}-generators ros-jazzy-python-cmake-module \
    ros-jazzy-ament-{package,cmake} \
    ros-jazzy-ament-cmake-{include-directories,libraries,ros,python,gmock,gtest,pytest,test}

# The wheels' CMake files name include folders of the machine that built them.
"$venv/bin/python" - <<'PYTHON'
import re, sys, sysconfig
from pathlib import Path

import numpy


def local(match):
    return numpy.get_include() if "numpy" in match[0] else sysconfig.get_paths()["include"]


for path in Path(sys.prefix, "share").rglob("*.cmake"):
    if "/opt/python/" in (text := path.read_text()):
        path.write_text(re.sub(r'/opt/python/[^;"\s]*include[^;"\s]*', local, text))
PYTHON

export PATH=$venv/bin:$PATH VIRTUAL_ENV=$venv AMENT_PREFIX_PATH=$venv CMAKE_PREFIX_PATH=$venv
{
    cmake -S $messages -B "$venv/build" -DCMAKE_INSTALL_PREFIX="$venv" -DBUILD_TESTING=OFF \
        -DCMAKE_C_FLAGS=-O1 &&
        cmake --build "$venv/build" --target install
} >"$venv/build.log" 2>&1 || { tail -n 40 "$venv/build.log" >&2; exit 1; }
python -c 'import rclpy, vision_msgs.msg'
rm -rf "$venv/build"
echo "$stamp" >"$venv/ready"
